"""First batches, and candidates for the proposals that rank them by a Gaussian process."""

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.proposals.round import Round

__all__ = ["evenly", "first_batch", "near_the_lowest"]


def evenly(round: Round, n: int) -> Array:
    """Points of the unit cube, with fewer gaps than uniform ones have."""
    from scipy.stats import qmc

    return np.asarray(qmc.Halton(round.space.dim, seed=round.rng).random(n))


def first_batch(round: Round) -> Array:
    """Half at every distance from the best hint, if there is one, and the rest evenly spread."""
    space, rng, n = round.space, round.rng, round.remaining
    unit = evenly(round, n)
    for hint in space.to_unit(round.hints[:1]):
        radii = np.geomspace(3e-3, 0.2, n // 2)[:, None]
        unit[: n // 2] = _folded(hint + radii * rng.standard_normal((n // 2, space.dim)))
    return space.from_unit(unit)


def near_the_lowest(round: Round, size: int) -> Array:
    """Steps of every size from the lowest labels: along the gaps between them, or at random."""
    rng, dim = round.rng, round.space.dim
    count = max((round.score <= round.boundary + round.depth / 2).sum(), 3)
    low = round.space.to_unit(round.theta[round.score.argsort()[:count]])
    base, first, second = low[rng.integers(len(low), size=(3, size))]
    steps = 10 ** rng.uniform(-1.5, 0.3, (size, 1)) * (first - second)
    steps[::3] = (10 ** rng.uniform(-4, -0.5, (size, 1)) * rng.standard_normal((size, dim)))[::3]
    return _folded(base + steps)


def _folded(unit: Array) -> Array:
    return 1 - abs(1 - abs(unit) % 2)
