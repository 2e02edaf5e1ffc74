"""The loss of a user's own function, whose derivatives are finite differences.

Where the rows' losses have kinks, as a quantile loss has, the Hessian is 0 at almost every point.
It is then taken over about a standard error, which gives the curvature of their sum.
"""

import copy
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.core.seeds import generator
from sbi_rui.divergences.base import RowWise
from sbi_rui.fitting.base import ByRow, Derivatives, RowLoss
from sbi_rui.fitting.coordinates import Coordinates
from sbi_rui.fitting.moments import GradientMoments, MomentsByRow, Part, Scores
from sbi_rui.models import Law, Sample
from sbi_rui.models.nonlinear.base import SUBSAMPLE, NonlinearModel
from sbi_rui.models.nonlinear.differences import RowFunction, differences, within
from sbi_rui.models.nonlinear.roughness import Roughness, roughness_at
from sbi_rui.models.nonlinear.scales import Scales, scales_at
from sbi_rui.spaces import Space

__all__ = ["LossByDifferences", "RowLosses"]

_ROUGH_STEPS = 0.03, 1.5  # in standard errors: of a rough loss's gradient, and of its Hessian
_NUMBERS = 2**21  # of the rows' losses, that are held at once


@dataclass(frozen=True)
class RowLosses:
    """Each row's loss as a function of θ, over a `unit`. It is NaN where the model is undefined."""

    model: NonlinearModel
    divergence: RowWise
    sample: Sample
    unit: float

    def __call__(self, theta: Array) -> Array:
        return self.on(torch.from_numpy(self.sample.rows))(theta)

    def on(self, x: Tensor) -> RowFunction:
        model, divergence = self.model, self.divergence

        def losses(theta: Tensor, rows: Tensor) -> Tensor:
            integral = partial(model.power_integral, theta, divergence.beta, rows)
            by_row = divergence.losses_from(model.log_density_or_nan(theta, rows), integral)
            return by_row.div_(self.unit)

        return model.bounded(losses, x)

    def _key(self, what: str, theta: Array) -> Hashable:
        return self.model.parameters, what, theta.tobytes(), self.divergence.beta, self.unit

    def scales(self, theta: Array) -> Scales:
        parameters = self.model.parameters
        known = self.sample.counts, parameters.sizes, np.array(parameters.space.limits)
        measure = partial(scales_at, self, theta, *known)
        return self.sample.remembered(self._key("scales", theta), measure)

    def roughness(self, theta: Array) -> Roughness:
        def measure() -> Roughness:
            subsample = self.sample.thinned(2 * SUBSAMPLE, generator(0))
            steps = np.diag(self.scales(theta).lengths) / subsample.size**0.5
            return roughness_at(replace(self, sample=subsample), theta, steps, subsample.counts)

        return self.sample.remembered(self._key("roughness", theta), measure)


class LossByDifferences(RowLoss):
    """`near` is a good θ, at which the loss's unit, its axes and its roughness are measured."""

    may_jump = has_remote_fits = True

    def __init__(
        self, model: NonlinearModel, divergence: RowWise, sample: Sample, space: Space, near: Array
    ) -> None:
        self._model, self.divergence, self._beta = model, divergence, divergence.beta
        self.has_model = model.has_density
        self.unit = divergence.unit(Law(model, torch.tensor(near[None])), sample)
        self._losses = RowLosses(model, divergence, sample, self.unit)
        self._scales = scales = self._losses.scales(near)
        axes, is_log = scales.axes.copy(), Coordinates.positive(space)
        cell = space.cells[0]
        axes[is_log, is_log] = (scales.lengths[is_log] / near[is_log]).clip(max=1)
        axes[cell.is_weight, cell.is_weight] = 1
        super().__init__(sample, Coordinates(space, axes, is_log))
        bounds = np.array([self.coordinates.bounds(cell) for cell in space.cells])
        self._limits = bounds[:, 0].min(axis=0), bounds[:, 1].max(axis=0)
        self.may_collapse = bool(self._beta)
        self.interior = model.completed(model.starts(sample, generator(0))[:1], sample)[0]
        self._steps = np.array([scales.step, scales.step])
        self.roughness = self._losses.roughness(near)
        self.has_local_test = self.has_model and self.roughness == Roughness.SMOOTH
        self._log_unit = model.loss_unit(near, sample)
        if self.roughness > Roughness.SMOOTH:
            self._steps = np.array(_ROUGH_STEPS) / sample.size**0.5

    def on(self, sample: Sample) -> Self:
        loss = copy.copy(self)
        RowLoss.__init__(loss, sample, self.coordinates)
        return loss

    def _on(self, sample: Sample) -> RowFunction:
        losses = self._losses.on(torch.from_numpy(sample.rows))
        coordinates = self.coordinates
        return within(lambda x: losses(coordinates.theta(x)), *self._limits)

    def values(self, x: Array) -> Array:
        return self._on(self.sample)(x)

    def _sums(self, x: Array) -> Array:
        chunks = np.array_split(x, 1 + len(x) * len(self.counts) // _NUMBERS)
        sums = [self.values(chunk) @ self.counts for chunk in chunks if len(chunk)]
        return np.concatenate(sums)[:, None]

    def _extrapolated(self, derivative: Callable[[float], Array], step: float) -> Array:
        """Richardson's rule. A straight step soon leaves a narrow valley that curves, and the
        fourth power of its length would swamp the valley's own curvature."""
        if self.roughness > Roughness.SMOOTH:
            return derivative(step)
        return (4 * derivative(step) - derivative(2 * step)) / 3

    def _gradients(self, function: RowFunction, x: Array) -> Array:
        """(B, P, ·). It is 0 along a parameter that has no room to move."""

        def over(step: float) -> Array:
            return np.nan_to_num(differences(function, x, step * self.coordinates.axes.T)) / step

        return self.coordinates.tangent @ self._extrapolated(over, self._steps[0])

    def _hessians(self, function: RowFunction, x: Array) -> Array:
        """(B, ·, P, P), from second differences along each axis and each pair's sum. Near a bound
        they are taken a little way inside."""
        coordinates, width = self.coordinates, x.shape[1]
        lower, upper = self._limits
        axes = coordinates.axes.T * (lower < upper)
        room = 2 * self._steps[1] * abs(axes).max(axis=0)
        x = x.clip(lower + room, np.maximum(upper - room, lower + room))
        first, second = np.triu_indices(width, 1)
        ways = np.vstack([axes, axes[first] + axes[second]])
        centre = function(x)[:, None]
        if is_rough := self.roughness > Roughness.SMOOTH:
            ways = np.vstack([ways, axes[first] - axes[second]])

        def over(step: float) -> Array:
            points = x[:, None] + step * np.array([ways, -ways])[:, None]
            ahead, behind = function(points.reshape(-1, width)).reshape(*points.shape[:3], -1)
            return (ahead + behind - 2 * centre) / step**2

        with np.errstate(all="ignore"):
            bends = np.moveaxis(self._extrapolated(over, self._steps[1]), 1, 2)
            alone, added, subtracted = np.split(bends, [width, width + len(first)], axis=2)
            diagonal_terms = (
                (added + subtracted) / 2 if is_rough else alone[..., first] + alone[..., second]
            )
            hessians = alone[..., None] * np.eye(width)
            mixed = (added - diagonal_terms) / 2
            hessians[..., first, second] = hessians[..., second, first] = mixed
            hessians = np.nan_to_num(hessians, posinf=0, neginf=0)
            return coordinates.tangent @ hessians @ coordinates.tangent

    def totals(self, x: Array) -> tuple[Array, Array]:
        return self._sums(x)[:, 0], self._gradients(self._sums, x)[..., 0]

    def hessians(self, x: Array) -> Array:
        return self._hessians(self._sums, x)[:, 0]

    def row_gradients(self, x: Array) -> Array:
        return self._gradients(self.values, x[None])[0].T

    def row_hessians(self, x: Array, rows: Array | slice) -> Array:
        subsample = Sample(self.sample.rows[rows], self.sample.counts[rows])
        return self._hessians(self._on(subsample), x[None])[0]

    def derivatives(self, x: Array) -> Derivatives:
        return ByRow(self.row_gradients(x), lambda rows: self.row_hessians(x, rows))

    def moments(self, parts: list[Part]) -> GradientMoments:
        known = self._model, self._beta, self.sample, parts, self._scales.axes
        return MomentsByRow(self._scores, *known)

    def _scores(self, theta: Tensor, x: Tensor, axes: Tensor) -> Scores:
        """Where the loss jumps, gradients would show only which row lies nearest, and are 0."""
        step, beta = self._scales.step, self._beta
        steps = step * axes.numpy().T
        losses = replace(self._losses, unit=self._log_unit * (1 + beta) * step).on(x)
        gradients = np.nan_to_num(differences(losses, theta.numpy(), steps))
        moments = self._model.moments_by_row(theta.numpy(), x, beta, steps)
        gradients *= self.roughness < Roughness.JUMPS
        return Scores(torch.from_numpy(gradients).mT, moments and moments.over(step))

    def dispersion(self, x: Array, steps: Array) -> Array:
        model, coordinates = self._model, self.coordinates
        rows = torch.from_numpy(self.sample.rows)
        theta = coordinates.theta(x)
        if not self._beta:
            if not model.may_be_overdispersed:
                return np.full(len(x), float(self.has_model))
            residuals = np.nan_to_num(model.on_rows(model.residuals, rows)(theta)).clip(-1e99, 1e99)
            return np.maximum(residuals**2 @ self.sample.weights, 1)
        ways = steps / np.linalg.norm(steps, axis=1, keepdims=True) * self._steps[0]
        ways = ways @ coordinates.moves.T * np.where(coordinates.is_log, theta, 1)
        ratios = []
        for point, way in zip(theta, np.nan_to_num(ways), strict=True):
            moments = model.moments_by_row(point[None], rows, self._beta, way[None])
            assert moments is not None
            variance, curvature = (m.numpy().ravel() for m in (moments.variance, moments.second))
            ratios.append(variance @ self.counts / (curvature @ self.counts))
        return (1 + self._beta) * np.array(ratios) / self.unit
