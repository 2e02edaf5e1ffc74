"""The least value of a function over the exact set, with a member that attains it."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sbi_rui.arrays import Array
from sbi_rui.builder.labels import Exact
from sbi_rui.sampling.descent import descend, in_groups
from sbi_rui.spaces import Cell
from sbi_rui.spaces.chart import Chart

__all__ = ["Extremes", "Objective"]

Objective = Callable[[Array], Array]  # (B, P) to (B,)

_STARTS = 4
_AGREE = 1e-4  # of the objective's range over the known members


class Extremes:
    """Searches from `members`, and adds to them each member that it ends at.

    Each cell is searched by SLSQP from several starts, with slopes from one batch of differences.
    Unless two starts agree on a point of the boundary, a descent that needs no slopes follows.
    """

    def __init__(
        self, exact: Exact, boundary: float, members: Array, rng: np.random.Generator
    ) -> None:
        self.exact, self.boundary, self.members, self.rng = exact, boundary, members, rng
        self._frames = [
            _Frame(cell, own)
            for cell in exact.test.space.solids
            if len(own := members[cell.holds(members)])
        ]

    def stretch(
        self, function: Objective, bounds: tuple[float, float] = (-math.inf, math.inf)
    ) -> None:
        """Find both ends of a function that cannot pass `bounds`."""
        if len(self.members):
            self.lowest(function, bound=bounds[0])
            self.lowest(lambda theta: -function(theta), bound=-bounds[1])

    def lowest(
        self, objective: Objective, floor: float = -math.inf, bound: float = -math.inf
    ) -> None:
        """Find the member with the least objective at or above `floor`. None lies below `bound`."""
        values = objective(self.members)
        finite = values[np.isfinite(values)]
        spread = (
            float(np.subtract(*np.quantile(finite, [0.99, 0.01])) or np.ptp(finite))
            if len(finite)
            else 0
        )
        for frame in self._frames:
            allowed = np.flatnonzero(frame.cell.holds(self.members) & (values >= floor))
            if len(allowed):
                ranked = allowed[values[allowed].argsort()]
                unit = spread or abs(values[ranked[0]]) * 1e-3 or 1.0
                self._search(
                    frame,
                    _Goal(objective, floor, max(floor, bound), unit),
                    ranked,
                    values[ranked[0]],
                )

    def _search(self, frame: "_Frame", goal: "_Goal", ranked: Array, known: float) -> None:
        if known <= goal.bound or not math.isfinite(known):
            return
        ends: list[tuple[float, bool]] = []
        for k in range(_STARTS):  # the best member, then ones from ever farther down the ranking
            reach = max(1, int(len(ranked) ** (k / (_STARTS - 1))))
            start = self.members[ranked[self.rng.integers(reach // 2, reach)]]
            theta, converged = _Path(self, frame, goal, start).follow()
            self.add(theta)
            ends.append((float(goal.objective(theta[None])[0]), converged))
            best = min(known, *(value for value, _ in ends))
            tied = sum(ok and value <= best + _AGREE * goal.unit for value, ok in ends)
            if best <= goal.bound + 1e-9 * goal.unit or (tied >= 2 and k >= 2):
                return
        if tied < 2:
            self._squeeze(frame, goal)

    def _squeeze(self, frame: "_Frame", goal: "_Goal") -> None:
        space = self.exact.test.space

        def landscape(unit: Array) -> Array:
            theta = space.from_unit(unit)
            value = goal.objective(theta)
            worth = np.flatnonzero((value >= goal.floor) & frame.cell.holds(theta))
            result = np.full(len(theta), np.inf)
            inside = worth[self.exact(theta[worth]) <= self.boundary]
            result[inside] = value[inside]
            return result

        own = self.members[frame.cell.holds(self.members)]
        values = goal.objective(own)
        own = own[values >= goal.floor][values[values >= goal.floor].argsort()]
        count = in_groups(48 + 6 * space.dim)
        start = space.to_unit(self.rng.permutation(np.resize(own[:count], (count, own.shape[1]))))
        descent = descend(
            landscape,
            start,
            -math.inf,
            self.rng,
            steps=12,
            evaluations=count * 12 * (10 + 4 * space.dim),
            resolution=_AGREE * goal.unit,
        )
        if np.isfinite(descent.walkers.value.min()):
            theta = space.from_unit(descent.walkers.unit[[descent.walkers.value.argmin()]])[0]
            self.add(theta)
            self.add(_Path(self, frame, goal, theta).follow()[0])

    def add(self, theta: Array) -> None:
        """Keep a member, and those of its relabellings that the exact test confirms."""
        twins = self.exact.test.relabelled(theta[None])
        twins = twins[self.exact.test.space.holds(twins)]
        self.members = np.vstack([self.members, theta, twins[self.exact(twins) <= self.boundary]])


@dataclass(frozen=True)
class _Goal:
    objective: Objective
    floor: float
    bound: float
    unit: float


class _Frame:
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


class _Path:
    """One run of SLSQP, in coordinates y in which the members are round."""

    def __init__(self, search: Extremes, frame: _Frame, goal: _Goal, start: Array) -> None:
        self.search, self.frame, self.goal = search, frame, goal
        self.origin = frame.chart.encode(start[None])[0]
        self.best, self.least = start, float(goal.objective(start[None])[0])
        self.first = self.least
        self._seen: dict[tuple[bytes, bool], Array] = {}

    def follow(self) -> tuple[Array, bool]:
        """The best member met, and whether SLSQP converged on it."""
        from scipy.optimize import minimize

        axes, rows = self.frame.axes, slice(1, 2 + math.isfinite(self.goal.floor))
        walls = np.vstack([axes, -axes]) / np.tile(np.linalg.norm(axes, axis=1), 2)[:, None]
        room = np.r_[self.origin, 1 - self.origin] / np.tile(np.linalg.norm(axes, axis=1), 2)
        constraint = {
            "type": "ineq",
            "fun": lambda y: np.r_[self._at(y, False)[rows], room + walls @ y],
            "jac": lambda y: np.vstack([self._at(y, True)[rows], walls]),
        }
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            result = minimize(
                lambda y: self._at(y, False)[0],
                np.zeros(len(axes)),
                jac=lambda y: self._at(y, True)[0],
                constraints=constraint,
                method="SLSQP",
                options={"maxiter": 60 + 2 * len(axes), "ftol": 1e-8},
            )
        end = self._point(np.nan_to_num(result.x))
        slack = self._measure(end[None])[0, 1]
        for _ in range(3):  # if it ended outside, close in on the boundary from the best member
            if slack > -1.9e-7:
                break
            inner = self.frame.chart.encode(self.best[None])[0]
            shares = np.r_[np.linspace(0, 1, 12)[1:-1], 1 - np.geomspace(0.05, 1e-7, 10)]
            self._measure(inner + shares[:, None] * (end - inner))
        on_wall = np.min(room + walls @ result.x) < 1e-6
        smooth = abs(slack) < 1e-4 or (
            slack > 0 and (on_wall or abs(self._at(result.x, True)[0]).max() < 1e-3)
        )
        return self.best, bool(result.success and smooth)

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
        value, room = goal.objective(theta), self.search.boundary - self.search.exact(theta)
        # A witness keeps a little room, since a score's last digits depend on its batch.
        candidates = np.where(((room > 1e-9) | (room == 0)) & (value >= goal.floor), value, np.inf)
        if candidates.min() < self.least:
            self.best, self.least = theta[candidates.argmin()], float(candidates.min())
        above = (value - max(goal.floor, -1e200)) / goal.unit - 1e-7
        columns = [3 * (value - self.first) / goal.unit, room - 2e-7, above]
        return np.arcsinh(np.nan_to_num(np.column_stack(columns)).clip(-1e30, 1e30))
