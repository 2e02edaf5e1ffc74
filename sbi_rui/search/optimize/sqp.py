"""Sequential quadratic programming, from many starts in step with one another.

A call of the exact test has a fixed cost of many θ, so one call serves all the solves. Each has a
damped BFGS curvature, and keeps a step if that lowers its merit: the value, plus a penalty on each
constraint that is broken. The solver only proposes points. What a solve returns is the best member
that it tested, so one that goes astray can never return a θ outside the set.
"""

from collections.abc import Callable, Sequence

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.core.bfgs import bfgs_update
from sbi_rui.search.optimize.objective import Result, SearchProblem, Start, Status
from sbi_rui.search.optimize.preconditioner import Preconditioner
from sbi_rui.search.optimize.qp import elastic_steps, times
from sbi_rui.search.optimize.side_constraints import SideConstraints

__all__ = ["solve"]

# Lengths are in the preconditioner's y, where the set's radius is about 3.
_RADIUS = 3.0
_MANY = 24  # dimensions, beyond which the members' sd is a smaller part of the set's radius
_FIRST_CURVATURE = 0.2
_MARGIN = 2e-6  # a solve aims this far inside the boundary, in score
_SLACK = 1e-9  # a witness keeps at least this much, since a score's last digits depend on its batch
_RESTORING = 2e-6, 1e-4, 1e-3, 1e-2, 1e-1  # the margins for which one that ends outside aims
_PENALTY, _PENALTY_OF_A_FACE = 1e3, 1e6  # the most that a unit of slack is worth, in scaled value
_HOPELESS = 0.01  # a solve stops if its next step would make up less than this share of its lag
_SHORTEST = 1e-3  # of its step: a solve that must shorten it further has stalled
_FLAT = 0.2  # of the objective's gradient
_FARTHEST_BACK = 0.5  # how far outside the set a step may end, where the score is flatter than that
_STATIONARY = 0.02  # of its first: away from the boundary, a gradient that counts as none
_ON_A_FACE, _ON_THE_BOUNDARY = 1e-8, 1e-2  # in z; in score


def solve(
    problem: SearchProblem, starts: Sequence[Start], iterations: int, *, narrow: bool = True
) -> list[Result]:
    """With `narrow`, each start first looks for features finer than the bulk of the set shows."""
    if not starts:
        return []
    batch = _Batch(problem, starts, narrow)
    live = moved = np.arange(len(starts))
    for _ in range(iterations):
        batch.plan(moved)
        if not len(live := batch.worth_a_step(live)):
            break
        moved = batch.try_steps(live)
    batch.restore_feasibility()
    return batch.results()


class _Batch:
    """The state of every solve. `values` and `jacobians` have the objective first, scaled so that
    its range is the set's width in y, and then each slack. All are taken through arcsinh."""

    def __init__(self, problem: SearchProblem, starts: Sequence[Start], narrow: bool) -> None:
        self._problem = problem
        theta = np.array([start.theta for start in starts])
        self._which = np.array([start.objective for start in starts])
        self._groups = np.unique([start.group for start in starts], return_inverse=True)[1]
        self._tolerances = np.array([start.tolerance for start in starts])
        self._to_beat = np.full(self._groups.max() + 1, np.inf)
        self._to_beat[self._groups] = [start.to_beat for start in starts]

        self._cells = [start.cell or problem.windows.around(start.theta) for start in starts]
        bulks = [
            problem.bulk_around(start.theta) if start.bulk is None else start.bulk
            for start in starts
        ]
        shape = Preconditioner(theta, self._cells, bulks)
        count, width = theta.shape
        if narrow:
            shape.narrow(lambda points, solves: problem.slacks(points, self._which[solves]))
        self._chart, self._z, self._axes = shape.chart, shape.origins, shape.axes
        self._differences, self._inverse_axes = shape.differences, np.linalg.inv(shape.axes)

        all_solves = np.arange(count)
        self._best, self._least = theta, np.full(count, np.inf)
        self._sides = SideConstraints(problem.objectives, self._which, theta)
        if len(self._sides):
            self._sides.scale(self._differentiate(self._z, all_solves, self._side_slacks)[1])
        self._start_values = self._sides.at(theta, all_solves)[1].clip(-1e300, 1e300)
        centres, units = np.array(
            [(objective.centre, objective.unit) for objective in problem.objectives]
        )[self._which].T
        self._units = np.maximum(units, abs(self._start_values - centres)) / (2 * _RADIUS)

        self._values, self._jacobians = self._differentiate(self._z, all_solves, self._test)
        self._stationary = _STATIONARY * np.linalg.norm(self._jacobians[:, 0], axis=1).clip(max=1)
        radius = width**0.5 if width > _MANY else _RADIUS
        self._curvatures = np.tile(
            _FIRST_CURVATURE * _RADIUS / radius * np.eye(width), (count, 1, 1)
        )
        self._steps, self._trust_radii = np.zeros_like(theta), np.full(count, radius)
        self._multipliers, self._penalties = np.zeros((2, *self._values[:, 1:].shape))
        self._expected, self._fractions = np.zeros(count), np.ones(count)  # of each planned step
        self._converged = np.zeros(count, dtype=bool)

    def plan(self, solves: Array) -> None:
        """The next step of each, and the gain in merit that is expected of it."""
        if not len(solves):
            return
        values, jacobians = self._values[solves], self._jacobians[solves]
        step, multipliers = self._qp(solves, jacobians[:, 0], values[:, 1:] - _MARGIN)
        self._steps[solves], self._multipliers[solves] = step, multipliers
        least = 1.3 * multipliers  # a penalty must exceed its multiplier, and falls only slowly
        self._penalties[solves] = np.maximum(least, (self._penalties[solves] + least) / 2)
        gain = self._merit(values, solves) - self._merit(values + times(jacobians, step), solves)
        self._expected[solves] = gain
        tolerance = self._tolerances[solves]

        # Before a jump no gain is expected either, but the objective's gradient is still there.
        slack, lengths = values[:, 1:].min(axis=1), np.linalg.norm(jacobians, axis=2)
        unspent = np.linalg.norm(times(self._curvatures[solves], step), axis=1)
        unspent += (multipliers * lengths[:, 1:]).sum(axis=1)
        is_flat = unspent < self._stationary[solves]
        is_minimum = (slack > -_ON_THE_BOUNDARY) & ((slack < _ON_THE_BOUNDARY) | is_flat)
        self._converged[solves] = (gain < tolerance) & is_minimum
        allowed = self._trust_radii[solves] / (np.linalg.norm(step, axis=1) + 1e-300)
        self._fractions[solves] = allowed.clip(2 * _SHORTEST, 1) * (gain > 1e-3 * tolerance)

    def worth_a_step(self, live: Array) -> Array:
        """Not those whose group has reached its limit, or that come to rest far behind its best."""
        live = live[~self._converged[live] & (self._fractions[live] > _SHORTEST)]
        groups, objectives = self._groups[live], self._problem.objectives
        least = np.full(len(self._to_beat), np.inf)
        np.minimum.at(least, self._groups, self._least)
        group_minima = zip(self._which[live], least[groups], strict=True)
        is_done = np.array(
            [objectives[k].is_reached(value) for k, value in group_minima], dtype=bool
        )
        merit = self._unscaled(self._merit(self._values[live], live), live)
        near = self._values[live, 1:].min(axis=1) > -_ON_THE_BOUNDARY
        np.minimum.at(self._to_beat, groups[near], merit[near])
        lag = ((merit - np.minimum(self._to_beat, least)[groups]) / self._units[live]).clip(max=1)
        return live[~is_done & ~(near & (self._expected[live] < _HOPELESS * lag))]

    def try_steps(self, live: Array) -> Array:
        """Take each one's step, or shorten it for the next try. Returns those that moved."""
        z = self._moved(live, self._fractions[live, None] * self._steps[live])
        values, jacobians = self._differentiate(z, live, self._test)
        gain = self._merit(self._values[live], live) - self._merit(values, live)
        ratio = gain / (self._fractions[live] * self._expected[live])
        kept = (ratio > 0.01) & ~_is_stranded(self._values[live], values, jacobians)
        self._fractions[live[~kept]] *= (0.5 / (1 + abs(ratio[~kept]))).clip(0.1, 0.5)
        moved = live[kept]
        step = times(self._inverse_axes[moved], z[kept] - self._z[moved])
        self._update_curvatures(moved, step, jacobians[kept] - self._jacobians[moved])
        lengths = np.linalg.norm(step, axis=1)
        self._trust_radii[moved] = np.maximum(3 * lengths, self._trust_radii[moved] / 3)
        self._z[moved], self._values[moved] = z[kept], values[kept]
        self._jacobians[moved] = jacobians[kept]
        return moved

    def restore_feasibility(self) -> None:
        """A solve nears its end from outside the set. The least step inward makes it a member."""
        solves, slacks = np.arange(len(self._z)), self._values[:, 1:]
        for margin in _RESTORING:
            solves = solves[(slacks.min(axis=1) <= _SLACK) & (slacks.min(axis=1) > -1)]
            if not len(solves):
                break
            step = self._qp(solves, 0 * self._z[solves], self._values[solves, 1:] - margin)[0]
            slacks = self._test(self._moved(solves, step), solves)[:, 1:]

    def results(self) -> list[Result]:
        """One has converged only if its best member is where it came to rest."""
        rested = self._unscaled(self._values[:, 0], np.arange(len(self._z)))
        objectives = self._problem.objectives
        tolerances = np.array([objective.tolerance for objective in objectives])[self._which]
        converged = self._converged & (abs(self._least - rested) < tolerances)
        statuses = [
            Status.CONVERGED if has_converged else Status.STALLED for has_converged in converged
        ]
        return list(map(Result, self._best, self._least.tolist(), statuses, self._cells))

    def _qp(self, solves: Array, gradient: Array, slacks: Array) -> tuple[Array, Array]:
        """The step in y that the gradients recommend within the cell, and its multipliers."""
        z, axes, count = self._z[solves], self._axes[solves], slacks.shape[1]
        lengths = np.linalg.norm(axes, axis=2)
        faces, normals = np.hstack([z, 1 - z]) / np.tile(lengths, 2), axes / lengths[..., None]
        normals = np.hstack([normals, -normals])
        if z.shape[1] > _MANY:  # only faces that a step could meet are worth their algebra
            most = (faces < 2 * self._trust_radii[solves, None]).sum(axis=1).max()
            nearest = faces.argsort(axis=1)[:, :most]
            faces = np.take_along_axis(faces, nearest, axis=1)
            normals = np.take_along_axis(normals, nearest[..., None], axis=1)
        step, multipliers = elastic_steps(
            self._curvatures[solves],
            gradient,
            np.hstack([slacks, faces.clip(max=1e3)]),
            np.hstack([self._jacobians[solves, 1:], normals]),
            np.repeat([_PENALTY, _PENALTY_OF_A_FACE], [count, faces.shape[1]]),
        )
        return step, multipliers[:, :count]

    def _update_curvatures(self, solves: Array, step: Array, change: Array) -> None:
        """From the `change` of the Jacobian along the step."""
        change = change[:, 0] - times(change[:, 1:].swapaxes(1, 2), self._multipliers[solves])
        update = bfgs_update(self._curvatures[solves], step, change)
        sound = abs(update).max(axis=(1, 2)) < 1e10
        self._curvatures[solves[sound]] += update[sound] + 1e-9 * np.eye(step.shape[1])

    def _merit(self, values: Array, solves: Array) -> Array:
        broken = (_MARGIN - values[:, 1:]).clip(0)
        return values[:, 0] + (self._penalties[solves] * broken).sum(axis=1)

    def _unscaled(self, value: Array, solves: Array) -> Array:
        with np.errstate(over="ignore"):
            rise = self._units[solves] * np.sinh(value.clip(-50, 50))
        return self._start_values[solves] + rise.clip(-1e300, 1e300)

    def _moved(self, solves: Array, step: Array) -> Array:
        z = self._z[solves] + times(self._axes[solves], step)
        return np.where(z < _ON_A_FACE, 0, np.where(z > 1 - _ON_A_FACE, 1, z))

    def _differentiate(
        self, z: Array, solves: Array, measure: Callable[[Array, Array], Array]
    ) -> tuple[Array, Array]:
        """The values at z, and their Jacobian in y by forward differences."""
        steps, width = self._differences[solves], z.shape[1]
        steps = np.where(z + steps > 1, -steps, steps)
        points = z[:, None] + np.eye(width + 1, width, -1) * steps[:, None]
        values = measure(points.reshape(-1, width), solves.repeat(width + 1))
        values = values.reshape(len(z), width + 1, values.shape[1])
        jacobians = (values[:, 1:] - values[:, :1]) / steps[..., None]
        return values[:, 0], jacobians.swapaxes(1, 2) @ self._axes[solves]

    def _test(self, z: Array, solves: Array) -> Array:
        """The values at z. Each solve remembers its best member."""
        theta = self._chart.decode(z, solves)
        slacks = self._problem.slacks(theta, self._which[solves])
        real, smooth, sides = self._sides.at(theta, solves)
        held = np.where((slacks.min(axis=1) > _SLACK) | (slacks.min(axis=1) == 0), real, np.inf)
        np.fmin.at(self._least, solves, held)
        best = (held == self._least[solves]) & (held < np.inf)
        self._best[solves[best]] = theta[best]
        with np.errstate(over="ignore"):
            scaled = (smooth - self._start_values[solves]) / self._units[solves]
        return np.arcsinh(np.nan_to_num(np.column_stack([scaled, slacks, sides])).clip(-1e30, 1e30))

    def _side_slacks(self, z: Array, solves: Array) -> Array:
        return np.nan_to_num(self._sides.at(self._chart.decode(z, solves), solves)[2]).clip(
            -1e100, 1e100
        )


def _is_stranded(before: Array, values: Array, jacobians: Array) -> Array:
    """Whether a step led further out, to where the score has levelled off and shows no way back."""
    lengths, slacks = np.linalg.norm(jacobians, axis=2), values[:, 1:]
    flat = lengths[:, 1:] < _FLAT * lengths[:, :1]
    far = (slacks < before[:, 1:]) & (-slacks > _FARTHEST_BACK * lengths[:, 1:])
    return (flat & far).any(axis=1)
