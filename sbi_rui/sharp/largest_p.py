"""The p-value that goes with a focused set's range: the largest over all θ beyond a value.

It is sought as an end is. θ gets one more column, t, which is minimised while each of the tests
keeps a score of at most t, on a scale on which p = 1 is 3.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.search.optimize.objective import Objective, SearchProblem, Start
from sbi_rui.search.optimize.sqp import solve
from sbi_rui.search.optimize.widening import widen
from sbi_rui.search.optimize.windows import Windows
from sbi_rui.sharp.focused import FocusedTest
from sbi_rui.spaces import Space

__all__ = ["largest_p"]

_STARTS, _ITERATIONS, _TOLERANCE = 3, 40, 1e-5  # of each kind; of a solve
_SHORT_OF = 1e-4  # of the quantity's range over the members: a θ that is so near counts as beyond
_SCORES = 3.0, 10.0  # the range of t. At its top, p is far too small to matter.


def largest_p(test: FocusedTest, members: Array, value: float, sign: int) -> float:
    """Over the θ whose quantity is at `value`, or beyond it on the side `sign`.

    The solves start from the best of the `members` there, and from the farthest.
    """

    def ahead(theta: Array) -> Array:
        return sign * (test.quantity.function(theta) - value)

    def scores(theta: Array) -> Array:
        return np.sqrt(_SCORES[0] ** 2 - 2 * test.log_adjusted_p(theta).clip(-1e6, 4))

    def slacks(extended: Array, _: Array) -> Array:
        theta, t = extended[:, :-1], extended[:, -1:]
        return np.column_stack(
            [t - scores(theta), np.nan_to_num(ahead(theta) / unit, nan=-1e3) + _SHORT_OF]
        )

    if not len(members := members[np.isfinite(ahead(members))]):
        return 0.0
    margins, t = ahead(members), scores(members).max(axis=1)
    unit = float(np.ptp(np.quantile(margins, [0.05, 0.95])) or np.ptp(margins) or 1.0)
    beyond = np.flatnonzero(margins >= -_SHORT_OF * unit)
    least = t[beyond].min(initial=np.inf)
    chosen = np.r_[beyond[t[beyond].argsort()[:_STARTS]], margins.argsort()[-_STARTS:]]
    windows = _with_a_score(test.space)
    extended = np.column_stack([members, t.clip(*_SCORES)])
    if least > _SCORES[0]:
        objective = Objective(lambda extended: extended[:, -1], _SCORES[0], centre=_SCORES[0])
        bulk = extended[test.space.holds(members)]
        problem = SearchProblem([objective], slacks, windows, lambda _: bulk)
        starts = [
            Start(row, 0, 0, _TOLERANCE)
            for row in windows.in_continuous_cells(extended[np.unique(chosen)])
        ]
        solver = partial(solve, problem, iterations=_ITERATIONS)
        solutions = widen(problem, solver, starts, solver(starts))
        least = min([least, *(solution.value for solution in solutions)])
    return float(np.exp(min((_SCORES[0] ** 2 - least**2) / 2, 0)))


def _with_a_score(space: Space) -> Windows:
    low, high = _SCORES
    cells = [
        replace(
            cell,
            lower=np.r_[cell.lower, low],
            upper=np.r_[cell.upper, high],
            floor=np.r_[cell.floor, low],
            ceiling=np.r_[cell.ceiling, high],
        )
        for cell in space.continuous_cells or space.cells
    ]
    return Windows(Space([*space.names, " t"], cells))
