"""Members spread uniformly over the exact set, and the share of the space that it fills."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.search.exact import Exact
from sbi_rui.search.sampling.chains import (
    CubeChains,
    MixtureChains,
    Score,
    in_cube,
)
from sbi_rui.search.sampling.subset_simulation import Descent, descend, in_groups

__all__ = ["MEMBERS", "STEPS", "SetSample", "SetSampler", "copies_of"]

MEMBERS = 4000  # enough to bound a recall near 0.999
STEPS = 16  # exact moves at each level of a descent; fewer would leave copies in the population

_FEWEST_CHAINS, _CHAINS_A_DIMENSION = 400, 16  # below this a descent loses whole islands
_LEAST_HIT_RATE = 1 / 20  # at which rejection beats chains, however small the test budget
_WORTH_REPEATING = 1.5  # a descent is run again if so many times the chains are affordable
_SPENDABLE = 0.8  # of the test budget, on descents; the rest is for the final walk
_MOVED = 0.9  # the share of a descent's chains that must move in the final walk


@dataclass(frozen=True)
class SetSample:
    """Exact members, in nearly independent groups.

    Attributes:
        chains: The members, in the unit cube's coordinates. None if none was found.
        how: Where they came from, in words.
        independent: Whether they are independent draws, rather than chains.
        caveat: Why they may be far from uniform. With one, no bound may rest on them.
        share: Of the space, that the set fills, with its `relative_error`.
        again: Gives another estimate of those two.
        shared_error: The part of the error that such estimates have in common.
        tests_again: About what one more such estimate costs.
        spread, states: In a large mixture, the chains that found the members, and their states.
        steps: Of the walk that gave those states.
    """

    chains: CubeChains | None
    how: str
    independent: bool = False
    caveat: str | None = None
    share: float = math.nan
    relative_error: float = math.inf
    again: Callable[[np.random.Generator], tuple[float, float]] | None = None
    shared_error: float = 0.0
    tests_again: int = 0
    spread: MixtureChains | None = None
    states: Array | None = None
    steps: int = 0


@dataclass(frozen=True)
class SetSampler:
    """The ways to sample a set with the exact test alone. Each spends about `test_budget` tests."""

    exact: Exact
    boundary: float
    test_budget: int

    @property
    def fewest_chains(self) -> int:
        return max(_FEWEST_CHAINS, _CHAINS_A_DIMENSION * self.exact.test.space.dim)

    def unaided(self, members: Array, rng: np.random.Generator) -> SetSample:
        """The best way that works. `members` are known ones, for chains to start from at need."""
        if set_sample := self.by_rejection(rng):
            return set_sample
        if (descent := self.descent(self.fewest_chains, rng)).reached:
            return self.from_descent(descent, rng)
        if not len(members := members[self.exact.test.space.in_continuous_cells(members)]):
            return SetSample(None, "searches that found no member with volume")
        unit = self.exact.test.space.to_unit(members)
        chains = copies_of(unit, in_groups(self.fewest_chains), self.exact.on_cube, rng)
        chains.walk(self.exact.on_cube, self.boundary, 4 * STEPS, rng)
        how = "chains on the exact test, started at known members"
        return SetSample(chains, how, caveat="nothing shows that the chains have spread")

    def by_rejection(
        self, rng: np.random.Generator, watch: Callable[[Array, Array], None] | None = None
    ) -> SetSample | None:
        """Plain uniform draws, unless the first batch shows that too few would be members.

        `watch` is shown each batch, as points of the cube and whether each is a member.
        """
        batch = min(max(2000, self.test_budget // 100), self.test_budget // 2)
        drawn = 0
        enough = min(MEMBERS / 2, _LEAST_HIT_RATE * self.test_budget)
        members: list[Array] = []
        scores = []
        while drawn + batch <= self.test_budget and sum(map(len, members)) < MEMBERS:
            unit = rng.random((batch, self.exact.test.space.dim))
            score = self.exact.on_cube(unit)
            inside = score <= self.boundary
            drawn += batch
            if drawn == batch and inside.mean() * self.test_budget < enough:
                return None
            members.append(unit[inside])
            scores.append(score[inside])
            if watch is not None:
                watch(unit, inside)
        chains = in_cube(np.vstack(members), np.concatenate(scores))
        share = len(chains) / drawn
        return SetSample(
            chains,
            "independent uniform draws from the whole space",
            independent=True,
            share=share,
            relative_error=math.sqrt((1 - share) / len(chains)),
        )

    def descent(self, chains: float, rng: np.random.Generator) -> Descent:
        """Down the exact score from the whole space; again with more chains if it was cheap."""
        trial = self._descend(chains, rng)
        spare = _SPENDABLE * self.test_budget / trial.chains.evaluations - 1
        more = min(chains * spare, MEMBERS)
        if (
            trial.reached
            and spare > _WORTH_REPEATING
            and more > _WORTH_REPEATING * len(trial.chains)
        ):
            return self._descend(more, rng)
        return trial

    def from_descent(self, descent: Descent, rng: np.random.Generator) -> SetSample:
        """For a descent that reached the set."""
        moved = descent.chains.walk(self.exact.on_cube, self.boundary, 2 * STEPS, rng)
        share, error = descent.estimate
        return SetSample(
            descent.chains,
            "chains that descended the exact score from the whole space, with no surrogate",
            caveat=None if moved > _MOVED else "too few of the chains moved",
            share=share,
            relative_error=error,
            again=lambda rng: self._descend(len(descent.chains), rng).estimate,
            tests_again=descent.chains.evaluations,
        )

    def _descend(self, chains: float, rng: np.random.Generator) -> Descent:
        start = rng.random((in_groups(chains), self.exact.test.space.dim))
        return descend(
            self.exact.on_cube, start, self.boundary, rng, steps=STEPS, evaluations=self.test_budget
        )


def copies_of(unit: Array, count: int, score_of: Score, rng: np.random.Generator) -> CubeChains:
    """Chains at given points of the cube. Copies of one point stay together, in one group."""
    chosen = rng.permutation(unit)[:count]
    return in_cube(chosen[np.arange(count) * len(chosen) // count], score_of)
