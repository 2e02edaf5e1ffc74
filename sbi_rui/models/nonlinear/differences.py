"""Derivatives of a function of which nothing is known, by finite differences.

Autograd would give NaN for much that people write, such as a power of a dose of 0, and 0 for a
jump. Differences need only the values, and over a longer step they smooth a kink.
"""

from collections.abc import Callable

import numpy as np

from sbi_rui.core.arrays import Array

__all__ = ["RowFunction", "differences", "within"]

RowFunction = Callable[[Array], Array]  # points, (B, P), to a value for each row, (B, n)


def within(function: RowFunction, lower: Array, upper: Array) -> RowFunction:
    """The function, but NaN outside these bounds, where it is never called."""

    def bounded(points: Array) -> Array:
        inside = points.clip(lower, upper)
        values = function(inside)
        values[(inside != points).any(axis=1)] = np.nan
        return values

    return bounded


def differences(function: RowFunction, points: Array, steps: Array) -> Array:
    """The change over each of K steps, (B, K, n). The `steps` are (K, P) or (B, K, P).

    A difference is central, or else one-sided where the function is not finite on the other side.
    Both are exact for a quadratic. It is NaN where neither side will do.
    """
    centres, steps = np.broadcast_arrays(points[:, None], steps)
    shape = centres.shape[:2]
    centres, steps = centres.reshape(-1, points.shape[1]), steps.reshape(-1, points.shape[1])
    with np.errstate(all="ignore"):
        ahead, behind = np.split(function(np.vstack([centres + steps, centres - steps])), 2)
        changes = (ahead - behind) / 2
        if len(lost := np.flatnonzero(~np.isfinite(changes.sum(axis=1)))):
            sign = np.where(np.isfinite(ahead[lost].sum(axis=1)), 1, -1)[:, None]
            further = centres[lost] + 2 * sign * steps[lost]
            here, far = np.split(function(np.vstack([centres[lost], further])), 2)
            near = np.where(sign > 0, ahead[lost], behind[lost])
            changes[lost] = sign * (4 * near - 3 * here - far) / 2
            changes[lost[~np.isfinite(changes[lost].sum(axis=1))]] = np.nan
    return changes.reshape(*shape, -1)
