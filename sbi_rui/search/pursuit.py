"""What the searches for one goal have reached, and the end that may be reported from it."""

import math
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError
from sbi_rui.search.goal import Arrival, Goal
from sbi_rui.search.terrain import Terrain
from sbi_rui.spaces import ABOVE_ZERO

__all__ = ["End", "Pursuit"]

_TINY = 1e-20  # of the horizon: a score that converges at all has done so long before this
_STILL_GAINING = 0.01  # in score
_BESIDE_LIMIT = 1e-4  # of the range: an end this near a limit that it tends to is that limit
_ANCHORS, _APART = 8, 1.0  # members; the excess on each line from one, that shows another island
_ALONG = np.array([1e-12, 1e-9, 1e-6, 1e-3, 0.03, 0.2, 0.5, 0.8])[:, None]  # it may be far out


class End(NamedTuple):
    value: float
    at_limit: bool  # whether the model stops there, or nothing does, rather than the test
    settled: bool
    lead: float = 0.0  # how far it lies past the second-best search's end


@dataclass
class Pursuit:
    """One goal, and what the passes have reached so far."""

    goal: Goal
    at_points: float  # its least value over the space's single points, which every pass knows
    arrivals: list[Arrival] = field(default_factory=list)  # each pass's best, from its own starts
    least: float = math.inf  # over all members, whichever search found them
    settled: bool = False
    borrowed: int = 0  # how many of the search's records it has been offered

    @property
    def runs_on(self) -> bool:
        return any(arrival.runs_on for arrival in self.arrivals)

    @property
    def is_finished(self) -> bool:
        """Whether nothing can lie further."""
        return self.runs_on or self.goal.is_reached(self.least)

    @property
    def is_reached_by_some(self) -> bool:
        return any(arrival.value < math.inf for arrival in self.arrivals)

    @property
    def is_smooth(self) -> bool:
        """Whether its end was reached by a climb that converged, or nothing can lie further."""
        near = self._near
        return self.is_finished or any(a.converged and a.value <= near for a in self.arrivals)

    @property
    def _near(self) -> float:
        return self.least + self.goal.tolerance_at(self.least)

    @property
    def _reached(self) -> list[float]:
        return sorted(min(arrival.value, self.at_points) for arrival in self.arrivals)

    def review(self, members: Array) -> None:
        """It is settled if nothing lies further, or if two passes reached the least value apart."""
        self.least = float(self.goal.values(members).min(initial=math.inf))
        agreeing = sum(value <= self._near for value in self._reached)
        self.settled = self.is_finished or agreeing >= 2

    def end(self, terrain: Terrain, members: Array) -> End:
        """The least value, or the limit if that value is only where a search had to stop."""
        goal, least = self.goal, self.least
        if self.runs_on or least <= goal.far:
            return End(goal.limit, True, True)
        if least == math.inf:
            return End(math.nan, False, True)
        witness = members[goal.values(members).argmin()]
        if not goal.is_reached(least) and _rests_on_horizon(terrain, witness):
            return End(goal.limit, True, True)
        if terrain.test.is_large and _is_far_beyond(terrain, goal, least, witness):
            return End(goal.limit, True, True)
        for limit in _limits_beyond(terrain, goal, witness):
            if 0 < least - limit <= _BESIDE_LIMIT * goal.unit:
                return End(limit, limit in (goal.limit, 0), self.settled)
        lead = [*self._reached, math.inf, math.inf][1] - least
        if terrain.affords_passes or goal.is_reached(least):
            return End(least, goal.is_reached(least), self.settled, lead)
        # With no passes to follow, waves that stalled alike or strayed alike prove nothing.
        sound = self.is_smooth and not _is_astray(terrain, goal, witness)
        return End(least, False, self.settled and sound, lead)


def _rests_on_horizon(terrain: Terrain, witness: Array) -> bool:
    """Whether the witness needs a scale to be as near 0 as it is, although past the horizon.

    Under `kl` a spike gains without limit as its sd falls, but so slowly that float64 runs out
    first. The end that is found then comes from the arithmetic, and not from the test.
    """
    if not len(terrain.in_solids(witness[None])):
        return False
    cell = terrain.cell_of(witness)
    if not (tiny := (cell.floor == ABOVE_ZERO) & (witness < _TINY * cell.horizon.lower)).any():
        return False
    nearer = np.where(tiny, np.sqrt(abs(witness * cell.horizon.lower)), witness)
    return bool(np.diff(terrain.excess(np.array([witness, nearer])))[0] > _STILL_GAINING)


def _is_far_beyond(terrain: Terrain, goal: Goal, least: float, witness: Array) -> bool:
    """A light component that has left the window can go on by ever widening, which no climb in
    many dimensions follows to its end. Such an end is taken to run on, which errs outward."""
    space = terrain.test.space
    if space.holds(witness[None])[0] or goal.limit > -math.inf:
        return False
    if goal.sorting is not None or goal.far > -math.inf:  # it is where a component lies
        within = goal.values(witness[None].clip(space.lower, space.upper))[0]
        if least < within - goal.tolerance:
            return True
    return least < goal.centre - 2 * goal.unit


def _is_astray(terrain: Terrain, goal: Goal, witness: Array) -> bool:
    """Whether the end needs an island beyond the window, whose shape no known members show."""
    space, known = terrain.test.space, terrain.known
    if space.holds(witness[None])[0] or not len(known := known[space.holds(known)]):
        return False
    within = witness[None].clip(space.lower, space.upper)
    near = goal.values(witness[None])[0] + goal.tolerance
    if goal.values(within)[0] <= near and terrain.holds(within)[0]:
        return False
    ways = _ALONG * (witness - known[:_ANCHORS, None])
    excess = terrain.excess((known[:_ANCHORS, None] + ways).reshape(-1, len(witness)))
    return bool(excess.reshape(len(ways), -1).max(axis=1).min() > _APART)


def _limits_beyond(terrain: Terrain, goal: Goal, witness: Array) -> list[float]:
    """What the goal may tend to, if its witness has left the window: 1/size tends to 0."""
    space = terrain.test.space
    if space.holds(witness[None])[0]:
        return []
    least, greatest = space.limits
    at_limit = np.select([witness < space.lower, witness > space.upper], [least, greatest], witness)
    with suppress(InputError), np.errstate(all="ignore"):  # a function may be undefined there
        return [goal.limit, float(goal.objective(at_limit[None])[0])]
    return [goal.limit]
