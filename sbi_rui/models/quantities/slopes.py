"""Each row's derivative of a function of one covariate, of which nothing is known.

No one step suits all rows: log(x) needs a tiny one at a tiny x, and x + 1 a long one there. So each
side of each row goes down a ladder of steps, and keeps the one at which two estimates agree best,
with the rounding counted in. At a jump or an infinite slope they never agree.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sbi_rui.core.arrays import Array

__all__ = ["NoSlope", "Slopes", "slopes_of"]

Nudged = Callable[[Array, Array], Array]  # some rows, and a change in x for each, to (rows, k)

_FIRST_STEP = 1e-4  # of the covariate's sd. Truncation and rounding are then both about 1e-8.
_RATIO, _RUNGS = 16, 30  # between the steps of the ladder, which so spans 36 powers of ten
_OFF_THE_LADDER = 0.618  # of a step: a point that shows up a period which divides the others
_AIM, _WORST = 1e-7, 1e-3  # relative errors: at which the ladder stops; the most that is accepted
_ROUNDING = 16 * np.finfo(float).eps  # of a value, as the differences add it up
_NEGLIGIBLE = 1e-6  # a slope, in the function's own size over the covariate's sd


class NoSlope(Exception):
    """The function jumps at this row, or its slope there is infinite."""

    def __init__(self, row: int) -> None:
        self.row = row


class Slopes(NamedTuple):
    """`values`, (n, k), are the means of the two sides' slopes, or that of the one side there is.

    `steps`, (2, n), are short enough to the left and to the right. One is 0 where that side lies
    beyond the data, or the function is undefined there.
    """

    values: Array
    steps: Array


def slopes_of(function: Nudged, at: Array, x: Array) -> Slopes:
    """`at` has the function's values at `x`. It is called only within their range, as a spline
    needs. The steps are powers of 2, which x takes without rounding."""
    spread = x.std() if np.ptp(x) else abs(x[0]) or 1.0
    step, sides = 2.0 ** np.floor(np.log2(_FIRST_STEP * spread)), []
    step = max(step, np.spacing(abs(x).max()))
    for sign, room in ((-1, x - x.min()), (1, x.max() - x)):
        rows = np.flatnonzero((room >= 4 * step) | (np.ptp(x) == 0))
        with np.errstate(all="ignore"):
            sides.append(_one_side(function, at, x, rows, sign * step, spread))
    values, steps = map(np.array, zip(*sides, strict=True))
    count = (steps > 0).sum(axis=0)
    for row in np.flatnonzero(count == 0)[:1]:
        raise NoSlope(int(row))
    return Slopes(values.sum(axis=0) / count[:, None], steps)


def _one_side(
    function: Nudged, at: Array, x: Array, rows: Array, step: float, spread: float
) -> tuple[Array, Array]:
    """The slopes and each row's step, both 0 for a row that has no such side."""
    slopes, errors = np.zeros(at.shape), np.full(at.shape, np.inf)
    steps, typical = np.zeros(at.shape), None
    is_open = np.ones(at.shape, bool)  # whether a shorter step may yet do better
    for _ in range(_RUNGS):
        if not len(rows):
            break
        one, two, four = (
            function(rows, np.full(len(rows), k * step)) - at[rows] for k in (1, 2, 4)
        )
        near, far = (4 * one - two) / (2 * step), (4 * two - four) / (4 * step)
        between = ((x[rows] + _OFF_THE_LADDER * step) - x[rows])[:, None]
        parabola = near * between + (two / 2 - one) * (between / step) ** 2
        miss = abs((function(rows, between[:, 0]) - at[rows] - parabola) / step)
        typical = _typical(near) if typical is None else typical
        size = abs(near) + typical + _NEGLIGIBLE * abs(at[rows]) / spread + 1e-300
        rounding = _ROUNDING * abs(at[rows] / step) / size * (four != 0)
        error = np.maximum(abs(near - far), miss) / size + rounding
        error = np.nan_to_num(error, nan=np.inf, posinf=np.inf)
        is_better = is_open[rows] & (error < errors[rows])
        for kept, new in ((slopes, near + (near - far) / 3), (errors, error), (steps, abs(step))):
            kept[rows] = np.where(is_better, new, kept[rows])
        is_open[rows] &= (errors[rows] > _AIM) & ~(rounding * _RATIO > errors[rows])
        step /= _RATIO
        rows = rows[is_open[rows].any(axis=1) & (abs(step) >= np.spacing(abs(x[rows])))]
    is_defined = np.isfinite(errors).all(axis=1)
    for row in np.flatnonzero(is_defined & (errors > _WORST).any(axis=1))[:1]:
        raise NoSlope(int(row))
    return slopes * is_defined[:, None], steps.min(axis=1) * is_defined


def _typical(slopes: Array) -> Array:
    """By column, the median size of those that are not 0."""
    sizes = (abs(column[np.isfinite(column) & (column != 0)]) for column in slopes.T)
    return np.array([np.median(size) if len(size) else 0.0 for size in sizes])
