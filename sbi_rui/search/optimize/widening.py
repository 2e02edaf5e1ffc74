"""Following a result out of the window, which is only where a search starts."""

from collections.abc import Callable, Sequence

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.search.optimize.objective import Result, SearchProblem, Start, Status
from sbi_rui.spaces import Cell
from sbi_rui.spaces.chart import Chart

__all__ = ["pressed_sides", "steps_outward", "widen"]

_WIDENINGS = 12  # three reach the cutoff; the rest serve coordinates that meet the edge later
_NO_GAIN = 0.01  # of the objective's tolerance
_BETTER = 1e-6  # in merit. An idle component gains less by moving, and stays where it is.
_FRACTIONS = np.geomspace(1e-4, 1, 9)[:, None]  # of the way to the wider cell's edge


def pressed_sides(theta: Array, cell: Cell) -> Array:
    """(2, P): where θ touches a lower or an upper edge, beyond which the model goes on."""
    return Chart([cell]).at_window_edge(theta)


def steps_outward(theta: Array, sides: Array, wider: Cell, centre: Array) -> Array:
    """θ moved ever nearer to the `wider` cell's edge on those sides.

    One series moves only the pressing coordinates. The other follows the ray from the set's
    `centre`, as the coefficients of a separated logistic regression do.
    """
    way = np.where(sides[0], wider.lower, np.where(sides[1], wider.upper, theta)) - theta
    ray = np.where(wider.is_weight, 0, theta - centre)
    along = (way * ray > 0) & sides.any(axis=0)
    ray *= (way[along] / ray[along]).min() if along.any() else 0
    return wider.into_model(theta + np.vstack([_FRACTIONS * way, _FRACTIONS * ray]))


def widen(
    problem: SearchProblem,
    solver: Callable[[Sequence[Start]], list[Result]],
    starts: Sequence[Start],
    results: Sequence[Result],
    may_lag: bool = True,
) -> list[Result]:
    """Solve again in a wider cell, for as long as a result presses on its cell and that gains.
    If it still gains when every pressing coordinate is past the cutoff, the set is unbounded.

    Of each group only the best that presses goes on, and the others count as stalled. It may yet
    pass a better one, but must be the best of all unless it `may_lag`. In a mixture most press only
    by an idle component.
    """
    widened = list(results)
    least_by_group: dict[int, float] = {}
    chosen: dict[int, int] = {}
    for k in np.argsort([result.value for result in results], kind="stable").tolist():
        start, result, objective = starts[k], results[k], problem.objectives[starts[k].objective]
        least = least_by_group.setdefault(start.group, min(result.value, start.to_beat))
        matters = result.value < (np.inf if may_lag else least + objective.tolerance)
        if (
            matters
            and not objective.is_reached(least)
            and pressed_sides(result.theta, result.cell).any()
        ):
            chosen.setdefault(start.group, k)
            widened[k] = result._replace(status=Status.STALLED)
    live = list(chosen.values())
    for _ in range(_WIDENINGS):
        pressed = {k: pressed_sides(widened[k].theta, widened[k].cell) for k in live}
        pressed = {k: sides for k, sides in pressed.items() if sides.any()}
        if not pressed:
            return widened
        pressing = [
            (starts[k]._replace(group=k), widened[k], sides) for k, sides in pressed.items()
        ]
        live = []
        for (k, sides), new in zip(pressed.items(), solver(_leaps(problem, pressing)), strict=True):
            objective, old = problem.objectives[starts[k].objective], widened[k]
            gain = old.value - new.value
            cutoff = problem.windows.of(old.theta).cutoff
            status = new.status if gain > -objective.tolerance else Status.STALLED
            widened[k] = (new if gain > 0 else old)._replace(status=status, cell=new.cell)
            theta = widened[k].theta
            if np.array([theta < cutoff.lower, theta > cutoff.upper])[sides].all():
                if gain > objective.tolerance:
                    widened[k] = new._replace(status=Status.UNBOUNDED)
            elif gain > _NO_GAIN * objective.tolerance and not objective.is_reached(new.value):
                live.append(k)
    for k in live:
        widened[k] = widened[k]._replace(status=Status.STALLED)
    return widened


def _leaps(problem: SearchProblem, pressing: list[tuple[Start, Result, Array]]) -> list[Start]:
    """A solve could take many iterations to cross the wider cell. So it starts from the best member
    among steps of every length outward."""
    cells = [result.cell.widened(sides) for _, result, sides in pressing]
    tried = []
    for (_, result, sides), cell in zip(pressing, cells, strict=True):
        centre = np.median(np.vstack([problem.bulk_around(result.theta), result.theta]), axis=0)
        centre = np.where(cell.lower < cell.upper, centre, result.theta)
        tried.append(np.vstack([result.theta, steps_outward(result.theta, sides, cell, centre)]))
    which = np.repeat([start.objective for start, *_ in pressing], len(tried[0]))
    slacks = problem.slacks(np.vstack(tried), which).min(axis=1).reshape(len(pressing), -1)
    starts = []
    for (start, result, _), cell, theta, slack in zip(pressing, cells, tried, slacks, strict=True):
        merit = problem.objectives[start.objective].merit(theta, slack, result.value)
        merit[1:] = np.where(slack[1:] > 0, merit[1:] + _BETTER, np.inf)
        best = theta[merit.argmin()]
        starts.append(start._replace(theta=best, cell=cell.including(best[None]), to_beat=np.inf))
    return starts
