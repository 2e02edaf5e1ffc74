"""What the replicates have reached for one objective, and the end that may be reported from it."""

import math
from contextlib import suppress
from typing import Literal, NamedTuple

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError
from sbi_rui.search.endpoints.replicate import Replicate
from sbi_rui.search.endpoints.search import Search
from sbi_rui.search.optimize.objective import Objective, Status
from sbi_rui.spaces import ABOVE_ZERO

__all__ = ["End", "Endpoint"]

_HITS = 4  # starts that reach an end, after which a like corner would have been met too
_SAME_CORNER = 0.01  # of the range: a first, rough solve that stops this near an end has led to it
_TINY = 1e-20  # of the cutoff: a score that converges at all has done so long before this
_STILL_GAINING = 0.01  # in score
_BESIDE_LIMIT = 1e-4  # of the range: an end this near a limit that it tends to is that limit
_ANCHORS, _APART = 8, 1.0  # members; the excess on each line from one, that shows another island
_ALONG = np.array([1e-12, 1e-9, 1e-6, 1e-3, 0.03, 0.2, 0.5, 0.8])[:, None]  # it may be far out


class End(NamedTuple):
    """The least value of an objective.

    Attributes:
        status: "at_limit" if the model stops there, or nothing does. Otherwise the test sets it,
            and it is "settled" if independent replicates confirmed it.
        tests: The exact tests that its replicates ran.
        margin: How far it lies past the second-best replicate's result.
    """

    value: float
    status: Literal["settled", "unsettled", "at_limit"] = "settled"
    tests: int = 0
    margin: float = 0.0


class Endpoint:
    """`least` is the least value over all members, whichever search found them."""

    def __init__(self, search: Search, objective: Objective) -> None:
        self.search = search
        self.replicates: list[Replicate] = []
        self.objective = self._scaled(objective, search.nearby)
        self.least = math.inf
        self._seen = 0
        self._see_members()
        points = search.members_among(search.test.space.points)
        self._at_points = objective.values(points).min(initial=math.inf)  # known to every replicate

    def _scaled(self, objective: Objective, theta: Array) -> Objective:
        return objective.scaled_to(theta, self.search.test.space.holds(theta))

    def _see_members(self) -> None:
        """A search only ever adds to its members."""
        fresh, self._seen = self.search.members[self._seen :], len(self.search.members)
        self.least = float(self.objective.values(fresh).min(initial=self.least))

    def review(self) -> None:
        self._see_members()
        self.objective = self._scaled(self.objective, self.search.members)

    @property
    def is_finished(self) -> bool:
        """Whether nothing can lie further."""
        is_unbounded = any(replicate.status == Status.UNBOUNDED for replicate in self.replicates)
        return is_unbounded or self.objective.is_reached(self.least)

    @property
    def is_settled(self) -> bool:
        """Whether two replicates reached the least value. Two that stalled alike prove nothing, so
        one must have converged there, or chains must have closed in on it twice."""
        agreeing = sum(value <= self._near for value in self._reached)
        is_minimum = self.has_converged or self._statuses.count(Status.EXHAUSTED) >= 2
        return self.is_finished or (agreeing >= 2 and is_minimum)

    @property
    def is_rugged(self) -> bool:
        """Whether few starts led to the least value. One that as few lead to may be unseen."""
        values = [value for replicate in self.replicates for value in replicate.first_values]
        hits = sum(value <= self._near for value in values)
        return not values or hits < min(len(values) / 2, _HITS)

    @property
    def _is_one_of_many_corners(self) -> bool:
        """Whether most starts in a large set led elsewhere. Its corners then far outnumber the
        starts, so replicates that agree say little of those that none has met."""
        values = np.array(
            [value for replicate in self.replicates for value in replicate.first_values]
        )
        hits = (values <= self.least + _SAME_CORNER * self.objective.unit).sum()
        return self.search.context.options.has_many_corners and bool(
            hits < (values < np.inf).sum() / 2
        )

    @property
    def has_converged(self) -> bool:
        return self._at_points <= self._near or Status.CONVERGED in self._statuses

    @property
    def _statuses(self) -> list[Status]:
        return [replicate.status for replicate in self.replicates if replicate.value <= self._near]

    @property
    def _near(self) -> float:
        return self.least + self.objective.tolerance_at(self.least)

    @property
    def _reached(self) -> list[float]:
        return sorted(min(replicate.value, self._at_points) for replicate in self.replicates)

    def end(self) -> End:
        """The least value, or the limit if that value is only where a search had to stop."""
        search, objective, least = self.search, self.objective, self.least
        if least == math.inf:
            return End(math.nan)
        witness = search.members[objective.values(search.members).argmin()]
        if self.is_finished or _rests_on_cutoff(search, witness) or self._has_left(witness):
            return End(objective.limit, "at_limit")
        for limit in _limits_beyond(search, objective, witness):
            if 0 < least - limit <= _BESIDE_LIMIT * objective.unit:
                if limit in (objective.limit, 0):
                    return End(limit, "at_limit")
                least = limit
        is_settled = self.is_settled and not self._is_one_of_many_corners
        is_settled = is_settled and not self._is_on_a_far_island(witness)
        margin = [*self._reached, math.inf, math.inf][1] - least
        return End(least, "settled" if is_settled else "unsettled", margin=margin)

    def _has_left(self, witness: Array) -> bool:
        """A light component that has left the window can go on by ever widening, which no solve in
        many dimensions follows to its end. Such an end is taken as infinite, which errs outward."""
        space, objective = self.search.test.space, self.objective
        if not self.search.context.options.is_large or objective.limit > -math.inf:
            return False
        if space.holds(witness[None])[0]:
            return False
        if objective.sorting is not None or objective.far > -math.inf:  # it is a component's place
            within = objective.values(witness[None].clip(space.lower, space.upper))[0]
            if self.least < within - objective.tolerance:
                return True
        return self.least < objective.centre - 2 * objective.unit

    def _is_on_a_far_island(self, witness: Array) -> bool:
        """Whether the end needs an island beyond the window, whose shape no known members show."""
        search, space = self.search, self.search.test.space
        anchors = search.members[space.holds(search.members)][:_ANCHORS, None]
        if space.holds(witness[None])[0] or not len(anchors):
            return False
        within = witness[None].clip(space.lower, space.upper)
        if self.objective.values(within)[0] <= self._near and len(search.members_among(within)):
            return False
        excess = search.excess((anchors + _ALONG * (witness - anchors)).reshape(-1, len(witness)))
        return bool(excess.reshape(len(anchors), -1).max(axis=1).min() > _APART)


def _rests_on_cutoff(search: Search, witness: Array) -> bool:
    """Whether the witness needs a scale to be as near 0 as it is, although past the cutoff.

    Under `kl` a spike gains without limit as its sd falls, but so slowly that float64 runs out
    first. The end that is found then comes from the arithmetic, and not from the test.
    """
    if not len(search.context.windows.in_continuous_cells(witness[None])):
        return False
    cell = search.context.windows.of(witness)
    if not (tiny := (cell.floor == ABOVE_ZERO) & (witness < _TINY * cell.cutoff.lower)).any():
        return False
    nearer = np.where(tiny, np.sqrt(abs(witness * cell.cutoff.lower)), witness)
    return bool(np.diff(search.excess(np.array([witness, nearer])))[0] > _STILL_GAINING)


def _limits_beyond(search: Search, objective: Objective, witness: Array) -> list[float]:
    """What the objective may tend to, if its witness has left the window: 1/size tends to 0."""
    space = search.test.space
    if space.holds(witness[None])[0]:
        return []
    least, greatest = space.limits
    at_limit = np.select([witness < space.lower, witness > space.upper], [least, greatest], witness)
    with suppress(InputError), np.errstate(all="ignore"):  # a function may be undefined there
        return [objective.limit, float(objective.function(at_limit[None])[0])]
    return [objective.limit]
