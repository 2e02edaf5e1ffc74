"""Choosing where to climb from: a crowd of members takes random steps toward the goal first.

A member's own value says little of where a climb from it would end. One island can have several
corners, as lobes do that meet at the pilot, and an island that lags may have the most room. A crowd
tries them all for the price of a few climbs.
"""

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.core.seeds import mostly_first
from sbi_rui.search.goal import Goal
from sbi_rui.search.terrain import Islands, Terrain

__all__ = ["SCORE_PRICE", "promising_starts"]

SCORE_PRICE = 0.1  # in ranking starts, a unit of room in score is worth this much of the range
_FRONT = 48  # draws from the known members, mostly from the leading ones
_STEPS, _STEPS_ON_ISLANDS = 30, 60  # islands need more, since most moves lose a narrow component
_FIRST_STEP = 0.3  # of the distance between two members


def promising_starts(
    terrain: Terrain,
    goal: Goal,
    known: Array,
    islands: Islands,
    count: int,
    rng: np.random.Generator,
) -> Array:
    """Two starts from the front of the `known` members, and `count` from different islands."""
    values = goal.values(known)
    ranked = known[values.argsort()[: (values < np.inf).sum()]]
    front = ranked[np.unique(mostly_first(len(ranked), _FRONT, rng))]
    usable = np.flatnonzero(goal.values(islands.members) < np.inf)
    usable = rng.permutation(usable)[: terrain.effort.crowd * (len(set(islands.label[usable])) > 1)]
    crowd = np.vstack([front, islands.members[usable]])
    merit = np.full(len(crowd), np.inf)
    for cell in terrain.test.space.solids:
        if (own := cell.holds(crowd, beyond_window=True)).any():
            steps = _STEPS_ON_ISLANDS if len(usable) else _STEPS
            crowd[own], merit[own] = _scramble(terrain, goal, crowd[own], steps, rng)

    leaders = crowd[merit[: len(front)].argsort()[: max(2, len(front) // 3)]]
    apart = abs(leaders - leaders[0]) / (np.ptp(leaders, axis=0) + 1e-300)
    order = merit[len(front) :].argsort()
    best_of_each = order[np.sort(np.unique(islands.label[usable][order], return_index=True)[1])]
    by_merit = count - count // 4  # the others go by lot
    chosen = np.r_[best_of_each[:by_merit], rng.permutation(best_of_each[by_merit:])][:count]
    return np.vstack(
        [leaders[np.unique([0, apart.sum(axis=1).argmax()])], crowd[len(front) + chosen]]
    )


def _scramble(
    terrain: Terrain, goal: Goal, crowd: Array, steps: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Each keeps a step that stays in the set and gains in merit. A step follows the gap between
    two members, in all coordinates or in a few."""
    window, count = terrain.cell_of(crowd[0]), len(crowd)

    def merit_of(theta: Array) -> Array:
        excess = terrain.excess(theta)
        merit = (goal.values(theta) - goal.centre) / goal.unit + SCORE_PRICE * excess.clip(-3, 0)
        return np.where(excess <= 0, merit, np.inf)

    merit, bulk = merit_of(crowd), terrain.bulk_in(window)
    size, movable = np.full(crowd.shape, _FIRST_STEP), ~terrain.test.fixed_entries(crowd)
    for _ in range(steps if len(bulk) > 1 else 0):
        first, second = bulk[rng.integers(len(bulk), size=(2, count))]
        whole = rng.random((count, 1)) < 0.3
        moved = movable & (whole | (rng.random(crowd.shape) < 1.5 / crowd.shape[1]))
        scale = np.where(whole, np.median(size, axis=1, keepdims=True), size)
        tried = window.into_model(crowd + scale * moved * (first - second))
        better = (found := merit_of(tried)) < merit
        crowd[better], merit[better] = tried[better], found[better]
        size *= np.where(moved, np.where(better, 2, np.where(whole[:, 0], 0.95, 0.75))[:, None], 1)
        size = size.clip(max=3)
    return crowd, merit
