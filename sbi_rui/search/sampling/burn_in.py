"""A sample of a large mixture's set, by chains that start inside it and run until they have mixed.

Subset simulation takes a level for every halving of the volume, which is hundreds of levels here,
and loses its way among the local fits. These chains never branch, so once they have forgotten their
starts they are independent.
"""

from typing import NamedTuple

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.search.sampling.chains import (
    MixtureChains,
    Score,
    around,
    at_members,
    in_cube,
)
from sbi_rui.search.sampling.coordinates import Exchangeable
from sbi_rui.search.sampling.set_sample import SetSample, SetSampler
from sbi_rui.search.sampling.subset_simulation import in_groups

__all__ = ["burn_in", "snapshots", "spread"]

_CHAINS = 64, 256  # the fewest and the most
_USUAL_STEPS, _STEPS_A_DIMENSION = 1500, 25  # that a test budget should give each chain
_FIRST_BLOCK, _GROWTH = 100, 1.5  # so that a block is about a third of all the steps so far
_GLIMPSES = 10  # in a block
_SNAPSHOTS = 8  # of the mixed chains, which span as many steps as the last block
# Chains have mixed if, over a block, no trait stays correlated by more than the first of these,
# and no trait's mean has moved by more sds than the second. Each is about twice its noise.
_MEMORY, _DRIFT = 0.35, 0.2


class _Block(NamedTuple):
    mean: Array  # of each trait (θ, and the log of its depth below the level), over a block
    last: Array  # each chain's traits at its end

    def follows(self, before: "_Block") -> bool:
        earlier, later = (traits - traits.mean(axis=0) for traits in (before.last, self.last))
        sd = later.std(axis=0) + 1e-12
        memory = (earlier * later).mean(axis=0) / (earlier.std(axis=0) + 1e-12) / sd
        noise = (_CHAINS[1] / len(earlier)) ** 0.5
        drift = abs(self.mean - before.mean) / sd
        return bool(memory.max() < _MEMORY * noise and drift.max() < _DRIFT * noise)


def burn_in(
    chains: MixtureChains, score: Score, level: float, evaluations: float, rng: np.random.Generator
) -> tuple[int, bool]:
    """Tune in ever longer blocks. Gives the steps of the last, and whether it changed nothing.

    It stops while enough evaluations are left for one more block as long.
    """
    steps = _FIRST_BLOCK
    before = None
    start = chains.evaluations
    while True:
        glimpses = []
        earlier = chains.evaluations
        for _ in range(_GLIMPSES):
            chains.tune(score, level, steps // _GLIMPSES, rng)
            depth = np.log(abs(level - chains.value).clip(1e-6, 1e6))
            glimpses.append(np.column_stack([chains.coordinates.invariants(chains.state), depth]))
        block = _Block(np.mean(glimpses, axis=(0, 1)), glimpses[-1])
        mixed = before is not None and block.follows(before)
        ahead = 2 * _GROWTH * (chains.evaluations - earlier)
        if mixed or chains.evaluations - start + ahead > evaluations or not ahead:
            return steps, mixed
        steps, before = int(steps * _GROWTH), block


def snapshots(
    chains: MixtureChains, score: Score, level: float, steps: int, rng: np.random.Generator
) -> Array:
    """Rows of a score and a state, from a walk of so many steps. A chain's rows stay together."""
    rows = []
    for _ in range(_SNAPSHOTS):
        chains.walk(score, level, max(steps // _SNAPSHOTS, 1), rng)
        rows.append(np.column_stack([chains.value, chains.state]))
    return np.stack(rows, axis=1).reshape(len(chains) * _SNAPSHOTS, -1)


def spread(sampler: SetSampler, members: Array, rng: np.random.Generator) -> SetSample:
    """From the last of the `members`, or from around the test's hint if those are too few."""
    exact, test, boundary = sampler.exact, sampler.exact.test, sampler.boundary
    space = test.space
    affordable = sampler.test_budget / max(_USUAL_STEPS, _STEPS_A_DIMENSION * space.dim)
    count = in_groups(np.clip(affordable, *_CHAINS))
    chart = Exchangeable(space.continuous_cells[0], test.search_hints.exchangeable)
    if not len(members := members[space.in_continuous_cells(members)][-8 * count :]):
        return SetSample(None, "searches that found no member with volume")
    if len(members) < count:
        chains = around(chart, members[exact(members).argmin()], exact, boundary, count, rng)
    else:
        chains = at_members(chart, rng.permutation(members)[:count], exact, rng)
    steps, mixed = burn_in(chains, exact, boundary, sampler.test_budget, rng)
    rows = snapshots(chains, exact, boundary, steps, rng)
    if not (inside := rows[:, 0] <= boundary).any():
        return SetSample(None, "searches that found no member with volume")
    rows[~inside] = rows[rng.choice(np.flatnonzero(inside), (~inside).sum())]
    theta = chart.decode(chart.shuffled(rows[:, 1:], rng))
    return SetSample(
        in_cube(space.to_unit(theta), rows[:, 0]),
        "chains on the exact test that spread from known members, under every labelling",
        caveat=None if mixed and inside.all() else "the chains did not mix within the allowance",
        spread=chains,
        states=rows[:, 1:],
        steps=steps,
    )
