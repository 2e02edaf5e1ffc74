"""A survey by `Chains`, which run until they have settled or their allowance is spent."""

from typing import NamedTuple

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.search.chains import Chains
from sbi_rui.search.descent import in_groups
from sbi_rui.search.survey import Survey, Surveyor
from sbi_rui.search.unbounded import Unbounded
from sbi_rui.search.walkers import Walkers, to_normal

__all__ = ["settle", "spread"]

_CHAINS = 64, 256  # the fewest and the most
_USUAL_STEPS = 1500  # that an allowance should give each chain
_FIRST_BLOCK, _GROWTH = 100, 1.5  # so that a block is about a third of all the steps so far
_GLIMPSES = 10  # in a block
_SNAPSHOTS = 8  # of the settled chains, which span as many steps as the last block
# Chains have settled if, over a block, no trait stays correlated by more than the first of these,
# and no trait's mean has moved by more sds than the second. Each is about twice its noise.
_MEMORY, _DRIFT = 0.35, 0.2


class _Block(NamedTuple):
    mean: Array  # of each trait, over the chains and the block
    last: Array  # each chain's traits at its end

    def follows(self, before: "_Block") -> bool:
        first, second = (own - own.mean(axis=0) for own in (before.last, self.last))
        sd = second.std(axis=0) + 1e-12
        memory = (first * second).mean(axis=0) / (first.std(axis=0) + 1e-12) / sd
        noise = (_CHAINS[1] / len(first)) ** 0.5
        drift = abs(self.mean - before.mean) / sd
        return bool(memory.max() < _MEMORY * noise and drift.max() < _DRIFT * noise)


def settle(chains: Chains, evaluations: float, rng: np.random.Generator) -> tuple[int, bool]:
    """Tune in ever longer blocks. Gives the steps of the last, and whether it changed nothing.

    It stops while enough evaluations are left for one more block as long.
    """
    steps, before, start = _FIRST_BLOCK, None, chains.evaluations
    while True:
        glimpses, earlier = [], chains.evaluations
        for _ in range(_GLIMPSES):
            chains.tune(steps // _GLIMPSES, rng)
            glimpses.append(chains.traits)
        block = _Block(np.mean(glimpses, axis=(0, 1)), glimpses[-1])
        settled = before is not None and block.follows(before)
        ahead = 2 * _GROWTH * (chains.evaluations - earlier)
        if settled or chains.evaluations - start + ahead > evaluations or not ahead:
            return steps, settled
        steps, before = int(steps * _GROWTH), block


def spread(surveyor: Surveyor, members: Array, rng: np.random.Generator) -> Survey:
    """From the last of the `members`, or from around the test's hint if those are too few."""
    exact, test, boundary = surveyor.exact, surveyor.exact.test, surveyor.boundary
    space, count = test.space, in_groups(np.clip(surveyor.allowance / _USUAL_STEPS, *_CHAINS))
    chart = Unbounded(space.solids[0], test.exchangeable)
    if not len(members := members[space.in_solids(members)][-8 * count :]):
        return Survey(None, "searches that found no member with volume")
    if len(members) < count:
        chains = Chains.around(chart, members[exact(members).argmin()], exact, boundary, count, rng)
    else:
        chains = Chains.at(chart, rng.permutation(members)[:count], exact, boundary, rng)
    steps, settled = settle(chains, surveyor.allowance, rng)
    snapshots = []
    for _ in range(_SNAPSHOTS):
        chains.walk(max(steps // _SNAPSHOTS, 1), rng)
        snapshots.append(np.column_stack([chains.value, chains.y]))
    found = np.stack(snapshots, axis=1).reshape(count * _SNAPSHOTS, -1)  # a chain's stay together
    if not (inside := found[:, 0] <= boundary).any():
        return Survey(None, "searches that found no member with volume")
    found[~inside] = found[rng.choice(np.flatnonzero(inside), (~inside).sum())]
    theta = chart.decode(chart.shuffled(found[:, 1:], rng))
    return Survey(
        Walkers(to_normal(space.to_unit(theta)), found[:, 0]),
        "chains on the exact test that spread from known members, under every labelling",
        doubt=None
        if settled and inside.all()
        else "the chains did not settle within the allowance",
        chains=chains,
        states=found[:, 1:],
    )
