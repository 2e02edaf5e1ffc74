"""The score behind `contains` and `p_value`: the surrogate's, mended where it is known to err."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from sbi_rui.builder.blind_spots import BlindSpots
from sbi_rui.builder.rounds import Build
from sbi_rui.core.arrays import Array
from sbi_rui.core.threads import one_thread
from sbi_rui.core.unchanged import Unchanged
from sbi_rui.protocol import InvertibleTest
from sbi_rui.search.exact import Exact
from sbi_rui.search.geometry import Geometry

__all__ = ["Amortized"]

_HINTS = 8  # the build's first labels, which begin with the pilot and the fit to the test rows
_CHEAP_SEARCH = 1.5e6  # a test's cost × dimension², up to which the intervals take seconds
_BEFORE_SEARCHING = 2000  # exact tests that may be spent to put off the search for blind spots


class Amortized:
    """It holds every witness of a parameter's interval.

    Where the search for them is cheap it is run, and the exact test answers in the blind spots that
    it shows. Where it is expensive it is never run from here. The `witnesses` are then remembered
    once they have been asked for, and are saved with the set.
    """

    def __init__(
        self, build: Build, geometry: Callable[[], Geometry], n_jobs: int, judge: InvertibleTest
    ) -> None:
        self._build, self._space, self._geometry = build, build.test.space, geometry
        self._judge, self._n_jobs, self._scores = judge, n_jobs, None
        self._put_off, cost = 0, build.test.costs.per_theta
        if build.test.runs_users_code and not build.is_capped and len(build.labels):
            ends = build.labels[np.array([0, -1])]
            self._scores = Unchanged(build.test.scores, ends.theta, ends.score)
        self._may_search = cost is not None and cost * self._space.dim**2 <= _CHEAP_SEARCH
        self.witnesses = build.labels.theta[:0] if build.witnesses is None else build.witnesses

    def require_unchanged(self) -> None:
        """Whoever runs the exact test again asks first whether it is still the one that was run."""
        if self._scores is not None:
            self._scores.require()

    def _exact(self, theta: Array) -> Array:
        if len(theta):
            self.require_unchanged()
        return Exact(self._build.test, self._n_jobs)(theta)

    def unmended(self, theta: Array) -> Array:
        """The surrogate's score in the window, and the exact one beyond it and at single points."""
        if self._build.is_capped:
            return self(theta)
        return self._unmended(theta, self._space.in_continuous_cells(theta))

    def _unmended(self, theta: Array, learned: Array) -> Array:
        score = np.empty(len(theta))
        self._build.test.require_unchanged()  # a fingerprint reads the model's density
        if not learned.all():
            self.require_unchanged()
        with one_thread():
            if learned.any():
                score[learned] = self._build.amortized(theta if learned.all() else theta[learned])
            score[~learned] = self._build.test.scores(theta[~learned])
        return score

    def __call__(self, theta: Array) -> Array:
        if self._build.is_capped:
            return Exact(self._judge)(theta)
        learned, boundary = self._space.in_continuous_cells(theta), self._build.boundary
        score = self._unmended(theta, learned)
        self._mend_cusps(theta, score)
        if (screen := self._build.screen) is not None:
            near = learned & (score <= screen) & (self._build.only_screens | (score > boundary))
            score[near], learned = self._exact(theta[near]), learned & ~near
        rejected = np.flatnonzero((score > boundary) & learned)
        suspect = rejected[self._are_suspect(theta[rejected])]
        exact = self._exact(theta[suspect])
        score[suspect] = np.where(exact <= boundary, exact, score[suspect])
        return score

    def remember(self, witnesses: Array) -> None:
        if not (self._may_search or self._build.is_capped):
            self.witnesses = np.unique(np.vstack([self.witnesses, witnesses]), axis=0)

    def _mend_cusps(self, theta: Array, score: Array) -> None:
        """At the pilot every term is 0, and just beside it the score leaps to a value that depends
        on the direction. No smooth fit follows such a cusp, so the stored label answers there."""
        first = self._build.labels[self._build.labels.round == 0]
        for hint, exact in zip(first.theta[:_HINTS], first.score[:_HINTS], strict=True):
            same = _equal_to(theta, hint)
            score[same] = np.minimum(score[same], exact)

    def _are_suspect(self, rejected: Array) -> Array:
        if not self._may_search:
            suspect = np.zeros(len(rejected), dtype=bool)
            for witness in self.witnesses:
                suspect[_equal_to(rejected, witness)] = True
            return suspect
        # Only a member's score can change in a blind spot. So while the θ are few, testing them is
        # cheaper than the search, and leads to the same answers.
        if "_blind_spots" not in vars(self) and self._put_off + len(rejected) <= _BEFORE_SEARCHING:
            self._put_off += len(rejected)
            if (self._exact(rejected) > self._build.boundary).all():
                return np.zeros(len(rejected), dtype=bool)
        return self._blind_spots.hold(rejected)

    @cached_property
    def _blind_spots(self) -> BlindSpots:
        geometry = self._geometry()
        with one_thread():
            return BlindSpots(self._build, geometry.witnesses, geometry.members)


def _equal_to(theta: Array, row: Array) -> Array:
    """The places in θ of that row. One column is quick to compare first."""
    near = np.flatnonzero(theta[:, -1] == row[-1])
    return near[(theta[near] == row).all(axis=1)]
