"""Constrained optimisation of the exact test from one start."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from sbi_rui.arrays import Array
from sbi_rui.builder.labels import Exact
from sbi_rui.spaces import Cell
from sbi_rui.spaces.chart import Chart

__all__ = ["Frame", "Goal", "Objective", "Path"]

Objective = Callable[[Array], Array]  # (B, P) to (B,)

_MARGIN = 2e-7  # the optimiser aims this far inside the boundary


class _Thrashing(Exception):
    """The line searches keep failing, as they do on a score with jumps."""


@dataclass(frozen=True)
class Goal:
    """Minimise `objective`, at or above `floor`. It cannot pass `bound`, and varies by `unit`."""

    objective: Objective
    floor: float
    bound: float
    unit: float


class Frame:
    """A cell's chart, with the shape that the members have in it."""

    def __init__(self, cell: Cell, members: Array) -> None:
        self.cell, self.chart = cell, Chart([cell])
        z = self.chart.encode(members)
        centred = z - z.mean(axis=0)
        covariance = centred.T @ centred / len(z)
        variance = np.diag(covariance)
        few = len(z) < 4 * z.shape[1]
        ridge = np.where(cell.is_weight | few, 0.05, 1e-12) * variance
        covariance = covariance + np.diag(np.where(variance > 1e-24, ridge, 1e-4))
        self.axes = np.linalg.cholesky(covariance)
        self.steps = 1e-5 / np.linalg.norm(np.linalg.inv(self.axes), axis=0)


class Path:
    """One run of SLSQP from a member, in coordinates y in which the members are round."""

    def __init__(
        self, exact: Exact, boundary: float, frame: Frame, goal: Goal, start: Array
    ) -> None:
        self.exact, self.boundary, self.frame, self.goal = exact, boundary, frame, goal
        self.origin = frame.chart.encode(start[None])[0]
        self.best, self.least = start, float(goal.objective(start[None])[0])
        self.first = self.least
        self._seen: dict[tuple[bytes, bool], Array] = {}
        self._y = np.zeros(len(start))

    def follow(self, rough: bool = False) -> tuple[Array, bool]:
        """The best member met, and whether SLSQP converged on it."""
        converged = self._run(*((25, 1e-4) if rough else (60 + 2 * len(self._y), 1e-8)))
        end = self._point(self._y)
        slack = self._measure(end[None])[0, 1]
        if slack < -0.9 * _MARGIN:  # it ended outside, so close in on the boundary from within
            shares = np.r_[np.linspace(0, 1, 12)[1:-1], 1 - np.geomspace(0.05, 1e-7, 10)]
            for _ in range(3):
                inner = self.frame.chart.encode(self.best[None])
                self._measure(inner + shares[:, None] * (end - inner))
        z = self.frame.chart.encode(self.best[None])
        self._measure(np.where(abs(z - z.round()) < 1e-5, z.round(), z))  # onto a face that is near
        if converged and slack > 1e-4:  # inside the set, only a face or a stationary point will do
            on_face = np.minimum(end, 1 - end).min() < 1e-9
            return self.best, bool(on_face or abs(self._at(self._y, True)[0]).max() < 1e-3)
        return self.best, converged and slack > -1e-4

    def _run(self, iterations: int, tolerance: float) -> bool:
        from scipy.optimize import minimize

        axes, rows = self.frame.axes, slice(1, 2 + math.isfinite(self.goal.floor))
        lengths = np.tile(np.linalg.norm(axes, axis=1), 2)
        walls = np.vstack([axes, -axes]) / lengths[:, None]
        room = np.r_[self.origin, 1 - self.origin] / lengths
        constraint = {
            "type": "ineq",
            "fun": lambda y: np.r_[self._at(y, False)[rows], room + walls @ y],
            "jac": lambda y: np.vstack([self._at(y, True)[rows], walls]),
        }

        def objective(y: Array) -> float:
            if len(self._seen) > 3.5 * iterations:
                raise _Thrashing
            return self._at(y, False)[0]

        def slope(y: Array) -> Array:
            self._y = np.nan_to_num(y)
            return self._at(y, True)[0]

        options = {"maxiter": iterations, "ftol": tolerance}
        with suppress(_Thrashing), warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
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

    def _point(self, y: Array) -> Array:
        z = self.origin + self.frame.axes @ y
        return np.where(z < 1e-13, 0, np.where(z > 1 - 1e-13, 1, z))

    def _at(self, y: Array, slopes: bool) -> Array:
        """The objective and the constraints at y, or their slopes."""
        key = y.tobytes(), slopes
        if key not in self._seen:
            z = self._point(np.nan_to_num(y))
            if slopes:
                steps = np.where(z + self.frame.steps > 1, -1, 1) * self.frame.steps
                rises = self._measure(z + np.diag(steps)) - self._at(y, False)
                self._seen[key] = np.ascontiguousarray((rises / steps[:, None]).T @ self.frame.axes)
            else:
                self._seen[key] = self._measure(z[None])[0]
        return self._seen[key]

    def _measure(self, z: Array) -> Array:
        """(B, 3): the scaled objective, the room to the boundary, and the room to the floor."""
        goal, theta = self.goal, self.frame.chart.decode(z)
        value, room = goal.objective(theta), self.boundary - self.exact(theta)
        # A witness keeps a little room, since a score's last digits depend on its batch.
        candidates = np.where(((room > 1e-9) | (room == 0)) & (value >= goal.floor), value, np.inf)
        if candidates.min() < self.least:
            self.best, self.least = theta[candidates.argmin()], float(candidates.min())
        above = (value - (goal.floor if math.isfinite(goal.floor) else 0)) / goal.unit - 1e-7
        columns = [3 * (value - self.first) / goal.unit, room - _MARGIN, above]
        return np.arcsinh(np.nan_to_num(np.column_stack(columns)).clip(-1e30, 1e30))
