"""All that is worked out about a built set, each part when it is first asked for, and only once."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from sbi_rui.arrays import Array, generator
from sbi_rui.builder.audit import Audit, audit, held_out_doubts
from sbi_rui.builder.blind_spots import BlindSpots
from sbi_rui.builder.marks import is_marked, marked
from sbi_rui.builder.rounds import Build
from sbi_rui.builder.survey import Evidence, allowance_of, gather_evidence
from sbi_rui.errors import InputError
from sbi_rui.search.exact import Exact
from sbi_rui.search.geometry import Geometry
from sbi_rui.search.projection import Projection
from sbi_rui.search.sampling import draw_members
from sbi_rui.search.survey import Survey, Surveyor
from sbi_rui.search.volume import Volume, measure_volume
from sbi_rui.threads import one_thread

__all__ = ["Exploration", "unsettled_doubts"]

_HINTS = 8  # the build's first labels, which begin with the pilot and the fit to the test rows
_CHEAP_SEARCH = 1.5e6  # a test's cost × dimension², up to which the intervals take seconds
_BEFORE_SEARCHING = 2000  # exact tests that may be spent to put off the search for blind spots
_FAR_OUTSIDE = 2  # depths above the boundary, at which a missed member is a missed part of the set


class Exploration:
    """Each part has its own random stream, so no answer depends on what was asked before it."""

    def __init__(self, build: Build, n_jobs: int = 1) -> None:
        self.build, self.test, self.space = build, build.test, build.test.space
        self._n_jobs, self._exact, self._put_off = n_jobs, Exact(build.test, n_jobs), 0

    def surrogate_score(self, theta: Array) -> Array:
        """The surrogate's score in the window, and the exact one beyond it and at single points."""
        score, learned = np.empty(len(theta)), self.space.in_solids(theta)
        with one_thread():
            if learned.any():
                score[learned] = self.build.amortized(theta if learned.all() else theta[learned])
            score[~learned] = self.test.score(theta[~learned])
        return score

    def score(self, theta: Array) -> Array:
        """The surrogate's score, lowered to the exact one wherever it is known to be too high."""
        score = self.surrogate_score(theta)
        self._lower_at_hints(theta, score)
        rejected = np.flatnonzero(score > self.build.boundary)
        rejected = rejected[self.space.in_solids(theta[rejected])]
        suspect = rejected[self._in_blind_spots(theta[rejected])]
        exact = self._exact(theta[suspect])
        score[suspect] = np.where(exact <= self.build.boundary, exact, score[suspect])
        return score

    def _lower_at_hints(self, theta: Array, score: Array) -> None:
        """At the pilot every term is 0, and just beside it the score leaps to a value that depends
        on the direction. No smooth fit follows such a cusp, so the stored label answers there."""
        first = self.build.labels[self.build.labels.round == 0]
        for hint, exact in zip(first.theta[:_HINTS], first.score[:_HINTS], strict=True):
            near = np.flatnonzero(theta[:, -1] == hint[-1])  # one column is quick to compare
            same = near[(theta[near] == hint).all(axis=1)]
            score[same] = np.minimum(score[same], exact)

    def _in_blind_spots(self, theta: Array) -> Array:
        """Only a member's score can change in a blind spot. So while the θ are few, testing them
        is cheaper than searching for the spots, and leads to the same answers."""
        if not self._searches_for_blind_spots:
            return is_marked(theta)
        if "_blind_spots" not in vars(self) and self._put_off + len(theta) <= _BEFORE_SEARCHING:
            self._put_off += len(theta)
            if (self._exact(theta) > self.build.boundary).all():
                return np.zeros(len(theta), dtype=bool)
        return self._blind_spots.hold(theta)

    @property
    def _searches_for_blind_spots(self) -> bool:
        return self.test.cost is not None and self.test.cost * self.space.dim**2 <= _CHEAP_SEARCH

    @cached_property
    def projections(self) -> list[Projection]:
        """One for each parameter, with witnesses that `score` accepts."""
        found, members = self.geometry.projections, self.geometry.members
        if self._searches_for_blind_spots or not len(members):
            return found
        with one_thread():
            return [
                replace(
                    own,
                    witnesses=np.array([marked(self.build, w, j, members) for w in own.witnesses]),
                )
                for j, own in enumerate(found)
            ]

    @cached_property
    def _blind_spots(self) -> BlindSpots:
        witnesses = self.geometry.witnesses
        with one_thread():
            return BlindSpots(self.build, witnesses, self.geometry.members)

    @cached_property
    def points(self) -> Array:
        """The single points of the space that are members."""
        return self.space.points[self._exact(self.space.points) <= self.build.boundary]

    @cached_property
    def _evidence(self) -> Evidence:
        if not self.space.solids:
            survey = Survey(None, "every point of the space is tested exactly", share=0.0)
            return Evidence(survey, 1.0, len(self.space.points))
        with one_thread():
            return gather_evidence(self.build, self._n_jobs)

    @cached_property
    def audit(self) -> Audit:
        with one_thread():
            return audit(self.build, self._evidence)

    @cached_property
    def geometry(self) -> Geometry:
        build, walkers = self.build, self._evidence.survey.walkers
        surveyed = [] if walkers is None else [self.space.from_unit(walkers.unit)]
        return Geometry(
            self.test,
            build.boundary,
            np.vstack([build.members, *surveyed]),
            seed=build.settings.seed,
            allowance=allowance_of(build),
            n_jobs=self._n_jobs,
        )

    @cached_property
    def _in_window(self) -> tuple[Surveyor, Survey]:
        """The audit's survey, or a new one if the window had to widen to hold the set."""
        build, window = self.build, self.geometry.window
        exact = Exact(self.test.within(window), self._n_jobs)
        surveyor = Surveyor(exact, build.boundary, allowance_of(build))
        if window is self.space:
            return surveyor, self._evidence.survey
        with one_thread():
            rng = generator(build.settings.seed, "wider survey")
            return surveyor, surveyor.unaided(self.geometry.members, rng)

    @cached_property
    def volume(self) -> Volume:
        if not self.space.solids:
            return Volume(0.0, 0.0)
        with one_thread():
            return measure_volume(*self._in_window, generator(self.build.settings.seed, "volume"))

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        surveyor, survey = self._in_window
        if survey.walkers is None:
            if not len(self.points):
                raise InputError(
                    "None found: no search reached a member, so there is none to sample."
                )
            return rng.choice(self.points, n)
        with one_thread():
            return draw_members(surveyor, survey, self.build.members, n, rng)

    @property
    def audit_doubts(self) -> list[str]:
        return self.audit.warnings or held_out_doubts(self.build)

    @cached_property
    def interval_doubts(self) -> list[str]:
        geometry, named = (
            self.geometry,
            zip(self.space.names, self.geometry.projections, strict=True),
        )
        found = self.test.doubts(geometry.members, self.build.boundary)
        return found + unsettled_doubts(dict(named)) + self._missed_part()

    def _missed_part(self) -> list[str]:
        build, strays = self.build, self.geometry.strays
        if build.learned is None or not len(strays) or self.audit_doubts:
            return []
        far = build.amortized(strays) > build.boundary + _FAR_OUTSIDE * build.learned.depth
        return [
            f"The amortized contains misses a part of the set with little volume, around "
            f"({self.space.describe(theta)}). The intervals allow for it."
            for theta in strays[far][:1]
        ]


def unsettled_doubts(projections: dict[str, Projection]) -> list[str]:
    ends = [
        f"the {end} end of {name}" for name, found in projections.items() for end in found.unsettled
    ]
    if not ends:
        return []
    return [
        f"Independent searches did not agree on {', '.join(ends)}. Each is the farthest member "
        "that was found, and the set may reach past it. Compare with a build under another seed."
    ]
