"""θ at which several components of a mixture lie in one place.

The density then says nothing of how they share their weight, and a focused test has no step that
could tell. It rejects θ on the way there, so these form islands to which no slope leads.
"""

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.search.scouting import into_model
from sbi_rui.search.terrain import Terrain

__all__ = ["merged_members"]

_APART = 1e-5  # of the members' spread: enough to sort them in any order
_TO_ONE = 0.7  # the share of θ in which one of the merged components takes all their weight


def merged_members(terrain: Terrain, rng: np.random.Generator) -> Array:
    """Members that come of merging some components of the known ones, the deepest first."""
    known, columns = terrain.known, terrain.test.exchangeable
    if columns is None or not len(known := terrain.in_solids(known)):
        return known[:0]
    if not terrain.cell_of(known[0]).is_weight[columns[:, 0]].all():
        return known[:0]
    count, size = terrain.effort.candidates, len(columns)
    theta = known[rng.integers(len(known), size=count)]
    weights, own = theta[:, columns[:, 0]], theta[:, columns[:, 1:]]
    ranks = rng.random((count, size)).argsort(axis=1)
    group = ranks < rng.integers(2, size + 1, size=(count, 1))

    pulls = group * (weights + 1e-12) ** rng.choice([1, 8], size=(count, 1))  # 8: the heaviest wins
    place = np.einsum("bk,bkm->bm", pulls / pulls.sum(axis=1, keepdims=True), own)
    spread = np.subtract(*np.quantile(own, [0.75, 0.25], axis=(0, 1)))
    place = place[:, None] + _APART * spread * rng.standard_normal(own.shape)
    shares = np.where(rng.random((count, 1)) < _TO_ONE, ranks == 0, rng.random(ranks.shape)) * group
    shares *= (group * weights).sum(axis=1, keepdims=True) / shares.sum(axis=1, keepdims=True)

    theta[:, columns[:, 0]] = np.where(group, shares, weights)
    theta[:, columns[:, 1:]] = np.where(group[..., None], place, own)
    theta = into_model(terrain.test, theta)
    excess = terrain.excess(theta)
    return theta[excess.argsort(kind="stable")[: (excess <= 0).sum()]]
