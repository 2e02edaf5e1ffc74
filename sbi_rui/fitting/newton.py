"""Many bounded minimisations of one loss at once, by a damped quasi-Newton method.

To hold a quantity at a value, a problem adds the penalty r(x)²/2, where r is a stiff multiple of
the quantity's distance from that value. Wherever such a fit ends, it is exactly the best fit for
the value that the quantity has there. So no constraint need be met precisely.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.core.bfgs import bfgs_update
from sbi_rui.fitting.base import RowLoss

__all__ = ["Descents", "Gaps", "Penalty", "minimise", "positive_definite"]

Penalty = Callable[[Array, Array], tuple[Array, Array]]  # points and their problems → r and ∇r

_TOLERANCE = 1e-8  # of the loss, which leaves a fit within 10⁻⁴ standard errors
_CREEPING = 1e-5  # the same for a held fit that may creep along a valley. It leaves z good to 10⁻⁴.
_CLOSE_ENOUGH = 1e-3  # for a fit that can go no further, as at a kink
_FIRST_RADIUS = 2.0  # of a step. It doubles after each full step that gains.
_LEAST_RADIUS = 1e-11
_LEAST_CURVATURE = 1e-9
# Iterations between exact Hessians. BFGS serves in between, and also learns a quantity's own bend.
_FREE_REFRESH, _HELD_REFRESH = 5, 15


class Gaps(NamedTuple):
    """The product of x with each of the `rows`, (L, P), may not fall below its `least`, (B, L)."""

    rows: Array
    least: Array


class Descents(NamedTuple):
    """By start. The `value` is the loss alone, and `hessian` what the solver last took it for."""

    x: Array
    value: Array
    residual: Array
    hessian: Array
    converged: Array


def minimise(
    loss: RowLoss,
    starts: Array,
    bounds: Array,
    iterations: int,
    hessians: Array | None = None,
    penalty: Penalty | None = None,
    gaps: Gaps | None = None,
) -> Descents:
    """`bounds` are (B, 2, P). Any first `hessians` must be positive definite, or NaN if unknown."""
    with np.errstate(all="ignore"):
        run = _Run(loss, starts, bounds, hessians, penalty, gaps)
        for _ in range(iterations):
            if not len(run.live):
                break
            run.iterate()
    return Descents(run.x, run.value, run.residual, run.hessian, run.converged)


def positive_definite(loss: RowLoss, hessians: Array) -> Array:
    """With each eigenvalue's absolute value, and a stiff one across any sum of weights."""
    across = np.eye(hessians.shape[-1]) - loss.coordinates.tangent
    curvatures, axes = np.linalg.eigh(
        np.nan_to_num(hessians).clip(-1e30, 1e30) + loss.sample.size * across
    )
    least = np.maximum(1e-14 * abs(curvatures).max(axis=-1, keepdims=True), _LEAST_CURVATURE)
    return (axes * np.maximum(abs(curvatures), least)[..., None, :]) @ axes.mT


class _Run:
    def __init__(
        self,
        loss: RowLoss,
        starts: Array,
        bounds: Array,
        hessians: Array | None,
        penalty: Penalty | None,
        gaps: Gaps | None,
    ) -> None:
        self._loss, self._bounds, self._penalty = loss, bounds, penalty
        count, width = starts.shape
        self._limited = np.flatnonzero(np.isfinite(bounds).any(axis=(0, 1)))
        self._gaps, self._moves = gaps, loss.coordinates.moves[self._limited]
        if gaps is not None:
            self._moves = np.vstack([self._moves, gaps.rows @ loss.coordinates.moves])
        self._period = _FREE_REFRESH + width // 4 if penalty is None else _HELD_REFRESH
        may_creep = penalty is not None and not loss.has_one_minimum
        self._tolerance = _CREEPING if may_creep else _TOLERANCE
        self.x = starts.copy()
        self.value, self._gradient, self.residual, self._normal = self._at(starts, np.arange(count))
        self.hessian = (
            np.full((count, width, width), np.nan) if hessians is None else hessians.copy()
        )
        self._age = self._period * np.isnan(self.hessian[:, 0, 0])
        self._damping, self._radius = np.zeros(count), np.full(count, _FIRST_RADIUS)
        self.converged, self._has_failed = np.zeros((2, count), bool)
        self.live = np.flatnonzero(np.isfinite(self.value))

    def _at(self, x: Array, which: Array) -> tuple[Array, Array, Array, Array]:
        """A point at which anything is undefined counts as infinitely poor."""
        value, gradient = self._loss.totals(x)
        residual, normal = (
            (np.zeros(len(x)), 0 * x) if self._penalty is None else self._penalty(x, which)
        )
        is_sound = np.isfinite(value + residual + (gradient**2 + normal**2).sum(axis=1))
        return np.where(is_sound, value, np.inf), gradient, residual, normal

    def iterate(self) -> None:
        if len(stale := self.live[self._age[self.live] >= self._period]):
            self.hessian[stale] = positive_definite(self._loss, self._uncoupled(stale))
            self._age[stale] = 0
        live = self.live
        step, gain = self._step(live, self._damping[live])
        is_small = ~(gain > self._tolerance + 1e-15 * abs(self.value[live]))
        is_final = is_small & ((self._damping[live] == 0) | self._has_failed[live])
        is_final |= self._radius[live] < _LEAST_RADIUS
        if self._penalty is None:  # BFGS may overrate a curvature, and so stop a fit too soon
            unchecked = is_final & (self._age[live] > 1) & ~self._has_failed[live]
            self._age[live[unchecked]] = self._period
            is_final = is_final & ~unchecked
        if len(done := live[is_final]):
            last_step, last_gain = self._step(done, np.zeros(len(done)))
            self.converged[done] = last_gain < _CLOSE_ENOUGH
            if self._penalty is None:  # too small to show in the loss, but it doubles the digits
                tiny = abs(last_step).max(axis=1, keepdims=True) < 1e-3
                self.x[done] = self._moved(done, last_step * tiny)
        self.live = live[~is_final]
        if len(self.live):
            self._try(self.live, step[~is_final], gain[~is_final])

    def _uncoupled(self, which: Array) -> Array:
        """The exact Hessians, without what couples the free steps to a parameter that presses on
        its bound. Those terms are often vast, and making them positive would distort the rest."""
        hessians = np.nan_to_num(self._loss.hessians(self.x[which])).clip(-1e30, 1e30)
        coordinates, bounds = self._loss.coordinates, self._bounds[which]
        moves = coordinates.moves[self._limited] / coordinates.units[self._limited, None]
        on_lower, on_upper = coordinates.resting(self.x[which], bounds)[
            ..., self._limited
        ].swapaxes(0, 1)
        slopes = (
            self._gradient[which] + self.residual[which, None] * self._normal[which]
        ) @ moves.T
        presses = (on_lower & ((slopes > 0) | on_upper)) | (on_upper & (slopes < 0))
        if len(some := np.flatnonzero(presses.any(axis=1))):
            held = moves * presses[some, :, None]
            across = np.linalg.pinv(held, 1e-9) @ held
            along = np.eye(held.shape[2]) - across
            hessians[some] = (
                along @ hessians[some] @ along + across @ hessians[some].clip(-1e9, 1e9) @ across
            )
        return hessians

    def _moved(self, which: Array, steps: Array) -> Array:
        return self._loss.coordinates.moved(self.x[which], steps, self._bounds[which])

    def _try(self, live: Array, step: Array, gain: Array) -> None:
        x = self._moved(live, step)
        value, gradient, residual, normal = self._at(x, live)
        fall = self.value[live] - value + (self.residual[live] ** 2 - residual**2) / 2
        gains = fall > 1e-4 * gain
        length = np.linalg.norm(step, axis=1)
        curvature = _form(self.hessian[live], step) / length**2
        eased = np.where(self._damping[live] > 1e-2 * curvature, self._damping[live] / 5, 0)
        raised = np.maximum(4 * self._damping[live], curvature)
        self._damping[live] = np.nan_to_num(np.where(gains, eased, raised))
        self._radius[live] = np.where(gains, np.maximum(self._radius[live], 2 * length), length / 2)
        self._has_failed[live] = ~gains
        self._age[live] += gains * (length > 0)
        change = gradient - self._gradient[live] + residual[:, None] * (normal - self._normal[live])
        live = live[gains]
        update = bfgs_update(self.hessian[live], step[gains], change[gains])
        self.hessian[live] += np.where(np.isfinite(update).all((1, 2), keepdims=True), update, 0)
        self.x[live] = x[gains]
        self.value[live], self._gradient[live] = value[gains], gradient[gains]
        self.residual[live], self._normal[live] = residual[gains], normal[gains]

    def _slack(self, which: Array) -> Array:
        """(B, 2, ·): how far each bounded parameter and each gap may fall, and rise."""
        slack = (self._bounds[which] - self.x[which, None])[..., self._limited]
        if self._gaps is None:
            return slack
        fall = (self._gaps.least[which] - self.x[which] @ self._gaps.rows.T).clip(max=0)
        return np.dstack([slack, np.stack([fall, np.full(fall.shape, np.inf)], axis=1)])

    def _step(self, which: Array, damping: Array) -> tuple[Array, Array]:
        """The best step within the radius and the bounds, and what the model says that it gains."""
        normal, radius = self._normal[which], self._radius[which]
        hessian = self.hessian[which] + normal[:, :, None] * normal[:, None]
        gradient = self._gradient[which] + self.residual[which, None] * normal
        moves, slack = self._moves, self._slack(which)
        damping = damping + 1e-15 * np.trace(hessian, axis1=1, axis2=2)
        step = np.zeros_like(gradient)
        pending = np.arange(len(which))
        for _ in range(4):  # a step that is too long is damped, which spares its stiff directions
            damped = hessian[pending] + damping[pending, None, None] * np.eye(step.shape[1])
            step[pending] = _bounded_step(damped, gradient[pending], moves, slack[pending])
            length = np.linalg.norm(step[pending], axis=1)
            extra_damping = (
                _form(damped, step[pending]) / length**2 * (length / radius[pending] - 1)
            )
            is_long = length > 1.5 * radius[pending]
            pending, extra_damping = pending[is_long], extra_damping[is_long]
            if not len(pending):
                break
            damping[pending] += extra_damping
        step = np.nan_to_num(
            step * np.minimum(1.5 * radius / np.linalg.norm(step, axis=1), 1)[:, None]
        )
        return step, -(gradient * step).sum(axis=1) - _form(hessian, step) / 2


def _form(matrices: Array, vectors: Array) -> Array:
    return (vectors[:, None] @ matrices @ vectors[..., None])[:, 0, 0]


def _bounded_step(hessian: Array, gradient: Array, moves: Array, slack: Array) -> Array:
    """The least of gᵀd + dᵀHd/2 with each of `moves` @ d within its `slack`, by active sets."""
    count, limited = len(gradient), len(moves)
    sides = np.concatenate(
        [-gradient[..., None], np.broadcast_to(moves.T, (count, *moves.T.shape))], axis=2
    )
    solved = np.linalg.solve(hessian, sides)
    free, pulls = solved[..., 0], solved[..., 1:]
    reach = free @ moves.T
    step = free.copy()
    pending = np.flatnonzero(((reach < slack[:, 0]) | (reach > slack[:, 1])).any(axis=1))
    if not len(pending):
        return step
    coupling = moves @ pulls
    scale = np.sqrt(abs(coupling.diagonal(axis1=1, axis2=2))) + 1e-150
    coupling = coupling / scale[:, :, None] / scale[:, None]
    slack, reach = slack / scale[:, None], reach / scale
    side = 1.0 * (slack[:, 1] <= 0) * (reach > 0) - 1.0 * (slack[:, 0] >= 0) * (reach < 0)
    for _ in range(3 * limited + 3):
        held = side[pending] != 0
        excess = np.where(
            held,
            reach[pending] - np.where(side[pending] > 0, slack[pending, 1], slack[pending, 0]),
            0,
        )
        system = coupling[pending] * held[:, :, None] * held[:, None] + np.eye(limited) * (
            ~held[:, None] + 1e-13
        )
        multipliers = np.linalg.solve(system, excess[..., None])
        step[pending] = (
            free[pending] - (pulls[pending] @ (multipliers / scale[pending, :, None]))[..., 0]
        )
        moved = reach[pending] - (coupling[pending] @ multipliers)[..., 0]
        beyond = np.where(held, 0, np.maximum(slack[pending, 0] - moved, moved - slack[pending, 1]))
        wrong = -side[pending] * multipliers[..., 0]
        adds, drops = beyond.max(axis=1) > 1e-10, wrong.max(axis=1) > 1e-10
        added = beyond.argmax(axis=1)
        crossed = np.where(moved > slack[pending, 1], 1, -1)[np.arange(len(pending)), added]
        side[pending[adds], added[adds]] = crossed[adds]
        side[pending[drops & ~adds], wrong.argmax(axis=1)[drops & ~adds]] = 0
        if not len(pending := pending[adds | drops]):
            break
    return step
