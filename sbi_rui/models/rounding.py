"""The step to which measurements were rounded."""

import numpy as np

from sbi_rui.core.arrays import Array

__all__ = ["rounding_step"]

_FINEST = 10  # the closest two values may be up to this many steps apart
_SLACK = 0.02  # of a step: values may have passed through float32, or a change of units


def rounding_step(values: Array) -> float:
    """The spacing of the coarsest grid that holds all the values; 0 if there is none, or no tie."""
    distinct = np.unique(values)
    if not 2 < len(distinct) < len(values):
        return 0.0
    gaps = np.diff(distinct)
    noise = gaps < 1e-12 * abs(distinct).max()  # as between 0.1 + 0.2 and 0.3
    if noise.all():
        return 0.0
    gaps = gaps[~noise]
    for divisor in range(1, _FINEST + 1):
        step = gaps.min() / divisor
        for reach in (10, 1000, np.inf):  # short gaps pin the step down well enough for longer ones
            short_gaps = gaps[gaps <= reach * gaps.min()]
            step = short_gaps.sum() / (short_gaps / step).round().sum()
        if abs(gaps / step - (gaps / step).round()).max() < _SLACK:
            return float(f"{step:.12g}")
    return 0.0
