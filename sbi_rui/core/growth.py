"""Telling a function that grows without bound from one that levels off."""

import numpy as np

from sbi_rui.core.arrays import Array

__all__ = ["runs_away"]


def runs_away(values: Array) -> Array:
    """From its values, (3, …), at places that near a point or infinity by one ratio. Its gains must
    keep up, as a logarithm's just do, and be more than rounding."""
    with np.errstate(invalid="ignore"):
        gain, next_gain = np.diff(values, axis=0)
        return (gain > 0) & (next_gain > 0.9 * gain) & (next_gain > 1e-3 * abs(values[1]))
