"""Ways to meet members that no walk from the known ones would reach."""

from collections.abc import Callable

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.core.minimise import minimise
from sbi_rui.protocol import InvertibleTest
from sbi_rui.search.frame import home_of
from sbi_rui.spaces import Cell
from sbi_rui.spaces.chart import Chart

__all__ = ["SLIDE_ITERATIONS", "into_model", "near_misses", "probes", "slide_from"]

SLIDE_ITERATIONS = 30  # enough to fall into an island, though not to its lowest point
_NEAR_MISS = 3.0  # in score


def into_model(test: InvertibleTest, theta: Array) -> Array:
    """Each θ, clipped into each piece of the model that has volume."""
    theta = theta[np.isfinite(theta).all(axis=1)]
    return np.vstack([theta[:0], *(cell.into_model(theta) for cell in test.space.solids)])


def probes(cell: Cell, members: Array, count: int, rng: np.random.Generator) -> Array:
    """Members with one coordinate sent beyond the window: half of them past the horizon."""
    sides, columns = np.nonzero(cell.open_sides)
    if not len(sides) or not len(members):
        return members[:0]
    chosen = np.resize(rng.permutation(len(sides)), count)
    side, column = sides[chosen], columns[chosen]
    farthest = cell.horizon.widened(cell.open_sides)
    edge, end, limit = (
        np.array(pair)[side, column]
        for pair in ((cell.lower, cell.upper), (farthest.lower, farthest.upper), cell.limits)
    )
    # The way is taken in logarithms: of the distance to a finite limit, or else to the far side.
    base = np.where(np.isfinite(limit), limit, np.array([cell.upper, cell.lower])[side, column])
    share = np.where(rng.random(count) < 0.5, 1, rng.random(count))
    theta = members[rng.integers(len(members), size=count)]
    theta[np.arange(count), column] = base + (edge - base) * ((end - base) / (edge - base)) ** share
    return cell.into_model(theta)


def near_misses(cell: Cell, theta: Array, excess: Array) -> Array:
    """For each way out of the window on which all of θ are rejected, the least rejected of them.

    The best come first, and hopeless ones are left out.
    """
    order = excess.argsort(kind="stable")
    ways = np.hstack([theta < cell.lower, theta > cell.upper])[order]
    best = order[np.sort(np.unique(ways, axis=0, return_index=True)[1])]
    return theta[best[(excess[best] > 0) & (excess[best] < _NEAR_MISS)]]


def slide_from(
    test: InvertibleTest,
    height: Callable[[Array], Array],
    starts: Array,
    *,
    stop_at: float = 0.0,
    iterations: int = SLIDE_ITERATIONS,
    tolerance: float = 1e-4,
) -> Array:
    """Follow `height` downhill from all starts at once. Each stops when it is at most `stop_at`."""
    ends = starts.copy()
    for cell in test.space.solids:
        if len(own := np.flatnonzero(cell.holds(starts, beyond_window=True))):
            chart = Chart([home_of(test, cell, start) for start in starts[own]])
            ends[own] = _slide(chart, height, starts[own], stop_at, iterations, tolerance)
    return ends


def _slide(
    chart: Chart,
    height: Callable[[Array], Array],
    starts: Array,
    stop_at: float,
    iterations: int,
    tolerance: float,
) -> Array:
    every = np.arange(len(starts))
    stops, stopped = starts.copy(), np.zeros(len(starts), dtype=bool)

    def loss(z: Array, which: Array) -> Array:
        value, live = np.full(len(z), np.inf), np.flatnonzero(~stopped[which])
        if len(live):
            theta = chart.decode(z[live], which[live])
            heights = height(theta)
            value[live], low = np.arcsinh(heights.clip(-1e300)), heights <= stop_at
            stops[which[live][low]], stopped[which[live][low]] = theta[low], True
        return value

    z, _ = minimise(loss, chart.encode(starts, every), iterations=iterations, tolerance=tolerance)
    return np.where(stopped[:, None], stops, chart.decode(z, every))
