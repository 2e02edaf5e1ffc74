"""Feasibility searches: down the score from outside the set, in case an island lies below."""

import math
from collections.abc import Callable

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.core.minimise import minimise
from sbi_rui.spaces import Cell
from sbi_rui.spaces.chart import Chart

__all__ = ["ITERATIONS", "downhill", "first_members"]

ITERATIONS = 30  # enough to fall into an island, though not to its lowest point
_TOLERANCE = 1e-4  # in arcsinh of the score


def first_members(
    score_of: Callable[[Array], Array], starts: Array, boundary: float, evaluations: int
) -> Array:
    """In the unit cube, the first point at or below `boundary` of each start that reaches one."""
    ends, reached = _until(lambda z, _: score_of(z) - boundary, starts, evaluations=evaluations)
    return ends[reached]


def downhill(
    height: Callable[[Array], Array],
    starts: Array,
    cell_around: Callable[[Array], Cell],
    *,
    stop_at: float = 0.0,
    iterations: int = ITERATIONS,
    tolerance: float = _TOLERANCE,
) -> Array:
    """Where each θ ends, within the cell around it. It stops when `height` is at most `stop_at`."""
    ends, cells = starts.copy(), [cell_around(start) for start in starts]
    shapes = [str(cell.simplices) for cell in cells]  # a chart serves cells of one shape
    for shape in dict.fromkeys(shapes):
        alike = np.flatnonzero(np.array(shapes) == shape)
        chart = Chart([cells[k] for k in alike])
        cell_of = np.arange(len(alike))

        def in_chart(z: Array, which: Array, chart: Chart = chart) -> Array:
            return height(chart.decode(z, which))

        encoded = chart.encode(starts[alike], cell_of)
        z, _ = _until(in_chart, encoded, stop_at, iterations, tolerance)
        ends[alike] = chart.decode(z, cell_of)
    return ends


def _until(
    height: Callable[[Array, Array], Array],
    starts: Array,
    stop_at: float = 0.0,
    iterations: int = ITERATIONS,
    tolerance: float = _TOLERANCE,
    evaluations: float = math.inf,
) -> tuple[Array, Array]:
    """Where each ends, and whether it stopped there because it was low enough."""
    stops, stopped = starts.copy(), np.zeros(len(starts), dtype=bool)

    def loss(z: Array, which: Array) -> Array:
        nonlocal evaluations
        heights, live = np.full(len(z), np.inf), np.flatnonzero(~stopped[which])
        if 0 < len(live) <= evaluations:
            evaluations -= len(live)
            heights[live] = height(z[live], which[live])
        low = np.flatnonzero(heights <= stop_at)[::-1]  # so that the first of a start's is kept
        stops[which[low]], stopped[which[low]] = z[low], True
        return np.arcsinh(heights.clip(-1e300))

    z, _ = minimise(loss, starts, iterations=iterations, tolerance=tolerance)
    return np.where(stopped[:, None], stops, z), stopped
