"""All the tuning of the search for ends."""

from dataclasses import dataclass, replace

import numpy as np

from sbi_rui.protocol import InvertibleTest
from sbi_rui.search.optimize.feasibility import ITERATIONS

__all__ = ["Options"]

_WORK = 4e9  # density evaluations in a unit of work: some seconds on one core
_TESTS = 2e4, 2e6  # the fewest and the most tests in one
_CALLS = 10_000  # so many small batches of a split test take about as long, whatever their size
_ALGEBRA = 3  # density evaluations that the solver costs for each test and each squared dimension
_KINDS = 4  # of first starts. A large mixture gets one of each, however long their algebra takes.
_SOLVED_PARAMETERS = 3000  # solves × parameters in a replicate: a second or two of their algebra


@dataclass(frozen=True)
class Options:
    """A *replicate* is one independent search for an end. A *round* runs a few in one batch.

    Attributes:
        tests: The exact tests in a unit of work, in which the budgets are given.
        per_call: The fixed cost of a call of the test, as in `Costs`.
        effort: Multiplies every budget, and every number of starts and candidates.
        has_basins: Whether the score may have basins that no known member lies in. If not, no
            island is looked for.
        replicates, rounds: In a round; the most of those.
        starts: The fewest and the most for one replicate. The farthest of a dozen corners may draw
            only one start in ten.
        follow_ups: The most batches that start from beside a replicate's best result.
        iterations: Of a solve, and so many more for each parameter.
        tolerances: Of a solve: to compare corners, and for the end that is reported.
        widens: Whether a result is followed out of the window.
        budget: No further round starts once so much work is done.
        spare_rounds, spare_budget: The lower limits for an end that is settled, but rugged.
        fallback_budget: The limit for searches without gradients.
        is_large: Whether to keep to one labelling, fill all gaps, and call an end infinite as soon
            as it has left the window. The last two err outward, and save most of the time.
        has_many_corners: If so, an end is settled only if at least half of its starts led to it.
    """

    tests: int
    per_call: float = 1.0
    effort: float = 1.0
    has_basins: bool = True
    replicates: int = 2
    rounds: int = 4
    starts: tuple[int, int] = 2, 24
    follow_ups: int = 4
    iterations: tuple[int, int] = 36, 2
    tolerances: tuple[float, float] = 1e-4, 1e-6
    widens: bool = True
    budget: float = 3.0
    spare_rounds: int = 3
    spare_budget: float = 0.5
    fallback_budget: float = 20.0
    is_large: bool = False
    has_many_corners: bool = False

    @classmethod
    def for_test(cls, test: InvertibleTest, effort: float = 1.0, tests: int = 0) -> "Options":
        """The only place where the search asks what kind of test it has. `tests` is the unit of
        work for one of unknown cost."""
        costs, hints = test.costs, test.search_hints
        algebra = _ALGEBRA * test.space.dim**2 if hints.is_large else 0
        cost = (costs.per_theta or 1) + algebra
        if costs.per_theta is not None or not tests:
            tests = int(np.clip(_WORK / cost, *_TESTS))
        options = cls(tests, costs.per_call, effort, fallback_budget=20 / costs.per_call**0.5)
        if not hints.is_large:
            return options
        return replace(
            options,
            is_large=True,
            spare_rounds=1 if hints.is_nearly_convex else options.spare_rounds,
            rounds=3,
            has_many_corners=not hints.is_nearly_convex,
            starts=(1, _KINDS if hints.is_nearly_convex else options.starts[1]),
            follow_ups=4 if hints.is_nearly_convex else 2,
            tolerances=(1e-4, 1e-5),
            fallback_budget=0,
        )

    @property
    def rough(self) -> "Options":
        """One short replicate, which is enough for a picture."""
        return replace(
            self,
            replicates=1,
            rounds=1,
            starts=(self.starts[0], min(self.starts[1], 8)),
            follow_ups=0,
            iterations=(20, 0),
            tolerances=(1e-3, 1e-3),
            widens=False,
            fallback_budget=0,
        )

    def work(self, tests: int, calls: int) -> float:
        return (tests / self.tests + calls * self.per_call / _CALLS) / self.effort

    def candidates(self, among: int = 5) -> int:
        """Those that are tested for each of so many replicates, or in an exploration."""
        return self._scaled(self.tests / (20 * among), 100, 2000)

    def descents(self, parameters: int) -> int:
        """The starts of each kind that an exploration follows downhill."""
        return self._scaled(self.tests / (20 * ITERATIONS * (2 * parameters + 3)), 2, 12)

    def starts_for(self, ends: int, parameters: int) -> int:
        """In each replicate, when so many ends are sought at once, at some 10 gradients a start."""
        by_tests = self.tests / (2 * 10 * ends * (parameters + 1))
        by_algebra = _SOLVED_PARAMETERS / (ends * parameters * max(1, parameters / 12))
        return self._scaled(
            min(by_tests, max(by_algebra, _KINDS if self.is_large else 0)), *self.starts
        )

    def iterations_for(self, solves: int, parameters: int) -> int:
        """Those for each parameter are cut if the batch could not afford them."""
        least, further = self.iterations
        affordable = self.budget * self.effort * self.tests / (solves * (parameters + 1))
        return int(np.clip(affordable, least, least + further * parameters))

    def _scaled(self, count: float, least: int, most: int) -> int:
        return max(1, int(self.effort * np.clip(count, least, most)))
