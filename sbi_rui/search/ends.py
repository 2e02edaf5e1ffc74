"""The least value of a goal over the exact set, sought until independent searches agree."""

import math
from collections.abc import Sequence

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.search.climb import climb, hop, squeeze
from sbi_rui.search.crowd import promising_starts
from sbi_rui.search.goal import Arrival, Goal
from sbi_rui.search.path import FAIR, FINE, ROUGH, Precision
from sbi_rui.search.pursuit import End, Pursuit
from sbi_rui.search.terrain import Islands, Terrain
from sbi_rui.search.waves import Target, Waves

__all__ = ["Search"]

_LEAST_PASSES, _MOST_PASSES = 2, 8
_EFFORTS_IN_FULL = 30  # a few minutes at most. An end that is still open then is unsettled.
_CLIMBS_TO_TELL, _CONVERGING = 6, 0.3  # on a smooth score most climbs converge
_CLIMBS_ON_JUMPS = 2  # which are still made, since a stretch between two jumps is smooth


class Search:
    """Searches from `members`, and adds to them each member at which it ends."""

    def __init__(self, terrain: Terrain, members: Array, rng: np.random.Generator) -> None:
        self.terrain, self.members, self.rng = terrain, members, rng
        self._passes_seen = self._climbs = self._converged = 0
        self._records = members[:0]  # each arrival that set a new end, under every labelling

    def add(self, members: Array) -> None:
        self.members = np.vstack([self.members, self.terrain.with_twins(members)])

    def settle(
        self,
        goals: Sequence[Goal],
        sailed: Sequence[list[Arrival]] | None = None,
        *,
        thorough: bool = False,
    ) -> list[End]:
        """Waves go first, unless their arrivals are given. Passes take up what they leave open.

        Where passes are not affordable, an end that six waves do not agree on is left unsettled.
        Elsewhere a `thorough` search of a set with several
        islands makes them in any case, since they hop and borrow more than waves do.
        """
        goals = [self._scaled(goal) for goal in goals]
        sailed = self._sailed(goals) if sailed is None else sailed
        pursuits, by_waves = list(map(self._pursuit, goals)), not self.terrain.affords_passes
        for pursuit, arrivals in zip(pursuits, sailed, strict=True):
            for arrival in arrivals:  # one that is not at a corner may only have stayed put
                if arrival.converged or arrival.runs_on or by_waves:
                    self._keep(pursuit, arrival)
                elif arrival.value < math.inf:
                    self.add(arrival.theta[None])
        for pursuit in pursuits:
            pursuit.goal = self._scaled(pursuit.goal)
            pursuit.review(self.members)
        # A spike is a matter of which row it sits on, and only the passes hop and borrow enough.
        in_any_case = bool(self.terrain.test.fixed_entries(self.members).any())
        in_any_case |= thorough and not by_waves and len(set(self._islands(0).label)) > 1
        done = [p.is_reached_by_some if by_waves else p.settled and p.is_smooth for p in pursuits]
        if left := [
            p for p, is_done in zip(pursuits, done, strict=True) if in_any_case or not is_done
        ]:
            self._make_passes(left, in_full=thorough or not any(sailed))
        for pursuit in pursuits:
            pursuit.review(self.members)
        return [pursuit.end(self.terrain, self.members) for pursuit in pursuits]

    def scout(self) -> None:
        """Meet the members that no goal decides."""
        for number in range(_LEAST_PASSES):
            self._islands(number)

    def _sailed(self, goals: Sequence[Goal]) -> list[list[Arrival]]:
        terrain = self.terrain
        self.scout()
        if any(goal.floor > -math.inf for goal in goals) or not len(
            terrain.in_solids(self.members)
        ):
            return [[] for _ in goals]
        return self._waves([self._scaled(goal) for goal in goals]).arrivals(self.members)

    def _waves(self, goals: Sequence[Goal]) -> Waves:
        terrain = self.terrain

        def rooms(theta: Array, _: Array) -> Array:
            return terrain.exact.rooms(theta, terrain.boundary)

        return Waves(terrain, [Target(terrain, goal) for goal in goals], rooms, self.rng)

    def _make_passes(self, pursuits: list[Pursuit], in_full: bool) -> None:
        """Each pass climbs toward each goal from fresh islands, and never from its own earlier end.

        Passes go on while a goal is unsettled and the effort lasts. One goal's witness may pass
        another's, so all are reviewed after every pass. `in_full`, the first two passes get
        many times the effort.
        """
        allowed = self.terrain.efforts_spent + (_EFFORTS_IN_FULL if in_full else 1)
        most = allowed + 1
        for number in range(_MOST_PASSES):
            islands = self._islands(number)
            if in_full and number == _LEAST_PASSES:
                allowed = self.terrain.efforts_spent + 1
            for pursuit in pursuits if len(self.members) else []:
                pursuit.goal = self._scaled(pursuit.goal)
                pursuit.review(self.members)
            early = number < _LEAST_PASSES
            waiting = [p for p in pursuits if not (p.is_finished if early else p.settled)]
            climbs = self.terrain.effort.climbs(max(len(waiting), 1), self.members.shape[1])
            for pursuit in waiting:
                if self.terrain.efforts_spent < allowed:
                    self._pursue(pursuit, islands, climbs, first=number == 0)
            for pursuit in pursuits:
                pursuit.review(self.members)
                is_open = len(set(islands.label)) > 1 and not pursuit.is_finished
                if is_open and self.terrain.efforts_spent < (most if in_full else allowed):
                    self._borrow(pursuit, 2 * climbs)
            for pursuit in pursuits:
                pursuit.review(self.members)
            done = all(p.settled if number else p.is_finished for p in pursuits)
            if done or self.terrain.efforts_spent >= allowed:
                break
        for pursuit in (
            pursuits if self.terrain.efforts_spent < (most if in_full else allowed) else []
        ):
            self._polish(pursuit)

    def sketch(self, goals: Sequence[Goal]) -> list[End]:
        """One small wave, which is enough for a picture. Its ends are not checked."""
        pursuits = [self._pursuit(self._scaled(goal)) for goal in goals]
        if len(self.terrain.in_solids(self.members)):
            arrivals = self._waves([pursuit.goal for pursuit in pursuits]).sketch(self.members)
            self.add(
                np.array([a.theta for a in arrivals if a.value < math.inf] or self.members[:0])
            )
        for pursuit in pursuits:
            pursuit.review(self.members)
        return [p.end(self.terrain, self.members)._replace(settled=True) for p in pursuits]

    def _scaled(self, goal: Goal) -> Goal:
        if not len(self.members):
            return goal
        return goal.scaled_to(self.members, self.terrain.test.space.holds(self.members))

    def _pursuit(self, goal: Goal) -> Pursuit:
        points = self.terrain.test.space.points
        return Pursuit(goal, goal.values(points[self.terrain.holds(points)]).min(initial=math.inf))

    def _islands(self, number: int) -> Islands:
        islands = self.terrain.islands(number)
        if number >= self._passes_seen:
            self.members, self._passes_seen = np.vstack([self.members, islands.members]), number + 1
        return islands

    @property
    def _has_jumps(self) -> bool:
        """Whether climbs keep failing, as on a score with jumps. Walkers then do better."""
        return self._climbs >= _CLIMBS_TO_TELL and self._converged < _CONVERGING * self._climbs

    @property
    def _precision(self) -> Precision:
        return ROUGH if self._has_jumps else FAIR

    def _climb(self, goal: Goal, start: Array) -> Arrival:
        arrival = climb(self.terrain, goal, start, self._precision)
        self._climbs, self._converged = self._climbs + 1, self._converged + arrival.converged
        return arrival

    def _pursue(self, pursuit: Pursuit, islands: Islands, climbs: int, first: bool) -> None:
        terrain, goal = self.terrain, pursuit.goal
        known = terrain.in_solids(np.vstack([terrain.known, islands.members]))
        alone = len(np.unique(known[goal.values(known) <= pursuit.least], axis=0)) == 1
        if alone and not first and goal.floor == -math.inf:  # to stay on it would confirm nothing
            known, others = (
                known[goal.values(known) > pursuit.least],
                goal.values(islands.members) > pursuit.least,
            )
            islands = Islands(islands.members[others], islands.label[others])
        if first or not (goal.values(known) < np.inf).any():  # else passes must stay independent
            known = terrain.in_solids(self.members)
        if (values := goal.values(known)).min(initial=np.inf) == np.inf:
            return self._keep(pursuit, Arrival(known[:0], math.inf, converged=True))
        some = self.rng.random(len(known)) < (1 if first else 0.5)  # so that passes differ
        some[values.argmin()] |= not (values[some] < np.inf).any()
        starts = promising_starts(terrain, goal, known[some], islands, climbs, self.rng)
        if first and values.min() < goal.values(starts).min():
            starts = np.vstack([known[values.argmin()], starts])
        arrivals: list[Arrival] = []
        for start in starts:
            if len(arrivals) < _CLIMBS_ON_JUMPS or not self._has_jumps:
                arrivals.append(self._climb(goal, start))
            if arrivals[-1].runs_on or goal.is_reached(arrivals[-1].value):
                return self._keep(pursuit, arrivals[-1])
        best = min(arrivals, key=lambda arrival: arrival.value)
        if not any(a.converged and a.value <= best.value + goal.tolerance for a in arrivals):
            again = best if self._has_jumps else self._climb(goal, best.theta)
            best = min(best, again, key=lambda arrival: arrival.value)
            if self._has_jumps or not again.converged:
                squeezed = squeeze(terrain, goal, np.vstack([known, best.theta]), self.rng)
                best = min(best, squeezed, key=lambda arrival: arrival.value)
        self._keep(pursuit, hop(terrain, goal, best, self._precision, self.rng))

    def _polish(self, pursuit: Pursuit) -> None:
        """One more climb from the best member, to full precision. It counts as no further pass."""
        goal, members = pursuit.goal, self.terrain.in_solids(self.members)
        values = goal.values(members)
        if pursuit.is_finished or not np.isfinite(values).any():
            return
        arrival = climb(self.terrain, goal, members[values.argmin()], FINE)
        if arrival.runs_on:
            pursuit.arrivals.append(arrival)
        if arrival.value < pursuit.least:
            self.add(arrival.theta[None])
        pursuit.review(self.members)

    def _borrow(self, pursuit: Pursuit, most: int) -> None:
        """Climb from other goals' ends. What suits one, such as the best row for a spike, often
        suits the rest. Only arrivals that pass this goal's own end count toward agreement."""
        goal, least = pursuit.goal, pursuit.least
        ends, pursuit.borrowed = self._records[pursuit.borrowed :], len(self._records)
        values = goal.values(ends)
        ends = ends[(values > least + goal.tolerance) & (values < np.inf)]
        for start in ends[::-1][: _CLIMBS_ON_JUMPS if self._has_jumps else most]:
            arrival = self._climb(goal, start)
            if arrival.value < least - goal.tolerance:
                self._keep(pursuit, hop(self.terrain, goal, arrival, self._precision, self.rng))

    def _keep(self, pursuit: Pursuit, arrival: Arrival) -> None:
        best = min((earlier.value for earlier in pursuit.arrivals), default=math.inf)
        pursuit.arrivals.append(arrival)
        if arrival.value < np.inf:
            before = len(self.members)
            self.add(arrival.theta[None])
            if arrival.value < best - pursuit.goal.tolerance:
                self._records = np.vstack([self._records, self.members[before:]])
