"""Closing in on the boundary from within alone, where a descent from outside would not arrive."""

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.proposals.covering import around_hints
from sbi_rui.proposals.round import Round
from sbi_rui.search.sampling.chains import (
    around,
    at_members,
)
from sbi_rui.search.sampling.coordinates import Exchangeable

__all__ = ["from_within"]

_CHAINS = 256
# In depths, from the boundary. The depth is that of a typical labelled member, so most of those
# must be spread over the set itself.
_LEVELS = np.array([-1, 0, 0, 0, 0.5, 1, 2, 4])
_TUNING_STEPS, _STEPS_A_SNAPSHOT = 150, 4  # each round goes on from the labels of the one before
_ON_THE_WAY = 0.15  # the share of a round that lies between the set and the rest of the space


def from_within(round: Round, explore: float) -> Array:
    """Chains on the surrogate, each at a level near the boundary, with some θ further out."""
    space, rng, n = round.space, round.rng, round.remaining
    assert round.predict is not None
    chart = Exchangeable(space.continuous_cells[0], round.exchangeable)
    near = round.boundary + round.depth
    starts = round.theta[round.score <= near][-4 * _CHAINS :]
    if round.index == 1 or len(starts) < _CHAINS // 4:
        deepest = round.theta[[round.score.argmin()]]
        near = max(near, float(round.predict(deepest)[0]) + round.depth)
        chains = around(chart, deepest[0], round.predict, near, _CHAINS, rng)
    else:
        chains = at_members(chart, rng.choice(starts, _CHAINS), round.predict, rng)
    levels = round.boundary + round.depth * rng.choice(_LEVELS, _CHAINS)
    chains.tune(round.predict, levels, _TUNING_STEPS, rng)
    anywhere, beside = int(np.ceil(explore * n)), int(_ON_THE_WAY * n)
    shares = 10 ** rng.uniform(-3, 0, (beside, 1))
    way = (1 - shares) * rng.choice(chains.points, beside) + shares * space.sample(beside, rng)
    batches = [space.sample(anywhere, rng), space.continuous_cells[0].clip(way)]
    round.label(around_hints(round, chains.points[: n // 20]))
    while sum(map(len, batches)) < round.remaining:
        chains.walk(round.predict, levels, _STEPS_A_SNAPSHOT, rng)
        batches.append(chains.points)
    return np.vstack(batches)[: round.remaining]
