"""Members spread uniformly over the exact set, and the share of the space that it fills."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.search.chains import Chains
from sbi_rui.search.descent import Descent, descend, in_groups
from sbi_rui.search.exact import Exact
from sbi_rui.search.walkers import Landscape, Walkers, to_normal

__all__ = ["MEMBERS", "STEPS", "Survey", "Surveyor", "copies_of"]

MEMBERS = 4000  # enough to bound a recall near 0.999
STEPS = 16  # exact moves at each level of a descent; fewer would leave copies in the population

_FEWEST_WALKERS, _WALKERS_A_DIMENSION = 400, 16  # below this a descent loses whole islands
_LEAST_HIT_RATE = 1 / 20  # at which rejection beats chains, however small the allowance
_WORTH_REPEATING = 1.5  # a descent is run again if so many times the walkers are affordable
_SPENDABLE = 0.8  # of the allowance, on descents; the rest is for the final walk
_MOVED = 0.9  # the share of a descent's chains that must move in the final walk


@dataclass(frozen=True)
class Survey:
    """Exact members, in nearly independent groups.

    Attributes:
        walkers: The members, in the unit cube's coordinates. None if none was found.
        how: Where they came from, in words.
        independent: Whether they are independent draws, rather than chains.
        doubt: Why they may be far from uniform. With one, no bound may rest on them.
        share: Of the space, that the set fills, with its `relative_error`.
        again: Gives another estimate of those two.
        shared_error: The part of the error that such estimates have in common.
        tests_again: About what one more such estimate costs.
        chains, states: If `Chains` found the members: those, and the members in their coordinates.
    """

    walkers: Walkers | None
    how: str
    independent: bool = False
    doubt: str | None = None
    share: float = math.nan
    relative_error: float = math.inf
    again: Callable[[np.random.Generator], tuple[float, float]] | None = None
    shared_error: float = 0.0
    tests_again: int = 0
    chains: Chains | None = None
    states: Array | None = None


@dataclass(frozen=True)
class Surveyor:
    """The ways to survey that need only the exact test. Each spends about `allowance` tests."""

    exact: Exact
    boundary: float
    allowance: int

    @property
    def fewest_walkers(self) -> int:
        return max(_FEWEST_WALKERS, _WALKERS_A_DIMENSION * self.exact.test.space.dim)

    def unaided(self, members: Array, rng: np.random.Generator) -> Survey:
        """The best way that works. `members` are known ones, for chains to start from at need."""
        if found := self.by_rejection(rng):
            return found
        if (descent := self.descent(self.fewest_walkers, rng)).reached:
            return self.from_descent(descent, rng)
        if not len(members := members[self.exact.test.space.in_solids(members)]):
            return Survey(None, "searches that found no member with volume")
        unit = self.exact.test.space.to_unit(members)
        walkers = copies_of(unit, in_groups(self.fewest_walkers), self.exact.on_cube, rng)
        walkers.walk(self.exact.on_cube, self.boundary, 4 * STEPS, rng)
        how = "chains on the exact test, started at known members"
        return Survey(walkers, how, doubt="nothing shows that the chains have spread")

    def by_rejection(
        self, rng: np.random.Generator, watch: Callable[[Array, Array], None] | None = None
    ) -> Survey | None:
        """Plain uniform draws, unless the first batch shows that too few would be members.

        `watch` is shown each batch, as points of the cube and whether each is a member.
        """
        batch, drawn = min(max(2000, self.allowance // 100), self.allowance // 2), 0
        enough = min(MEMBERS / 2, _LEAST_HIT_RATE * self.allowance)
        members: list[Array] = []
        scores = []
        while drawn + batch <= self.allowance and sum(map(len, members)) < MEMBERS:
            unit = rng.random((batch, self.exact.test.space.dim))
            score = self.exact.on_cube(unit)
            inside, drawn = score <= self.boundary, drawn + batch
            if drawn == batch and inside.mean() * self.allowance < enough:
                return None
            members.append(unit[inside])
            scores.append(score[inside])
            if watch is not None:
                watch(unit, inside)
        walkers = Walkers(to_normal(np.vstack(members)), np.concatenate(scores))
        share = len(walkers.z) / drawn
        return Survey(
            walkers,
            "independent uniform draws from the whole space",
            independent=True,
            share=share,
            relative_error=math.sqrt((1 - share) / len(walkers.z)),
        )

    def descent(self, walkers: float, rng: np.random.Generator) -> Descent:
        """Down the exact score from the whole space; again with more walkers if it was cheap."""
        first = self._descend(walkers, rng)
        spare = _SPENDABLE * self.allowance / first.walkers.evaluations - 1
        more = min(walkers * spare, MEMBERS)
        if (
            first.reached
            and spare > _WORTH_REPEATING
            and more > _WORTH_REPEATING * len(first.walkers.z)
        ):
            return self._descend(more, rng)
        return first

    def from_descent(self, descent: Descent, rng: np.random.Generator) -> Survey:
        """For a descent that reached the set."""
        moved = descent.walkers.walk(self.exact.on_cube, self.boundary, 2 * STEPS, rng)
        share, error = descent.estimate
        return Survey(
            descent.walkers,
            "chains that descended the exact score from the whole space, with no surrogate",
            doubt=None if moved > _MOVED else "too few of the chains moved",
            share=share,
            relative_error=error,
            again=lambda rng: self._descend(len(descent.walkers.z), rng).estimate,
            tests_again=descent.walkers.evaluations,
        )

    def _descend(self, walkers: float, rng: np.random.Generator) -> Descent:
        start = rng.random((in_groups(walkers), self.exact.test.space.dim))
        return descend(
            self.exact.on_cube, start, self.boundary, rng, steps=STEPS, evaluations=self.allowance
        )


def copies_of(unit: Array, count: int, landscape: Landscape, rng: np.random.Generator) -> Walkers:
    """Walkers at given points of the cube. Copies of one point stay together, in one group."""
    chosen = rng.permutation(unit)[:count]
    return Walkers.at(chosen[np.arange(count) * len(chosen) // count], landscape)
