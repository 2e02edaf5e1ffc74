"""Independent waves of climbs toward many goals at once, until two waves agree on each.

A smooth set can still have a dozen corners in one direction, and the farthest may draw only one
start in ten. So each wave sends many climbs, which a `Fleet` makes affordable.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.core.seeds import generator
from sbi_rui.search.climb import hideouts_beside, worth_a_climb
from sbi_rui.search.fleet import Fleet, Rooms
from sbi_rui.search.frame import Frame, home_of, narrow
from sbi_rui.search.goal import Arrival, Goal
from sbi_rui.search.merges import merged_members
from sbi_rui.search.stalls import Stalls
from sbi_rui.search.starts import varied_starts
from sbi_rui.search.swaps import swapped_starts
from sbi_rui.search.terrain import Terrain

__all__ = ["Target", "Waves"]

_WAVES = (0, 1), (2, 3), (4, 5)  # those in a pair sail together
_ROUNDS, _ROUNDS_A_PARAMETER = 36, 2  # calls of the test, after which a climb is given up
_EFFORTS = 3  # after so many times the effort's tests, no further pair sets out
_HOPS, _HOP_STARTS = 2, 4
_AGREEMENT = 0.4  # of a goal's tolerance, since its unit may come from a wider set than its own
_SMALL_GAIN, _FINE_GAIN = 1e-4, 1e-6  # at which a climb stops: to compare corners, and to report
_POLISHING_ROUNDS = 10
_AT_A_LIMIT = 32  # θ that are tried for a target, of those that reach its limit
_MERGED = 128  # θ with merged components that are tried for a target
_SKETCHING_STARTS, _SKETCHING_ROUNDS, _ROUGH_GAIN = 8, 20, 1e-3


class Target(NamedTuple):
    """A scaled goal, and the terrain of the set on which it is pursued."""

    terrain: Terrain
    goal: Goal


class Waves:
    """The starts come from `scouted`, whose set must hold those of all the targets.

    `rooms` tests each θ for its own target. Only what `rooms` accepts is ever returned.
    """

    def __init__(
        self,
        scouted: Terrain,
        targets: Sequence[Target],
        rooms: Rooms,
        rng: np.random.Generator,
    ) -> None:
        self._scouted, self._targets, self._rng = scouted, targets, rng
        self._exact_rooms, self._spent = rooms, 0
        self._goals, width = [target.goal for target in targets], scouted.known.shape[1]
        self._lent, self._finds = set[bytes](), scouted.known[:0]
        self._swapping = set[int]()  # the aims for which components can swap ranks
        self._stalls = [Stalls(*target, scouted) for target in targets]
        self._rounds = _ROUNDS + _ROUNDS_A_PARAMETER * width
        self._starts_a_wave = scouted.effort.fleet(len(targets), width, scouted.test.is_large)
        if scouted.test.is_large and scouted.labelling is None:  # each climb takes many rounds
            self._starts_a_wave = 1

    def arrivals(self, members: Array) -> list[list[Arrival]]:
        """For each target, the best of each wave. The first also starts from the `members`."""
        found = self._at_limits(members)
        for numbers in _WAVES:
            waiting = [aim for aim, own in enumerate(found) if not self._agree(aim, own)]
            if not waiting or self._is_spent:
                break
            teams = [(aim, number) for aim in waiting for number in numbers]
            aims = [aim for aim, _ in teams]
            best = self._sail(aims, [self._starts(*team, members) for team in teams], _SMALL_GAIN)
            for aim, arrival in zip(aims, self._hopped(aims, best), strict=True):
                found[aim].append(arrival)
            if self._scouted.effort.basins and (
                not self._scouted.test.is_large or self._may_borrow(found)
            ):
                self._borrow(found)
        if self._scouted.test.has_dear_calls:  # a split test sees nothing but the density
            self._from_merged(found)
        self._polish(found)
        tests = _EFFORTS * self._scouted.effort.tests / len(found)
        return [own.retried(found[aim], tests, self._rng) for aim, own in enumerate(self._stalls)]

    @property
    def _is_spent(self) -> bool:
        return self._spent > _EFFORTS * self._scouted.effort.tests

    def _may_borrow(self, found: list[list[Arrival]]) -> bool:
        """In a large set that costs as much as a wave, and is left out if all is plain."""
        is_plain = len(set(self._scouted.islands(0).label)) == 1
        is_plain &= all(self._agree(aim, own) for aim, own in enumerate(found))
        return not is_plain and not self._is_spent

    def _at_limits(self, members: Array) -> list[list[Arrival]]:
        """A target needs no wave if a θ at hand reaches its limit, as a weight of 0 does."""
        pool = self._scouted.in_solids(np.vstack([members, self._scouted.islands(0).members]))
        found: list[list[Arrival]] = []
        for aim, goal in enumerate(self._goals):
            values = goal.values(pool)
            there = np.flatnonzero(values <= goal.enough)[-_AT_A_LIMIT:]
            if len(there):
                there = there[self._rooms(pool[there], np.full(len(there), aim)).min(axis=1) > 0]
            found.append([Arrival(pool[k], values[k], converged=True) for k in there[-1:]] * 2)
        return found

    def sketch(self, members: Array) -> list[Arrival]:
        """The best of a few short climbs toward each target."""
        aims, self._rounds = list(range(len(self._goals))), _SKETCHING_ROUNDS
        self._starts_a_wave = min(self._starts_a_wave, _SKETCHING_STARTS)
        return self._sail(aims, [self._starts(aim, 0, members) for aim in aims], _ROUGH_GAIN)

    def _rooms(self, theta: Array, aims: Array) -> Array:
        self._spent += len(theta)
        return self._exact_rooms(theta, aims)

    def _agree(self, aim: int, arrivals: list[Arrival]) -> bool:
        """Whether more waves would be of no use. On a score with jumps no climb converges."""
        if not arrivals:
            return False
        goal, (first, second, *_) = self._goals[aim], sorted(arrivals, key=_value)
        if goal.is_reached(first.value) or self._stalls[aim].presses(first):
            return True
        if aim in self._swapping and self._spent < self._scouted.effort.tests:
            return False  # it has so many corners that two waves often agree on a lesser one
        near = first.value + _AGREEMENT * goal.tolerance
        if self._scouted.affords_passes:
            return second.value <= near or not any(arrival.converged for arrival in arrivals)
        at_a_corner = any(arrival.converged and arrival.value <= near for arrival in arrivals)
        return second.value <= near and (at_a_corner or first.value == math.inf)

    def _starts(self, aim: int, number: int, members: Array) -> Array:
        """After the first wave, each sees only half of the known members, so that they differ."""
        terrain, rng, islands = self._scouted, self._rng, self._scouted.islands(number)
        known = terrain.in_solids(members if number == 0 else terrain.known)
        known = known if number == 0 else rng.permutation(known)[: (len(known) + 1) // 2]
        pool = np.vstack([known, islands.members, self._finds])
        goal, count = self._goals[aim], self._starts_a_wave
        if len(swapped := swapped_starts(terrain, goal, pool, max(count // 2, 1), rng)):
            self._swapping.add(aim)
            count *= 2
        return np.vstack([varied_starts(terrain, goal, pool, islands, count, rng), swapped])

    def _sail(self, aims: list[int], starts: list[Array], small_gain: float) -> list[Arrival]:
        """The best arrival of each team, which has one aim and several starts."""
        terrain, nowhere = self._scouted, Arrival(self._scouted.known[:0], math.inf, False)
        team = np.repeat(np.arange(len(aims)), [len(own) for own in starts])
        if not len(team):
            return [nowhere] * len(aims)
        frames = []
        for start in np.vstack(starts):
            window = terrain.cell_of(start)
            frames.append(
                Frame(home_of(terrain.test, window, start), terrain.bulk_in(window), start)
            )
        if terrain.effort.basins:
            narrow(frames, terrain.exact)
        fleet, live = Fleet(self._goals, np.array(aims)[team], frames), np.arange(len(team))
        rounds = _POLISHING_ROUNDS if small_gain == _FINE_GAIN else self._rounds
        if terrain.test.is_large:  # most climbs stop early, so this is seldom reached
            affordable = _EFFORTS * terrain.effort.tests / len(team) / (len(start) + 1)
            rounds = min(rounds, max(int(affordable), _ROUNDS))
        fleet.sail(self._rooms, live, rounds, small_gain)
        arrivals = fleet.arrivals()
        for k in live:
            self._stalls[aims[team[k]]].note(arrivals[k])
        return [
            min((arrivals[k] for k in live[team[live] == own]), key=_value, default=nowhere)
            for own in range(len(aims))
        ]

    def _hopped(self, aims: list[int], best: list[Arrival]) -> list[Arrival]:
        """Climb again from candidates beside each arrival, while that gains."""
        gaining = [self._scouted.effort.basins] * len(aims)
        for _ in range(_HOPS):
            starts = [
                self._better_placed(aim, arrival) if going else self._scouted.known[:0]
                for aim, arrival, going in zip(aims, best, gaining, strict=True)
            ]
            again = zip(aims, best, self._sail(aims, starts, _SMALL_GAIN), strict=True)
            for k, (aim, before, after) in enumerate(again):
                gaining[k] = after.value < before.value - self._goals[aim].tolerance
                best[k] = min(before, after, key=_value)
        return best

    def _borrow(self, found: list[list[Arrival]]) -> None:
        """Climb from the other goals' ends, since an island that one has met may serve the rest.

        A gain counts as one more arrival, which a later wave or pass has to confirm.
        """
        best = [min(own, key=_value) for own in found]
        fresh = [
            a.theta for a in best if math.isfinite(a.value) and a.theta.tobytes() not in self._lent
        ]
        self._lent.update(theta.tobytes() for theta in fresh)
        aims = [aim for aim, own in enumerate(best) if not self._goals[aim].is_reached(own.value)]
        if len(found) < 3 or not fresh:
            return
        starts = [self._rng.permutation(np.array(fresh))[: self._starts_a_wave] for _ in aims]
        for aim, arrival in zip(aims, self._sail(aims, starts, _SMALL_GAIN), strict=True):
            if arrival.value < best[aim].value - _AGREEMENT * self._goals[aim].tolerance:
                found[aim].append(arrival)
                self._finds = np.vstack([self._finds, arrival.theta])

    def _from_merged(self, found: list[list[Arrival]]) -> None:
        """Two more waves for each goal whose end a member with merged components passes."""
        merged = merged_members(self._scouted, generator(0, "merged"))
        aims, starts = list[int](), list[Array]()
        for aim, (goal, own) in enumerate(zip(self._goals, found, strict=True)):
            least = min(own, key=_value).value
            ahead = merged[goal.values(merged) < least - _AGREEMENT * goal.tolerance][:_MERGED]
            if len(ahead) and not goal.is_reached(least):
                ahead = ahead[self._rooms(ahead, np.full(len(ahead), aim)).min(axis=1) > 0]
                ahead = ahead[goal.values(ahead).argsort(kind="stable")][: 2 * _HOP_STARTS]
                aims, starts = [*aims, aim, aim], [*starts, ahead[::2], ahead[1::2]]
        for aim, arrival in zip(aims, self._sail(aims, starts, _SMALL_GAIN), strict=True):
            if arrival.value < math.inf:
                found[aim].append(arrival)

    def _better_placed(self, aim: int, arrival: Arrival) -> Array:
        terrain, goal = self._targets[aim]
        if not math.isfinite(arrival.value) or goal.is_reached(arrival.value):
            return terrain.known[:0]
        count = max(self._scouted.effort.candidates // len(self._targets), 100)
        hidden, beyond = hideouts_beside(terrain, arrival, count, self._rng)
        return worth_a_climb(terrain, goal, arrival, hidden, beyond)[:_HOP_STARTS]

    def _polish(self, found: list[list[Arrival]]) -> None:
        """Take each target's best arrival to full precision."""
        for own in found:
            own.sort(key=_value)
        aims = [
            aim
            for aim, (own, goal) in enumerate(zip(found, self._goals, strict=True))
            if math.isfinite(own[0].value) and not goal.is_reached(own[0].value)
        ]
        starts = [found[aim][0].theta[None] for aim in aims]
        for aim, polished in zip(aims, self._sail(aims, starts, _FINE_GAIN), strict=True):
            rough = found[aim][0]
            best = min(rough, polished, key=_value)
            near = rough.value + _AGREEMENT * self._goals[aim].tolerance
            found[aim] = [  # the waves that agreed with the rough end would reach this one too
                best._replace(converged=own.converged) if own.value <= near else own
                for own in found[aim]
            ]


def _value(arrival: Arrival) -> float:
    return arrival.value
