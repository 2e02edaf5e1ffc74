"""The searches of the exact set that a `ConfidenceSet` runs on demand, each at most once."""

import copy
import itertools
from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from sbi_rui.arrays import Array, generator
from sbi_rui.builder.audit import Audit, audit
from sbi_rui.builder.labels import Exact
from sbi_rui.builder.rounds import Build
from sbi_rui.builder.survey import Survey, allowance_of, survey
from sbi_rui.sampling.basins import slide
from sbi_rui.sets.extremes import Extremes, Objective
from sbi_rui.sets.projection import Projection, find_gaps, project
from sbi_rui.sets.sampling import draw_members
from sbi_rui.sets.shadows import Shadows, cast_shadows
from sbi_rui.sets.volume import Volume, measure_volume
from sbi_rui.threads import one_thread

__all__ = ["Geometry"]


class Geometry:
    """Each search has its own random stream, so no answer depends on what was asked before it."""

    def __init__(self, build: Build, n_jobs: int = 1) -> None:
        self.build, self.n_jobs, self.space = build, n_jobs, build.test.space
        self.exact = Exact(build.test, n_jobs)
        self.interval_tests = 0
        self._shadows: dict[tuple[int, ...], Shadows] = {}

    def _rng(self, purpose: str) -> np.random.Generator:
        return generator(self.build.settings.seed, purpose)

    @cached_property
    def points(self) -> Array:
        """The single points of the space that are members."""
        return self.space.points[self.exact(self.space.points) <= self.build.boundary]

    @cached_property
    def survey(self) -> Survey:
        if not self.space.solids:
            return Survey(None, "every point of the space is tested exactly", share=0.0)
        with one_thread():
            return survey(self.build, self.n_jobs)

    @cached_property
    def audit(self) -> Audit:
        if not self.space.solids:
            return Audit(1.0, 1.0, 1.0, 0, 0, len(self.space.points), self.survey.how)
        with one_thread():
            return audit(self.build, self.survey)

    @cached_property
    def volume(self) -> Volume:
        if not self.space.solids:
            return Volume(0.0, 0.0)
        with one_thread():
            return measure_volume(self.build, self.survey, self.exact)

    @cached_property
    def strays(self) -> Array:
        """Members reached from uniform points by following the exact score downhill.

        They find an island of too little volume for any uniform sample, if its basin is wide.
        """
        if not self.space.solids:
            return self.points[:0]
        tests, dim = allowance_of(self.build) // 8, self.space.dim
        starts = self._rng("strays").random((int(np.clip(tests / (40 * dim), 4, 64)), dim))
        with one_thread():
            found = slide(self.exact.on_cube, starts, self.build.boundary, tests)
        return self.space.from_unit(found)

    @cached_property
    def _known(self) -> Array:
        """Members from the build and the survey, each parameter's extremes among them."""
        found = [self.build.members, self.points, self.strays]
        if self.survey.walkers is not None:
            found.append(self.space.from_unit(self.survey.walkers.unit))
        theta = np.vstack(found)
        if not len(theta):
            return theta
        outer = theta[np.unique([theta.argmin(axis=0), theta.argmax(axis=0)])]
        hints = self.build.test.hints
        some = np.vstack([self._rng("known").permutation(theta)[:4000], outer, self.strays, hints])
        twins = self.build.test.relabelled(some[-(2 * len(outer) + len(hints) + 100) :])
        theta = np.vstack([twins, some, self.points])
        return theta[self.space.holds(theta) & (self.exact(theta) <= self.build.boundary)]

    @cached_property
    def _by_parameter(self) -> tuple[list[Projection], Extremes]:
        exact = Exact(self.build.test)
        search = Extremes(exact, self.build.boundary, self._known, self._rng("ends"))
        ends = zip(self.space.lower, self.space.upper, strict=True)
        goals = [(_column(j), bounds) for j, bounds in enumerate(ends)]
        columns = np.arange(len(goals))[None]  # relabelling gives twin parameters the same ends
        twin = np.vstack([columns, self.build.test.relabelled(columns)]).min(axis=0).astype(int)
        with one_thread():
            for j in np.unique(twin):  # one end's witness may pass another's, so all come first
                search.stretch(*goals[j])
            gaps = {j: find_gaps(search, goals[j][0]) for j in np.unique(twin)}
            projections = [
                project(search, *goal, gaps[j]) for goal, j in zip(goals, twin, strict=True)
            ]
        self.interval_tests = exact.spent
        return projections, search

    @property
    def projections(self) -> list[Projection]:
        return self._by_parameter[0]

    @property
    def members(self) -> Array:
        """All the members at hand, the witnesses last."""
        return self._by_parameter[1].members

    def project(
        self, functions: Sequence[Objective], *, pieces: bool = True, rough: bool = False
    ) -> list[Projection]:
        search = copy.copy(self._by_parameter[1])
        search.rng, search.rough = self._rng("project"), rough
        with one_thread():
            for function in functions:
                search.stretch(function)
            gaps = [find_gaps(search, function) if pieces else [] for function in functions]
            return [project(search, f, cuts=cuts) for f, cuts in zip(functions, gaps, strict=True)]

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        if self.survey.walkers is None:
            return rng.choice(self.points, n)
        with one_thread():
            return draw_members(self.build, self.survey, self.exact, n, rng)

    def shadows(self, columns: Sequence[int]) -> Shadows:
        if (key := tuple(columns)) not in self._shadows:
            tests, rng = min(allowance_of(self.build), 400_000), self._rng("shadows")
            members = np.vstack([self.members, *self._diagonal_ends(key)])
            with one_thread():
                self._shadows[key] = cast_shadows(
                    self.exact, self.build.boundary, members, list(key), tests, rng
                )
        return self._shadows[key]

    def _diagonal_ends(self, columns: Sequence[int]) -> list[Array]:
        """In high dimension no sample comes near the outline between the parameters' own ends."""
        if self.space.dim <= 4:
            return []
        scales = np.diag(1 / np.maximum(np.ptp(self.members, axis=0), 1e-300))
        pairs = itertools.combinations(scales[list(columns)], 2)
        directions = [first + sign * second for first, second in pairs for sign in (-1, 1)]
        functions = [partial(np.dot, b=direction) for direction in directions]
        return [found.witnesses for found in self.project(functions, pieces=False, rough=True)]


def _column(j: int) -> Objective:
    return lambda theta: theta[:, j]
