"""An evolutionary search for outlying members. It shares no code with the package's own search.

It knows the exact test, the model's bounds and the data's values, and uses no slopes. Members breed
by rank in each parameter. Some θ that are not members are kept too, the best in each slice of each
parameter, so that it can cross to another island.
"""

from collections.abc import Callable

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.fitting.kinds import problem_for
from sbi_rui.models import Sample

__all__ = ["evolve", "own_starts"]

_BROOD = 600
_ELITE = 60  # members kept for each end
_SLICES = 40


def evolve(
    test,
    values: Array,
    starts: Array,
    generations: int,
    rng: np.random.Generator,
    measure: Callable[[Array], Array] = np.asarray,
) -> Array:
    """Members of the 95% set, bred from `starts`. `values` are numbers that occur in the data.

    They are ranked by each column of their `measure`, which by default is θ itself.
    """
    own = values, starts, generations, rng, measure
    return np.vstack([_evolve_in(test, cell, *own) for cell in test.space.continuous_cells])


def own_starts(test, rng: np.random.Generator) -> Array:
    """The estimate, and the model's rough guesses from resampled rows. No search's results."""
    rows = test.all_rows
    resamples = [Sample.tally(rng.choice(rows.rows, 200, p=rows.weights)) for _ in range(4)]
    guesses = [problem_for(test.model, own).starts(rng) for own in resamples]
    theta = np.vstack([test.estimate, *guesses])
    return theta[np.isfinite(theta).all(axis=1)]


def _evolve_in(test, cell, values, starts, generations, rng, measure) -> Array:
    boundary = test.boundary(0.05)
    theta = np.vstack([cell.into_model(starts), cell.from_unit(rng.random((3000, cell.dim)))])
    score = test.score(theta)
    for _ in range(generations):
        members = np.flatnonzero(score <= boundary)
        slices = _best_by_slice(theta, score, cell)
        if len(members):
            order = members[measure(theta[members]).argsort(axis=0)]
            ends = np.hstack([order[:_ELITE], order[::-1][:_ELITE]])  # (rank, end)
            end = rng.integers(ends.shape[1], size=_BROOD)
            ranks = (len(ends) ** rng.random((3, _BROOD))).astype(int) - 1
            family = np.where(
                rng.random(_BROOD) < 0.7, ends[ranks, end], rng.choice(slices, (3, _BROOD))
            )
            kept = np.unique(np.r_[ends.ravel(), slices])
        else:
            family, kept = rng.choice(slices, (3, _BROOD)), np.unique(slices)
        children = _bred(*theta[family], cell, values, rng)
        theta = np.vstack([theta[kept], children])
        score = np.r_[score[kept], test.score(children)]
    return theta[score <= boundary]


def _best_by_slice(theta: Array, score: Array, cell) -> Array:
    """Slices are even across the set's bulk, and ever wider away from it."""
    order = score.argsort()
    good = theta[order[: max(len(order) // 4, 2)]]
    centre, unit = np.median(good, axis=0), np.subtract(*np.quantile(good, [0.9, 0.1], axis=0))
    position = np.arcsinh(((theta[order] - centre) / (unit + 1e-100)).clip(-1e6, 1e6))
    cells = (position * _SLICES / 8).round()
    return np.concatenate([order[np.unique(column, return_index=True)[1]] for column in cells.T])


def _bred(parent: Array, first: Array, second: Array, cell, values: Array, rng) -> Array:
    count, width = parent.shape

    def some(chance: float) -> Array:
        return rng.random((count, 1)) < chance

    def one_each() -> Array:
        return np.arange(width) == rng.integers(width, size=(count, 1))

    step = rng.normal(0.3, 0.7, (count, 1)) * (np.where(some(0.5), parent, first) - second)
    step *= some(0.6) | (rng.random(parent.shape) < 0.5)
    noise = (cell.upper - cell.lower) * 10 ** rng.uniform(-6, -0.5, (count, 1))
    child = (
        parent + step + some(0.3) * (one_each() | some(0.3)) * noise * rng.normal(size=parent.shape)
    )
    child = np.where(some(0.25), parent, child)
    for _ in range(2):  # jumps: onto a value of the data, far away, or almost to nothing
        child = np.where(some(0.08) & one_each(), rng.choice(values, (count, 1)), child)
        child = np.where(some(0.08) & one_each(), child * 10 ** rng.normal(0, 2, (count, 1)), child)
    child = np.where(some(0.03), child * 10 ** rng.uniform(0, 1, (count, 1)), child)
    if len(cell.simplices):
        child = np.where(some(0.08), _with_spike(parent, cell, values, rng), child)
    size = 1e7 * (cell.upper - cell.lower)
    low = np.where(cell.floor > 0, np.maximum(cell.floor, 1e-9 * cell.lower), cell.lower - size)
    return cell.into_model(child.clip(low, cell.upper + size))


def _with_spike(parent: Array, cell, values: Array, rng) -> Array:
    """For a mixture laid out in blocks of K columns: one light component on a value of the data."""
    size = cell.simplices[0].stop
    blocks = parent.reshape(len(parent), -1, size).copy()
    each, k = np.arange(len(parent)), rng.integers(size, size=len(parent))
    blocks[each, 0, k] = 10 ** rng.uniform(-3.5, -1, len(parent)) * (rng.random(len(parent)) < 0.9)
    for block in range(1, blocks.shape[1]):
        blocks[each, block, k] = rng.choice(values, len(parent))
    if blocks.shape[1] > 2:
        blocks[each, -1, k] = 10 ** rng.uniform(-10, 0, len(parent))
    return blocks.reshape(parent.shape)
