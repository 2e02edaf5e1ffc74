"""The intervals and pictures of an exact set, each found when it is first asked for."""

import copy
import itertools
from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.core.seeds import generator
from sbi_rui.core.threads import one_thread
from sbi_rui.protocol import InvertibleTest
from sbi_rui.search.endpoints.context import Context
from sbi_rui.search.endpoints.options import Options
from sbi_rui.search.endpoints.projection import (
    Projection,
    Quantity,
    project,
    project_parameters,
    project_roughly,
    rough_ends,
)
from sbi_rui.search.endpoints.search import Search
from sbi_rui.search.exact import Exact
from sbi_rui.search.optimize.feasibility import first_members
from sbi_rui.search.optimize.objective import Objective
from sbi_rui.search.pair_projections import PairProjections, project_pairs
from sbi_rui.spaces import Space

__all__ = ["Geometry"]

_KNOWN = 4000  # members that are kept to start from
_RELABELLED = 100  # of those, so many are also taken under their other labels
_FOR_DESCENTS = 1 / 8  # of the test budget, for descents from uniform points
_DESCENTS = 4, 64
_PAIR_TESTS = 400_000  # more would not show on a raster
_WELL_SAMPLED = 4  # up to this dimension, samples come near a picture's whole outline


class Geometry:
    """The set {θ: score ≤ `boundary`} of a test, explored from some θ that may be `members`.

    `test_budget` is the number of exact tests that one costly step, such as a picture, may spend.
    `effort` scales the searches for ends. Each step has its own random stream, so no answer
    depends on what was asked before it.
    """

    def __init__(
        self,
        test: InvertibleTest,
        boundary: float,
        members: Array,
        *,
        seed: int,
        test_budget: int,
        n_jobs: int = 1,
        effort: float = 1.0,
    ) -> None:
        self._effort = effort
        self.test, self.space, self.boundary = test, test.space, boundary
        self._initial_members = members
        self._seed = seed
        self._test_budget = test_budget
        self._exact = Exact(test, n_jobs)
        self._pairs: dict[tuple[int, ...], PairProjections] = {}

    @cached_property
    def descended(self) -> Array:
        """Members reached from uniform points by following the exact score downhill.

        They find an island of too little volume for any uniform sample, if its basin is wide.
        """
        if not self.space.continuous_cells:
            return self._initial_members[:0]
        tests = int(_FOR_DESCENTS * self._effort * self._test_budget)
        dim = self.space.dim
        count = int(np.clip(tests / (40 * dim), *_DESCENTS))
        starts = generator(self._seed, "descents").random((count, dim))
        with one_thread():
            return self.space.from_unit(
                first_members(self._exact.on_cube, starts, self.boundary, tests)
            )

    def _known(self) -> Array:
        """Enough of the members to start from, with each parameter's extremes among them."""
        theta = np.vstack([self._initial_members, self.descended])
        outer = theta[np.unique([theta.argmin(0), theta.argmax(0)])] if len(theta) else theta
        subsample = generator(self._seed, "known").permutation(theta)[:_KNOWN]
        special = np.vstack([outer, self.descended, self.test.search_hints.likely()])
        twins = self.test.relabelled(np.vstack([subsample[:_RELABELLED], special]))
        theta = np.vstack([twins, subsample, special, self.space.points])
        return theta[self._exact(theta) <= self.boundary]

    def _new_search(self, known: Array) -> Search:
        options = Options.for_test(self.test, self._effort, self._test_budget)
        context = Context(self.test, self.boundary, known, options, self._seed)
        return Search(context, generator(self._seed, "ends"))

    @cached_property
    def _by_parameter(self) -> tuple[list[Projection], Search]:
        search = self._new_search(self._known())
        with one_thread():
            return project_parameters(search), search

    def _search_for(self, purpose: str) -> Search:
        search = copy.copy(self._by_parameter[1])
        search.rng = generator(self._seed, purpose)
        return search

    @property
    def projections(self) -> list[Projection]:
        """One for each parameter."""
        return self._by_parameter[0]

    @property
    def members(self) -> Array:
        """All the members at hand, the witnesses last. Some may lie far beyond the window."""
        return self._by_parameter[1].members

    @property
    def witnesses(self) -> Array:
        return np.vstack([projection.witnesses for projection in self.projections])

    @cached_property
    def window(self) -> Space:
        """The test's window, widened to hold every end that is not at a limit of the model."""
        if not any(cell.open_sides.any() for cell in self.space.cells):
            return self.space
        least, greatest = self.space.limits
        reached = [self._initial_members[:0]]
        for j, projection in enumerate(self.projections):
            ends, theta = np.ravel(projection.pieces), projection.witnesses
            theta = np.where(
                np.arange(len(least)) == j, theta, theta.clip(self.space.lower, self.space.upper)
            )
            reached.append(theta[(ends > least[j]) & (ends < greatest[j])])
        return self.space.including(np.vstack(reached))

    def project(
        self, quantities: Sequence[Quantity], *, pieces: bool = True, rough: bool = False
    ) -> list[Projection]:
        search = self._search_for("project")
        with one_thread():
            if rough:
                return project_roughly(search, quantities)
            return project(search, quantities, pieces=pieces)

    def outline(self, objectives: Sequence[Objective]) -> Array:
        """All the members at hand, with more that lie about as far as each objective can go. Those
        are functions of a mixture's mixing distribution."""
        search = self._search_for("outline")
        with one_thread():
            rough_ends(search, objectives)
        return search.members

    def pairs(self, columns: Sequence[int]) -> PairProjections:
        """Within the window. Members beyond it are drawn in, since they often stay members."""
        if (key := tuple(columns)) not in self._pairs:
            exact = Exact(self.test.within(self.window), self._exact.n_jobs)
            members = np.vstack([self.members, *self._diagonal_ends(key)])
            beyond = members[~self.window.holds(members)].clip(self.window.lower, self.window.upper)
            members = np.vstack(
                [members[self.window.holds(members)], beyond[exact(beyond) <= self.boundary]]
            )
            tests = min(self._test_budget, _PAIR_TESTS)
            rng = generator(self._seed, "pairs")
            with one_thread():
                self._pairs[key] = project_pairs(
                    exact,
                    self.boundary,
                    members if len(members) else self.members,
                    list(key),
                    tests,
                    rng,
                )
        return self._pairs[key]

    def _diagonal_ends(self, columns: Sequence[int]) -> list[Array]:
        """In high dimension no sample comes near the outline between the parameters' own ends."""
        if self.space.dim <= _WELL_SAMPLED:
            return []
        widths = np.ptp(self.members.clip(self.window.lower, self.window.upper), axis=0)
        scales = np.diag(1 / np.where(widths > 0, widths, 1))
        pairs = itertools.combinations(scales[list(columns)], 2)
        directions = [first + sign * second for first, second in pairs for sign in (-1, 1)]

        def along(direction: Array, theta: Array) -> Array:
            return theta.clip(self.window.lower, self.window.upper) @ direction

        quantities = [Quantity(partial(along, direction)) for direction in directions]
        return [
            projection.witnesses
            for projection in self.project(quantities, pieces=False, rough=True)
        ]
