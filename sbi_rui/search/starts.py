"""Where the climbs of a wave set out from."""

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.core.seeds import mostly_first
from sbi_rui.search.goal import Goal
from sbi_rui.search.scouting import into_model
from sbi_rui.search.terrain import Islands, Terrain

__all__ = ["varied_starts"]

_OUTSIDERS = 400  # candidates that are drawn; a quarter as many are tested


def varied_starts(
    terrain: Terrain,
    goal: Goal,
    pool: Array,
    islands: Islands,
    count: int,
    rng: np.random.Generator,
) -> Array:
    """A quarter each from the front of the `pool` of members, from different islands, and from
    candidates that need not be members. The rest are from the pool's rim."""
    values = goal.values(pool)
    if not len(pool := pool[values.argsort()[: (values < np.inf).sum()]]):
        return pool
    front = mostly_first(len(pool), max(count // 4, 1), rng)
    front[0] = 0
    order = rng.permutation(len(islands.label))
    apart = order[np.sort(np.unique(islands.label[order], return_index=True)[1])]
    centre, low, high = np.quantile(pool, [0.5, 0.1, 0.9], axis=0)
    remoteness = abs((pool - centre) / (high - low + 1e-100)).clip(max=3).sum(axis=1)
    lots = remoteness.argsort()[(len(pool) * rng.random(count) ** (1 / 3)).astype(int)]
    outside = _outside(terrain, goal, pool, rng)[: count // 4]
    kinds = pool[np.unique(front)], islands.members[apart[: count // 4]], outside, pool[lots]
    return np.vstack(kinds)[:count]


def _outside(terrain: Terrain, goal: Goal, ranked: Array, rng: np.random.Generator) -> Array:
    """Hideouts that pass all the `ranked` members, the least rejected first. A climb from one
    heads for the nearest members, which may be on an island that no scout has met."""
    if not terrain.effort.basins:
        return ranked[:0]
    hidden = into_model(terrain.test, terrain.test.candidates(ranked, _OUTSIDERS, rng))
    hidden = hidden[goal.values(hidden) < goal.values(ranked[:1]) - goal.tolerance]
    hidden = hidden[: _OUTSIDERS // 4]
    return hidden[terrain.excess(hidden).argsort()]
