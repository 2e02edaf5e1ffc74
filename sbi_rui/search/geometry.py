"""The intervals and shadows of an exact set, each found when it is first asked for."""

import copy
import itertools
from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.core.seeds import generator
from sbi_rui.core.threads import one_thread
from sbi_rui.protocol import InvertibleTest
from sbi_rui.search.basins import slide
from sbi_rui.search.ends import Search
from sbi_rui.search.exact import Exact
from sbi_rui.search.goal import Goal
from sbi_rui.search.projection import Projection, Quantity, project, project_parameters
from sbi_rui.search.shadows import Shadows, cast_shadows
from sbi_rui.search.terrain import Effort, Terrain
from sbi_rui.spaces import Space

__all__ = ["Geometry"]

_KNOWN = 4000  # members that are kept to start from
_RELABELLED = 100  # of those, so many are also taken under their other labels
_STRAY_SHARE = 1 / 8  # of the allowance, for slides from uniform points
_STRAY_STARTS = 4, 64
_SHADOW_TESTS = 400_000  # more would not show on a raster
_WELL_SAMPLED = 4  # up to this dimension, samples come near a shadow's whole outline


class Geometry:
    """The set {θ: score ≤ `boundary`} of a test, explored from some θ that may be `members`.

    `allowance` is the number of exact tests that one costly step, such as a picture, may spend.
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
        allowance: int,
        n_jobs: int = 1,
        effort: float = 1.0,
    ) -> None:
        self._effort = effort
        self.test, self.space, self.boundary = test, test.space, boundary
        self._given, self._seed, self._allowance = members, seed, allowance
        self._exact = Exact(test, n_jobs)
        self._shadows: dict[tuple[int, ...], Shadows] = {}

    @cached_property
    def strays(self) -> Array:
        """Members reached from uniform points by following the exact score downhill.

        They find an island of too little volume for any uniform sample, if its basin is wide.
        """
        if not self.space.solids:
            return self._given[:0]
        tests, dim = int(_STRAY_SHARE * self._effort * self._allowance), self.space.dim
        count = int(np.clip(tests / (40 * dim), *_STRAY_STARTS))
        starts = generator(self._seed, "strays").random((count, dim))
        with one_thread():
            return self.space.from_unit(slide(self._exact.on_cube, starts, self.boundary, tests))

    def _known(self) -> Array:
        """Enough of the members to start from, with each parameter's extremes among them."""
        theta = np.vstack([self._given, self.strays])
        outer = theta[np.unique([theta.argmin(0), theta.argmax(0)])] if len(theta) else theta
        some = generator(self._seed, "known").permutation(theta)[:_KNOWN]
        special = np.vstack([outer, self.strays, self.test.hints])
        twins = self.test.relabelled(np.vstack([some[:_RELABELLED], special]))
        theta = np.vstack([twins, some, special, self.space.points])
        return theta[self._exact(theta) <= self.boundary]

    @cached_property
    def _by_parameter(self) -> tuple[list[Projection], Search]:
        exact, known = Exact(self.test), self._known()
        effort = Effort.for_test(self.test, self._effort)
        if self.test.cost is None:
            effort = Effort(max(1, int(self._effort * self._allowance)))
        terrain = Terrain(exact, self.boundary, known, effort, self._seed)
        search = Search(terrain, terrain.known, generator(self._seed, "ends"))
        with one_thread():
            return project_parameters(search), search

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
        reached = [self._given[:0]]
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
        search = copy.copy(self._by_parameter[1])
        search.rng = generator(self._seed, "project")
        with one_thread():
            return project(search, quantities, pieces=pieces, rough=rough)

    def outline(self, goals: Sequence[Goal]) -> Array:
        """All the members at hand, with more that lie about as far as each goal can be pushed."""
        search = copy.copy(self._by_parameter[1])
        search.rng = generator(self._seed, "outline")
        with one_thread():
            search.sketch(goals)
        return search.members

    def shadows(self, columns: Sequence[int]) -> Shadows:
        """Within the window. Members beyond it are drawn in, since they often stay members."""
        if (key := tuple(columns)) not in self._shadows:
            exact = Exact(self.test.within(self.window), self._exact.n_jobs)
            members = np.vstack([self.members, *self._diagonal_ends(key)])
            beyond = members[~self.window.holds(members)].clip(self.window.lower, self.window.upper)
            members = np.vstack(
                [members[self.window.holds(members)], beyond[exact(beyond) <= self.boundary]]
            )
            tests, rng = min(self._allowance, _SHADOW_TESTS), generator(self._seed, "shadows")
            with one_thread():
                self._shadows[key] = cast_shadows(
                    exact,
                    self.boundary,
                    members if len(members) else self.members,
                    list(key),
                    tests,
                    rng,
                )
        return self._shadows[key]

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
        return [found.witnesses for found in self.project(quantities, pieces=False, rough=True)]
