"""Many climbs in step with one another, so that each call of the exact test serves them all.

A call has a fixed cost of many θ, and one SLSQP run after another spends most of its time on that.
Each climb here is sequential quadratic programming too: a damped BFGS curvature, and a step that is
kept if it lowers the value plus a price on each constraint that it breaks.
"""

from collections.abc import Callable, Sequence

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.search.frame import Frame
from sbi_rui.search.goal import Arrival, Goal
from sbi_rui.search.quadratic import elastic_steps, times
from sbi_rui.search.seams import Seams
from sbi_rui.spaces.chart import Chart

__all__ = ["Fleet", "Rooms"]

Rooms = Callable[[Array, Array], Array]  # θ and each one's goal, to the test's rooms, (B, C)

_GAIN = 6  # a goal's range over the members, as a climb sees it: about the set's width in y
_MARGIN = 2e-6  # a climb aims this far inside the boundary, in score
_ROOM = 1e-9  # a witness keeps at least this much, since a score's last digits depend on its batch
_WAYS_BACK = (
    2e-6,
    1e-4,
    1e-3,
    1e-2,
    1e-1,
)  # the margins for which one that ends outside aims in turn
_PRICE, _PRICE_OF_A_FACE = 1e3, 1e6  # the most that a unit of room is worth, in scaled value
_FIRST_CURVATURE, _FIRST_REACH = 0.2, 3.0  # in y, where the set's radius is about 3
_HOPELESS = 0.01  # a climb stops if its next step would make up less than this share of its lag
_SHORTEST = 1e-3  # of its step: a climb that must shorten it further is stuck
_FARTHEST_BACK = 0.5  # in y: a step may not leave a climb further than this outside a flat rim
_AT_REST, _FLAT = 2e-3, 0.2  # of the goal's range; of its slope
_MANY, _REACHES = 24, 2
_NEAR_FACE, _NEAR_THE_SET = 1e-8, 1e-2


class Fleet:
    """Climb k starts in `frames[k]` and pursues `goals[aims[k]]`. It need not start in the set."""

    def __init__(self, goals: Sequence[Goal], aims: Array, frames: Sequence[Frame]) -> None:
        self._goals, self.aims = goals, aims
        self._chart = Chart([frame.cell for frame in frames])
        self._z, self._axes, self._nudges = (
            np.array([getattr(frame, name) for frame in frames])
            for name in ("origin", "axes", "steps")
        )
        self._inverse_axes, every = np.linalg.inv(self._axes), np.arange(len(aims))
        # In many dimensions the members' sd is a small part of the set's radius.
        self._radius = self._z.shape[1] ** 0.5 / _FIRST_REACH if self._z.shape[1] > _MANY else 1
        self._curvature = (
            _FIRST_CURVATURE / self._radius * np.eye(self._z.shape[1]) * np.ones_like(self._axes)
        )
        self._best = self._chart.decode(self._z, every)  # each one's best member, if it met one
        self._least = np.full(len(aims), np.inf)
        self._seams = Seams(goals, aims, self._best)
        self._seams.scale(self._probe(self._z, every, self._before_a_swap)[1])
        self._first = self._seams.at(self._best, every)[1].clip(-1e300, 1e300)
        centres, units = np.array([(goal.centre, goal.unit) for goal in goals])[aims].T
        self._units = np.maximum(units, abs(self._first - centres))
        self._converged = np.zeros(len(aims), dtype=bool)

    def sail(self, rooms: Rooms, live: Array, rounds: int, small_gain: float) -> None:
        """Go on with the climbs `live`, each until it expects less than `small_gain` of a step.

        What they met under other `rooms` is forgotten.
        """
        self._rooms, self._least[:], launched = rooms, np.inf, live
        levels, slopes = self._probe(self._z[live], live, self._test)
        count, columns = len(self.aims), levels.shape[1]
        self._levels = np.zeros((count, columns))  # the scaled value, and then each room
        self._slopes = np.zeros((count, columns, self._z.shape[1]))  # theirs, in y
        self._levels[live], self._slopes[live] = levels, slopes
        self._step, self._forces = np.zeros_like(self._z), np.zeros((count, columns - 1))
        self._prices, self._hope = np.zeros_like(self._forces), np.zeros(count)
        self._share, self._reach = np.ones(count), np.full(count, _FIRST_REACH * self._radius)
        self._lead, moved = np.full(len(self._goals), np.inf), live
        for _ in range(rounds):
            self._plan(moved, small_gain)
            live = live[~self._converged[live] & (self._share[live] > _SHORTEST)]
            if not len(live := live[self._may_gain(live)]):
                break
            moved = self._try(live)
        self._come_back(launched)

    def arrivals(self) -> list[Arrival]:
        """Each one's best member. It has converged if the climb came to rest there."""
        rested = self._first + self._units / _GAIN * np.sinh(self._levels[:, 0])
        converged = self._converged & (abs(self._least - rested) < _AT_REST * self._units)
        found = zip(self._best, self._least.tolist(), converged.tolist(), strict=True)
        return [Arrival(*each) for each in found]

    def _may_gain(self, live: Array) -> Array:
        """Not if its goal is reached, or if it is settling into a corner well behind the lead."""
        least = np.full(len(self._goals), np.inf)
        np.minimum.at(least, self.aims, self._least)
        reached = [goal.is_reached(own) for goal, own in zip(self._goals, least, strict=True)]
        units, aims = self._units[live] / _GAIN, self.aims[live]
        worth = self._first[live] + units * np.sinh(
            self._merit(self._levels[live], live).clip(-50, 50)
        )
        near = self._levels[live, 1:].min(axis=1) > -_NEAR_THE_SET
        np.minimum.at(self._lead, aims[near], worth[near])
        lag = ((worth - self._lead[aims]) / units).clip(max=1)
        return ~np.array(reached)[aims] & ~(near & (self._hope[live] < _HOPELESS * lag))

    def _plan(self, which: Array, small_gain: float) -> None:
        """The next step of each, and the gain in merit that it hopes for."""
        if not len(which):
            return
        levels, slopes = self._levels[which], self._slopes[which]
        step, forces = self._solve(which, slopes[:, 0], levels[:, 1:] - _MARGIN)
        self._step[which], self._forces[which] = step, forces
        self._prices[which] = np.maximum(1.3 * forces, (self._prices[which] + 1.3 * forces) / 2)
        hope = self._merit(levels, which) - self._merit(levels + times(slopes, step), which)
        self._hope[which], length = hope, np.linalg.norm(step, axis=1)
        on_boundary = abs(levels[:, 1:].min(axis=1)) < _NEAR_THE_SET  # and so not before a jump
        self._converged[which] = (hope < small_gain) & on_boundary
        stuck = hope < 1e-3 * small_gain
        shares = (self._reach[which] / (length + 1e-300)).clip(2 * _SHORTEST, 1)
        self._share[which] = np.where(stuck, 0, shares)

    def _solve(self, which: Array, slope: Array, rooms: Array) -> tuple[Array, Array]:
        """The step in y that the slopes recommend, within the cell, and each room's multiplier."""
        z, axes, count = self._z[which], self._axes[which], rooms.shape[1]
        lengths = np.linalg.norm(axes, axis=2)
        faces, normals = np.hstack([z, 1 - z]) / np.tile(lengths, 2), axes / lengths[..., None]
        normals = np.hstack([normals, -normals])
        if z.shape[1] > _MANY:  # only faces that a step could meet are worth their algebra
            most = (faces < _REACHES * self._reach[which, None]).sum(axis=1).max()
            nearest = faces.argsort(axis=1)[:, :most]
            faces = np.take_along_axis(faces, nearest, axis=1)
            normals = np.take_along_axis(normals, nearest[..., None], axis=1)
        step, forces = elastic_steps(
            self._curvature[which],
            slope,
            np.hstack([rooms, faces.clip(max=1e3)]),
            np.hstack([self._slopes[which, 1:], normals]),
            np.repeat([_PRICE, _PRICE_OF_A_FACE], [count, faces.shape[1]]),
        )
        return step, forces[:, :count]

    def _merit(self, levels: Array, which: Array) -> Array:
        return levels[:, 0] + (self._prices[which] * (_MARGIN - levels[:, 1:]).clip(0)).sum(axis=1)

    def _try(self, live: Array) -> Array:
        """Take or shorten each one's step. Returns those that moved."""
        share = self._share[live]
        z = self._moved(live, share[:, None] * self._step[live])
        levels, slopes = self._probe(z, live, self._test)
        hoped = share * self._hope[live]
        gain = self._merit(self._levels[live], live) - self._merit(levels, live)
        kept = (gain > 0.01 * hoped) & ~_stranded(self._levels[live], levels, slopes)
        self._share[live[~kept]] *= (0.5 / (1 + abs(gain[~kept] / hoped[~kept]))).clip(0.1, 0.5)
        moved = live[kept]
        step = times(self._inverse_axes[moved], z[kept] - self._z[moved])
        self._learn(moved, step, slopes[kept] - self._slopes[moved])
        self._reach[moved] = np.maximum(3 * np.linalg.norm(step, axis=1), self._reach[moved] / 3)
        self._z[moved], self._levels[moved], self._slopes[moved] = (
            z[kept],
            levels[kept],
            slopes[kept],
        )
        return moved

    def _learn(self, which: Array, step: Array, change: Array) -> None:
        """Powell's damped BFGS update, from the `change` of each slope along the step."""
        change = change[:, 0] - times(change[:, 1:].swapaxes(1, 2), self._forces[which])
        pushed = times(self._curvature[which], step)
        before, seen = (step * pushed).sum(axis=1) + 1e-300, (step * change).sum(axis=1)
        trust = np.where(seen < 0.2 * before, 0.8 * before / (before - seen).clip(1e-300), 1)
        change = pushed + trust[:, None] * (change - pushed)
        with np.errstate(all="ignore"):
            grown = change / np.sqrt((step * change).sum(axis=1))[:, None]
            shrunk = pushed / np.sqrt(before)[:, None]
            update = grown[:, :, None] * grown[:, None] - shrunk[:, :, None] * shrunk[:, None]
        sound = abs(update).max(axis=(1, 2)) < 1e10
        self._curvature[which[sound]] += update[sound] + 1e-9 * np.eye(step.shape[1])

    def _come_back(self, which: Array) -> None:
        """A climb nears its end from outside the set. The least step inward makes it a member."""
        rooms = self._levels[which, 1:]
        for margin in _WAYS_BACK:
            outside = (rooms.min(axis=1) <= _ROOM) & (rooms.min(axis=1) > -1)
            if not len(which := which[outside]):
                break
            still = np.zeros_like(self._z[which])
            step = self._solve(which, still, self._levels[which, 1:] - margin)[0]
            rooms = self._test(self._moved(which, step), which)[:, 1:]

    def _moved(self, which: Array, step: Array) -> Array:
        z = self._z[which] + times(self._axes[which], step)
        return np.where(z < _NEAR_FACE, 0, np.where(z > 1 - _NEAR_FACE, 1, z))

    def _probe(
        self, z: Array, which: Array, measure: Callable[[Array, Array], Array]
    ) -> tuple[Array, Array]:
        """The levels at z, and their slopes in y by forward differences."""
        nudges, width = self._nudges[which], z.shape[1]
        nudges = np.where(z + nudges > 1, -nudges, nudges)
        points = z[:, None] + np.eye(width + 1, width, -1) * nudges[:, None]
        levels = measure(points.reshape(-1, width), which.repeat(width + 1))
        levels = levels.reshape(len(z), width + 1, levels.shape[1])
        slopes = (levels[:, 1:] - levels[:, :1]) / nudges[..., None]
        return levels[:, 0], slopes.swapaxes(1, 2) @ self._axes[which]

    def _test(self, z: Array, which: Array) -> Array:
        """The levels at z. Each climb remembers its best member."""
        theta = self._chart.decode(z, which)
        rooms = self._rooms(theta, self.aims[which])
        real, values, gaps = self._seams.at(theta, which)
        held = np.where(rooms.min(axis=1) > _ROOM, real, np.inf)
        np.fmin.at(self._least, which, held)
        best = (held == self._least[which]) & (held < np.inf)
        self._best[which[best]] = theta[best]
        with np.errstate(over="ignore"):
            scaled = _GAIN * (values - self._first[which]) / self._units[which]
        return np.arcsinh(np.nan_to_num(np.column_stack([scaled, rooms, gaps])).clip(-1e30, 1e30))

    def _before_a_swap(self, z: Array, which: Array) -> Array:
        return self._seams.at(self._chart.decode(z, which), which)[2]


def _stranded(before: Array, levels: Array, slopes: Array) -> Array:
    """Whether a step led further out, to where the score has levelled off and shows no way back."""
    lengths, rooms = np.linalg.norm(slopes, axis=2), levels[:, 1:]
    flat = lengths[:, 1:] < _FLAT * lengths[:, :1]
    return (flat & (rooms < before[:, 1:]) & (-rooms > _FARTHEST_BACK * lengths[:, 1:])).any(axis=1)
