"""Descents from many starts at once, whatever the sizes of the parameters.

For a sum of squares this is Levenberg and Marquardt's method, with Transtrum and Sethna's
acceleration. For any other sum, the outer products of the rows' gradients stand for the Hessian, as
in the method of Berndt, Hall, Hall and Hausman. Gradients are differences over a step that shrinks
whenever a descent stalls, as in Kelley's implicit filtering, so that kinks do not stop it early.
"""

from typing import Any

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.models.nonlinear.criterion import Criterion
from sbi_rui.models.nonlinear.differences import differences

__all__ = ["descend"]

# The change in a typical term over a difference's step, as a share of the terms' spread.
_FIRST_BLUR, _LAST_BLUR = 1e-2, 1e-6
# In spreads of the rows' losses: a step that gains less has stalled. Least squares converge faster.
_GAIN = {False: 1e-6, True: 1e-9}
# Each iteration tries these multiples of the last damping, and of the last length.
_DAMPINGS, _LENGTHS = np.array([[0.03, 0.2, 1, 1, 1, 5, 50], [1, 1, 0.4, 1, 2.5, 1, 0.4]])
_NUMBERS = 2**23  # of the gradients that are held at once


def descend(criterion: Criterion, starts: Array, iterations: int) -> tuple[Array, Array]:
    """Where each start leads, and the value there. That is +∞ if the start's own is not finite."""
    weights = np.broadcast_to(criterion.weights, (len(starts), criterion.weights.shape[-1]))
    size = max(1, _NUMBERS // (weights.shape[1] * (2 * starts.shape[1] + 7)))
    minima, values = [], []
    for at in range(0, len(starts), size):
        with np.errstate(all="ignore"):
            run = _Descents(criterion, starts[at : at + size], weights[at : at + size])
            for _ in range(iterations):
                if not len(run.live):
                    break
                run.iterate()
        minima.append(run.theta)
        values.append(run.value)
    return np.vstack(minima), np.concatenate(values)


class _Descents:
    def __init__(self, criterion: Criterion, starts: Array, weights: Array) -> None:
        self._criterion, self._weights = criterion, weights
        self.theta = criterion.clip(starts)
        self._free = np.flatnonzero(criterion.cell.floor < criterion.cell.ceiling)
        self._terms = criterion.terms(self.theta)
        self.value = np.nan_to_num(
            (criterion.losses(self._terms) * weights).sum(axis=1), nan=np.inf, posinf=np.inf
        )
        self.live = np.flatnonzero(np.isfinite(self.value) & (len(self._free) > 0))
        self._blur, self._damping = np.full((2, len(starts)), [[_FIRST_BLUR], [1e-2]])
        self._steps = 1e-4 * self._magnitudes(np.arange(len(starts)))
        self._norms = np.zeros_like(self._steps)
        self._length = np.ones(len(starts))

    def _magnitudes(self, which: Array) -> Array:
        return np.maximum(abs(self.theta[which]), self._criterion.sizes)[:, self._free]

    def _spread(self, which: Array) -> Array:
        terms, shares = self._terms[which], self._weights[which]
        shares = shares / shares.sum(axis=1, keepdims=True)
        if not self._criterion.is_squared:
            terms = terms - (shares * terms).sum(axis=1, keepdims=True)
        return np.sqrt((shares * terms**2).sum(axis=1)).clip(1e-150, 1e150)

    def iterate(self) -> None:
        live, criterion = self.live, self._criterion
        spread = self._spread(live)
        jacobian, is_measured = self._jacobian(live, spread)
        trials = self._trials(live, jacobian, spread)
        terms = criterion.terms(trials.reshape(-1, trials.shape[2])).reshape(*trials.shape[:2], -1)
        values = np.nan_to_num(
            (criterion.losses(terms) @ self._weights[live, :, None])[..., 0],
            nan=np.inf,
            posinf=np.inf,
        )
        batch, best = np.arange(len(live)), values.argmin(axis=1)
        gain = self.value[live] - values[batch, best]
        moved = live[gain > 0]
        kept = batch[gain > 0], best[gain > 0]
        self.theta[moved] = trials[kept]
        self._terms[moved] = terms[kept]
        self.value[moved] = values[kept]
        damping = self._damping[live]
        self._damping[live] = np.where(gain > 0, damping * _DAMPINGS[best], 100 * damping).clip(
            1e-16, 1e4
        )
        if not criterion.is_squared:
            self._length[live] *= np.where(gain > 0, _LENGTHS[best], 0.1)
        # A step that was too long has not stalled, and nor has one from a poor difference.
        is_level = abs(values[:, -1] - values[batch, best] - gain) < spread ** (
            1 + criterion.is_squared
        )
        has_stalled = (
            ~(gain > _GAIN[criterion.is_squared] * spread ** (1 + criterion.is_squared))
            & is_measured
        )
        self._blur[live[has_stalled & (is_level | (damping >= 1e4))]] /= 10
        self.live = live[self._blur[live] >= _LAST_BLUR]

    def _jacobian(self, live: Array, spread: Array) -> tuple[Array, Array]:
        """(B, free, n); and whether each difference's step was of about the right length."""
        steps, weights = self._steps[live], self._weights[live]
        directions = np.eye(self.theta.shape[1])[self._free]
        changes = differences(
            self._criterion.terms, self.theta[live], steps[..., None] * directions
        )
        seen = np.sqrt((changes**2 @ weights[..., None])[..., 0] / weights.sum(axis=1)[:, None])
        wanted = steps * np.nan_to_num((self._blur[live] * spread)[:, None] / seen).clip(1e-3, 1e2)
        longest = 3 * self._blur[live, None] * self._magnitudes(live)
        shortest = 1e-10 * abs(self.theta[live][:, self._free]) + 1e-150
        self._steps[live] = np.maximum(np.minimum(wanted, longest), shortest)
        is_measured: Any = (self._steps[live] > 2e-3 * steps).all(axis=1)
        return np.nan_to_num(changes / steps[..., None]).clip(-1e140, 1e140), is_measured

    def _trials(self, live: Array, jacobian: Array, spread: Array) -> Array:
        """(B, trials, P). A parameter that presses on its bound stays there."""
        criterion, theta, weights = self._criterion, self.theta[live], self._weights[live]
        pulls = weights * (self._terms[live] if criterion.is_squared else spread[:, None])
        gradient = (jacobian @ pulls[..., None])[..., 0]
        bounds = np.where(
            gradient > 0, criterion.cell.floor[self._free], criterion.cell.ceiling[self._free]
        )
        moves = theta[:, self._free] != bounds
        metric = (jacobian * weights[:, None]) @ jacobian.mT
        # Norms fall only slowly, or a parameter that loses its effect would be sent far off.
        self._norms[live] = np.maximum(np.sqrt(metric.diagonal(0, 1, 2)), self._norms[live] / 2)
        units = moves / np.where(self._norms[live] > 0, self._norms[live], np.inf)
        curvatures, axes = np.linalg.eigh(np.nan_to_num(metric * units[..., None] * units[:, None]))
        damped = curvatures.clip(0)[:, None] + (self._damping[live, None] * _DAMPINGS)[..., None]

        def solved(gradients: Array) -> Array:
            along = np.nan_to_num(gradients * units[:, None]) @ axes
            return (along / damped) @ axes.mT * units[:, None]

        def moved(steps: Array) -> Array:
            trials = theta[:, None].repeat(len(_LENGTHS), axis=1)
            trials[..., self._free] -= steps
            flat = np.nan_to_num(trials).clip(-1e100, 1e100).reshape(-1, theta.shape[1])
            return criterion.clip(flat).reshape(trials.shape)

        steps = solved(gradient[:, None]) * (self._length[live, None] * _LENGTHS)[..., None]
        if not criterion.is_squared:
            return moved(steps)
        # Geodesic acceleration: a second solve makes up for the bend that each step has met.
        met = criterion.terms(moved(steps).reshape(-1, theta.shape[1])).reshape(
            *steps.shape[:2], -1
        )
        further = solved(
            (met - self._terms[live, None] + steps @ jacobian) * weights[:, None] @ jacobian.mT
        )
        norms = self._norms[live, None]
        is_shorter = np.linalg.norm(further * norms, axis=2) < np.linalg.norm(steps * norms, axis=2)
        return moved(steps + np.where(is_shorter[..., None], further, 0))
