"""The set's true projections onto single parameters and pairs of them, as rasters."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.search.exact import Exact

__all__ = ["PairProjections", "project_pairs"]

_CELLS = 56


@dataclass(frozen=True)
class PairProjections:
    """The least exact score found in each cell, over all other parameters; +∞ where none was tried.

    `edges[i]` bounds the cells of the i-th chosen parameter. `scores[i, j]`, for i < j, is indexed
    by the cells of i and then of j.
    """

    edges: list[Array]
    scores: dict[tuple[int, int], Array]

    def profile(self, i: int) -> Array:
        minima = [
            raster.min(axis=1 if pair[0] == i else 0)
            for pair, raster in self.scores.items()
            if i in pair
        ]
        return np.min(minima, axis=0)


def project_pairs(
    exact: Exact,
    boundary: float,
    members: Array,
    columns: Sequence[int],
    tests: int,
    rng: np.random.Generator,
) -> PairProjections:
    """Each cell keeps the best θ that fell in it, and those near the outline breed new ones.

    Samples alone would understate a projection, badly so in high dimension. A single column is
    paired with itself.
    """
    space = exact.test.space
    low, high = members[:, columns].min(axis=0), members[:, columns].max(axis=0)
    pad = np.where(
        high > low, 0.08 * (high - low), 0.05 * (space.upper - space.lower)[columns] + 1e-12
    )
    low, high = (
        np.maximum(low - pad, space.lower[columns]),
        np.minimum(high + pad, space.upper[columns]),
    )
    high = np.where(high > low, high, low + pad)
    pairs = list(itertools.combinations(range(len(columns)), 2)) or [(0, 0)]
    first, second = np.array(pairs).T
    best = np.full((len(pairs), _CELLS, _CELLS), np.inf)
    elite = np.zeros((best.size, len(space.names)))

    def try_points(theta: Array) -> None:
        position = (theta[:, columns] - low) / (high - low)
        shown = ((position >= 0) & (position <= 1)).all(axis=1)
        theta, cell = theta[shown], np.minimum(position[shown] * _CELLS, _CELLS - 1).astype(int)
        slot = (np.arange(len(pairs)) * _CELLS + cell[:, first]) * _CELLS + cell[:, second]
        score = exact(theta)
        np.minimum.at(best.reshape(-1), slot.ravel(), score.repeat(len(pairs)))
        row, panel = np.nonzero(best.reshape(-1)[slot] == score[:, None])
        elite[slot[row, panel]] = theta[row]

    try_points(np.vstack([members[-2000:], rng.permutation(members)[:4000]]))
    batch = int(np.clip(tests / 60, 200, 600 * len(pairs)))
    for _ in range(min(tests // batch, 60 + 8 * space.dim) if space.continuous_cells else 0):
        parents = _parents(best, boundary, batch, rng)
        base = elite[parents]
        neighbours = (
            parents + rng.integers(-3, 4, (2, batch)) + _CELLS * rng.integers(-3, 4, (2, batch))
        ) % best.size
        strangers = rng.choice(np.flatnonzero(best <= boundary), (2, batch))
        local = (best.reshape(-1)[neighbours] < np.inf).all(axis=0) & (rng.random(batch) < 0.6)
        head, tail = elite[np.where(local, neighbours, strangers)]
        tail = np.where(rng.random((batch, 1)) < 0.5, base, tail)
        size = np.where(
            local,
            rng.uniform(-1, 1, batch),
            rng.normal(size=batch) * 10 ** rng.uniform(-2, 0, batch),
        )
        step = size[:, None] * (head - tail)
        step *= (rng.random(step.shape) < 0.5) | (rng.random((batch, 1)) < 0.7)
        children = [cell.clip((base + step)[cell.holds(base)]) for cell in space.continuous_cells]
        try_points(np.vstack(children))
    edges = [np.linspace(a, b, _CELLS + 1) for a, b in zip(low, high, strict=True)]
    return PairProjections(edges, dict(zip(pairs, best, strict=True)))


def _parents(best: Array, boundary: float, n: int, rng: np.random.Generator) -> Array:
    """Cells to breed from: mostly those on either side of the outline."""
    from scipy.ndimage import maximum_filter, minimum_filter

    near = (minimum_filter(best, (1, 3, 3)) <= boundary) & (best < np.inf)
    chance = (near * (1 + 4 * (maximum_filter(best, (1, 3, 3)) > boundary))).ravel()
    return rng.choice(best.size, n, p=chance / chance.sum())
