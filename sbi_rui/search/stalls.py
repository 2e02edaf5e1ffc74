"""Second tries for climbs that stopped before a corner: at the window's edge, or at a jump."""

import math

import numpy as np

from sbi_rui.search.climb import climb, squeeze
from sbi_rui.search.goal import Arrival, Goal
from sbi_rui.search.terrain import Terrain
from sbi_rui.spaces.chart import Chart

__all__ = ["Stalls"]

_SQUEEZES = 4  # each can double the way beyond the window


class Stalls:
    """Those of the climbs toward one goal on `terrain`. The set of `scouted` holds that one."""

    def __init__(self, terrain: Terrain, goal: Goal, scouted: Terrain) -> None:
        self._terrain, self._goal, self._scouted = terrain, goal, scouted
        self._held_back: Arrival | None = None  # the best of those that press

    def presses(self, arrival: Arrival) -> bool:
        """Whether it stopped at the edge of the window or beyond, so that the set may run on."""
        if not math.isfinite(arrival.value):
            return False
        chart = Chart([self._scouted.cell_of(arrival.theta)])
        return bool(chart.at_window_edge(arrival.theta).any())

    def note(self, arrival: Arrival) -> None:
        """A climb that lags at the window's edge may yet pass the best one. In a mixture most do
        so only by an idle component, and are not worth a second try."""
        is_better = self._held_back is None or arrival.value < self._held_back.value
        if self._scouted.test.exchangeable is None and is_better and self.presses(arrival):
            self._held_back = arrival

    def retried(
        self, arrivals: list[Arrival], tests: float, rng: np.random.Generator
    ) -> list[Arrival]:
        """The waves' arrivals, and those of second tries, whose walkers may make so many `tests`.

        The waves' agreement at the window's edge says nothing of an end that lies further out. That
        needs a second search of its own: a pass, or walkers where no passes will follow.
        """
        goal, test, first = self._goal, self._scouted.test, min(arrivals, key=_value)
        if first.value == math.inf or goal.is_reached(first.value):
            return arrivals
        has_walkers = test.has_dear_calls and not test.is_large
        held = first if self.presses(first) else self._held_back
        wider = first if held is None else climb(self._terrain, goal, held.theta)
        if self._is_final(wider) and wider.value <= first.value:
            return [*arrivals, wider]
        if wider.value < first.value - goal.tolerance:
            further = self._squeezed([*arrivals, wider], tests, rng) if has_walkers else []
            is_confirmed = has_walkers and not further
            return [*arrivals, wider, *further, *[wider] * is_confirmed]
        best, near = min(first, wider, key=_value), first.value + goal.tolerance
        arrivals = [
            best._replace(converged=own.converged) if own.value == first.value else own
            for own in arrivals
        ]
        if has_walkers and not any(own.converged and own.value <= near for own in arrivals):
            return arrivals + self._squeezed(arrivals, tests, rng)
        return arrivals

    def _is_final(self, arrival: Arrival) -> bool:
        return arrival.runs_on or self._goal.is_reached(arrival.value)

    def _squeezed(
        self, arrivals: list[Arrival], tests: float, rng: np.random.Generator
    ) -> list[Arrival]:
        """Where walkers end, each time that they pass all before them.

        Slopes do not show a jump in the score or the goal, so a climb stalls where it meets one.
        """
        terrain, goal, around = self._terrain, self._goal, self._scouted.known
        met = [own.theta for own in arrivals if own.value < math.inf]
        members = terrain.in_solids(np.vstack([*met, around[terrain.holds(around)]]))
        allowed, gains = terrain.exact.spent + tests, list[Arrival]()
        while len(gains) < _SQUEEZES and (left := allowed - terrain.exact.spent) > 0:
            arrival = squeeze(terrain, goal, members, rng, left)
            if self._is_final(arrival):
                return [*gains, arrival]
            if arrival.value >= goal.values(members).min() - goal.tolerance:
                break
            gains.append(arrival)
            members = np.vstack([members, arrival.theta])
        return gains


def _value(arrival: Arrival) -> float:
    return arrival.value
