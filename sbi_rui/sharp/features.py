"""What a surrogate needs to know of a mixture, beyond its density, to learn a sharp test.

Two components that nearly coincide change the density only at second order in their gap. The steps
that the local test may take change at first order, and even a component without weight adds some.
So these features measure, at several scales, how far the components lie from the heavy ones.
"""

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.models.components import Components

__all__ = ["spreads"]

# Each row gives the sum of weight^a × gap^b over the components, with the gap levelling off at c
# units. Sums under the last number over N, or over √N where a = 0, are too small to matter.
_SUMS = (
    (1, 1, 9, 1),
    (1, 1, 0.1, 1),
    (1, 1, 0.02, 1),
    (1, 2, 9, 1),
    (2, 2, 9, 0.01),
    (2, 1, 0.1, 0.1),
    (0.5, 1, 9, 10),
    (0.5, 1, 0.05, 10),
    (0, 1, 9, 1),
    (0, 1, 0.05, 1),
)


def spreads(theta: Array, components: Components, units: Array, n: int) -> Array:
    """(B, F): the logs of those sums, for each parameter and each side of the heavy ones."""
    weights, parameters = theta[:, components.weights], (theta / units)[:, components.parameters]
    heavy = weights**3 / (weights**3).sum(axis=1, keepdims=True)
    gaps = parameters - heavy[:, None] @ parameters
    gaps = np.concatenate([gaps, -gaps], axis=2).clip(0)
    levelled = {c: c * np.tanh(gaps / c) for _, _, c, _ in _SUMS}
    features = [
        np.log((weights[:, None] ** a @ levelled[c] ** b)[:, 0] + least / (n if a else n**0.5))
        / b**0.5
        for a, b, c, least in _SUMS
    ]
    return np.hstack(features)
