"""Second tries for climbs that stopped before a corner: at the window's edge, or at a jump."""

import math

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.search.climb import squeeze
from sbi_rui.search.goal import Arrival, Goal
from sbi_rui.search.terrain import Terrain
from sbi_rui.spaces.chart import Chart

__all__ = ["past_a_jump", "presses"]


def presses(terrain: Terrain, arrival: Arrival) -> bool:
    """Whether it stopped at the edge of the window or beyond, so that the set may run on."""
    if not math.isfinite(arrival.value):
        return False
    return bool(Chart([terrain.cell_of(arrival.theta)]).at_window_edge(arrival.theta).any())


def past_a_jump(
    terrain: Terrain, goal: Goal, arrivals: list[Arrival], around: Array, rng: np.random.Generator
) -> Arrival:
    """The best arrival, taken further without slopes if no climb came to rest near it.

    Slopes do not show a jump in the score, so a climb stalls wherever it first meets one. The
    members among the θ `around` give the walkers their spread.
    """
    best = min(arrivals, key=lambda own: own.value)
    near = best.value + goal.tolerance
    if best.value == math.inf or any(own.converged and own.value <= near for own in arrivals):
        return best
    met = [own.theta for own in arrivals if own.value < math.inf]
    members = terrain.in_solids(np.vstack([*met, around[terrain.holds(around)]]))
    return min(best, squeeze(terrain, goal, members, rng), key=lambda own: own.value)
