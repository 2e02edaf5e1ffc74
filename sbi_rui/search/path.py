"""One run of SLSQP on the exact test, from one start.

The optimiser only proposes points. Every point that is tested goes on a trail, and the answer is
the best member on that trail, so a run that goes astray can never return a θ outside the set.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.core.borrowed import filtering
from sbi_rui.search.exact import Exact
from sbi_rui.search.frame import Frame
from sbi_rui.search.goal import Arrival, Goal

__all__ = ["FAIR", "FINE", "ROUGH", "Path", "Precision"]

_MARGIN = 2e-7  # the optimiser aims this far inside the boundary, in score
_ROOM = 1e-9  # a witness keeps at least this much, since a score's last digits depend on its batch
_ON_BOUNDARY = 1e-4  # a run that ends this close to the boundary has stopped there
_FLAT = 1e-3  # a slope of the scaled objective that counts as none
_NEAR_FACE = 1e-5  # of the window: an end this close to a face is also tried on it
_GAIN = 6  # the objective's range over the members, as SLSQP sees it: about the set's width in y
_POINTS_AN_ITERATION = 2.5  # a sound run takes 1; more means that its line searches are failing
_WAY_BACK = np.r_[np.linspace(0, 1, 12)[1:-1], 1 - np.geomspace(0.05, 1e-7, 10)]


class Precision(NamedTuple):
    iterations: int
    iterations_a_parameter: int
    tolerance: float


FINE = Precision(60, 2, 1e-8)  # for the end that is reported
FAIR = Precision(60, 2, 2e-5)  # to tell which start leads farthest
ROUGH = Precision(25, 0, 1e-4)  # for a picture


class _Tested(NamedTuple):
    theta: Array
    value: Array  # of the objective
    rooms: Array  # (B, C): how far inside each of the test's constraints


class _Thrashing(Exception):
    """The line searches keep failing, as they do on a score with jumps."""


class Path:
    """The start need not be a member."""

    def __init__(
        self, exact: Exact, boundary: float, frame: Frame, goal: Goal, start: Array
    ) -> None:
        self._exact, self._boundary, self._frame, self._goal = exact, boundary, frame, goal
        self._trail: list[_Tested] = []
        self._first = float(self._test(start[None]).value[0].clip(-1e300, 1e300))
        self._unit = max(goal.unit, abs(self._first - goal.centre))
        self._known_levels: dict[bytes, Array] = {}
        self._known_slopes: dict[bytes, Array] = {}
        self._took_last_step = True
        self._y = np.zeros(len(start))  # the optimiser's latest iterate

    def follow(self, precision: Precision) -> Arrival:
        content = self._optimise(precision)
        end = self._frame.point(self._y)
        room = float(self._test_at(end[None]).rooms.min())
        if room <= _ROOM:
            self._come_back_from(end)
        z = self._frame.chart.encode(self._best()[0][None])
        self._test_at(np.where(abs(z - z.round()) < _NEAR_FACE, z.round(), z))
        return Arrival(*self._best(), converged=content and self._is_stationary(end, room))

    def _best(self) -> tuple[Array, float]:
        theta, value, rooms = map(np.concatenate, zip(*self._trail, strict=True))
        room = rooms.min(axis=1)
        usable = ((room > _ROOM) | (room == 0)) & (value >= self._goal.floor)
        value = np.where(usable, value, np.inf)
        return theta[value.argmin()], float(value.min())

    def _come_back_from(self, outside: Array) -> None:
        """Close in on the boundary from within, along the line from the best member."""
        for _ in range(3):
            inside = self._frame.chart.encode(self._best()[0][None])
            self._test_at(inside + _WAY_BACK[:, None] * (outside - inside))

    def _is_stationary(self, end: Array, room: float) -> bool:
        """A run may stop on the boundary, a face or the floor, or where the goal is flat."""
        if room <= _ON_BOUNDARY:
            return room > -_ON_BOUNDARY
        on_face = np.minimum(end, 1 - end).min() < 1e-9
        on_floor = math.isfinite(self._goal.floor) and self._levels(self._y)[-1] < _ON_BOUNDARY
        return bool(on_face or on_floor or abs(self._slopes(self._y)[0]).max() < _FLAT)

    def _optimise(self, precision: Precision) -> bool:
        """Whether SLSQP reports success."""
        from scipy.optimize import minimize

        iterations = precision.iterations + precision.iterations_a_parameter * len(self._y)
        room, normals = self._frame.walls()
        constraint = {
            "type": "ineq",
            "fun": lambda y: np.r_[self._levels(y)[1:], room + normals @ y],
            "jac": lambda y: np.vstack([self._slopes(y)[1:], normals]),
        }

        def objective(y: Array) -> float:
            if len(self._known_levels) > _POINTS_AN_ITERATION * iterations:
                raise _Thrashing
            return self._levels(y)[0]

        def slope(y: Array) -> Array:
            self._y, self._took_last_step = np.nan_to_num(y), True
            return self._slopes(y)[0]

        options = {"maxiter": iterations, "ftol": precision.tolerance}
        with (
            suppress(_Thrashing),
            filtering("ignore", RuntimeWarning, module="scipy|sbi_rui|numpy"),
        ):
            result = minimize(
                objective,
                self._y,
                jac=slope,
                method="SLSQP",
                constraints=constraint,
                options=options,
            )
            self._y = np.nan_to_num(result.x)
            return bool(result.success)
        return False

    def _levels(self, y: Array) -> Array:
        """The objective and the constraints at y.

        After a step that was taken, the next usually is too, so its slopes share the same call.
        """
        if y.tobytes() not in self._known_levels:
            if self._took_last_step:
                self._took_last_step = False
                self._slopes(y)
            else:
                tested = self._test_at(self._frame.point(y)[None])
                self._known_levels[y.tobytes()] = self._scaled(tested)[0]
        return self._known_levels[y.tobytes()]

    def _slopes(self, y: Array) -> Array:
        """Their slopes in y, a row each, from one batch of forward differences."""
        if (key := y.tobytes()) not in self._known_slopes:
            z, steps = self._frame.point(y), self._frame.steps
            steps = np.where(z + steps > 1, -steps, steps)
            levels = self._scaled(self._test_at(np.vstack([z, z + np.diag(steps)])))
            slopes = ((levels[1:] - levels[0]) / steps[:, None]).T @ self._frame.axes
            self._known_levels[key], self._known_slopes[key] = (
                levels[0],
                np.ascontiguousarray(slopes),
            )
        return self._known_slopes[key]

    def _scaled(self, tested: _Tested) -> Array:
        """As SLSQP sees them: the objective, the room to the boundary, and that to any floor."""
        with np.errstate(over="ignore"):
            columns = [_GAIN * (tested.value - self._first) / self._unit, tested.rooms - _MARGIN]
            if math.isfinite(floor := self._goal.floor):
                columns.append((tested.value - floor) / self._unit - _MARGIN)
        return np.arcsinh(np.nan_to_num(np.column_stack(columns)).clip(-1e30, 1e30))

    def _test_at(self, z: Array) -> _Tested:
        return self._test(self._frame.chart.decode(z))

    def _test(self, theta: Array) -> _Tested:
        """Run the exact test, and put the result on the trail."""
        rooms = self._exact.rooms(theta, self._boundary)
        self._trail.append(_Tested(theta, self._goal.objective(theta), rooms))
        return self._trail[-1]
