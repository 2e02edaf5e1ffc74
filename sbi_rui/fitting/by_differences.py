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
from sbi_rui.fitting.base import ByRow, Derivatives, DesignEffects, RowLoss
from sbi_rui.fitting.coordinates import Coordinates
from sbi_rui.fitting.correlation import Correlation, DesignEffect
from sbi_rui.fitting.moments import GradientMoments, MomentsByRow, Part, Scores
from sbi_rui.models import Law, Sample
from sbi_rui.models.nonlinear.base import SUBSAMPLE, NonlinearModel
from sbi_rui.models.nonlinear.differences import RowFunction, differences, within
from sbi_rui.models.nonlinear.roughness import Roughness, jumping, roughness_at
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

    def scales(self, theta: Array, held: Array | bool = False) -> Scales:
        """The axes of the `held` parameters move them alone."""
        parameters = self.model.parameters
        limits = np.array(parameters.space.limits)
        known = (
            self.sample.counts,
            parameters.sizes,
            np.where(held, limits.clip(-1e300, 1e300), limits),
        )
        measure = partial(scales_at, self, theta, *known)
        return self.sample.remembered(self._key(f"scales {held}", theta), measure)

    def roughness(self, theta: Array, held: Array | bool = False) -> Roughness:
        """Along the parameters that are not `held`."""

        def measure() -> Roughness:
            losses, lengths, counts = self._on_a_subsample(theta)
            return roughness_at(
                losses,
                theta,
                np.diag(lengths)[np.broadcast_to(~np.array(held), theta.shape)],
                counts,
            )

        return self.sample.remembered(self._key(f"roughness {held}", theta), measure)

    def jumps(self, theta: Array) -> Array:
        if self.roughness(theta) < Roughness.JUMPS:
            return np.zeros(len(theta), bool)
        losses, lengths, counts = self._on_a_subsample(theta)
        return jumping(losses, theta, lengths, counts)

    def _on_a_subsample(self, theta: Array) -> tuple[RowFunction, Array, Array]:
        """The losses there, each parameter's standard error, and the rows' counts."""
        subsample = self.sample.thinned(2 * SUBSAMPLE, generator(0))
        lengths = self.scales(theta).lengths / subsample.size**0.5
        return replace(self, sample=subsample), lengths, subsample.counts


class LossByDifferences(RowLoss):
    """`near` is a good θ, at which the loss's unit, its axes and its roughness are measured.

    No derivative is taken along a parameter in which it jumps, so a descent leaves that alone.
    """

    may_jump = True

    def __init__(
        self, model: NonlinearModel, divergence: RowWise, sample: Sample, space: Space, near: Array
    ) -> None:
        self._model, self.divergence, self._beta = model, divergence, divergence.beta
        self.has_model = model.has_density
        self.unit = divergence.unit(Law(model, torch.tensor(near[None])), sample)
        self._losses = RowLosses(model, divergence, sample, self.unit)
        self._scales, self._jumps = self._losses.scales(near), self._losses.jumps(near)
        held = self._jumps if self._jumps.any() else False
        scales = self._losses.scales(near, held)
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
        self._has_kinks = self._losses.roughness(near, held) > Roughness.SMOOTH
        if self._has_kinks:
            self._steps = np.array(_ROUGH_STEPS) / sample.size**0.5

    def on(self, sample: Sample) -> Self:
        loss = copy.copy(self)
        RowLoss.__init__(loss, sample, self.coordinates)
        return loss

    @property
    def jumps(self) -> Array:
        return self._jumps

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
        if self._has_kinks:
            return derivative(step)
        return (4 * derivative(step) - derivative(2 * step)) / 3

    def _gradients(self, function: RowFunction, x: Array) -> Array:
        """(B, P, ·). It is 0 along a parameter that has no room to move."""

        def over(step: float) -> Array:
            steps = step * self.coordinates.axes.T * ~self._jumps
            return np.nan_to_num(differences(function, x, steps)) / step

        return self.coordinates.tangent @ self._extrapolated(over, self._steps[0])

    def _hessians(self, function: RowFunction, x: Array) -> Array:
        """(B, ·, P, P), from second differences along each axis and each pair's sum. Near a bound
        they are taken a little way inside."""
        coordinates, width = self.coordinates, x.shape[1]
        lower, upper = self._limits
        axes = coordinates.axes.T * ((lower < upper) & ~self._jumps)
        room = 2 * self._steps[1] * abs(axes).max(axis=0)
        x = x.clip(lower + room, np.maximum(upper - room, lower + room))
        first, second = np.triu_indices(width, 1)
        ways = np.vstack([axes, axes[first] + axes[second]])
        centre = function(x)[:, None]
        if is_rough := self._has_kinks:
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

    def design_effects(self, x: Array) -> DesignEffects:
        """By the mean response, for a step that moves it."""
        model, otherwise = self._model, super().design_effects(x)
        if not self.has_model:
            return otherwise
        rows, theta = torch.from_numpy(self.sample.rows), self.coordinates.theta(x[None])
        means, scores = (
            model.on_rows(model.response_mean, rows),
            model.on_rows(model.residuals, rows)(theta)[0],
        )
        sds = np.nan_to_num(
            (self.sample.rows[:, -1] - means(theta)[0]) / scores, posinf=0, neginf=0
        )
        in_x = within(lambda points: means(self.coordinates.theta(points)), *self._limits)
        design = (
            self._gradients(in_x, x[None])[0].T / np.where(sds > 0, sds, np.median(sds))[:, None]
        )
        correlation, hessian = Correlation(self.sample, scores, design), self.hessians(x[None])[0]

        def effect(step: Array, pulls: Array) -> DesignEffect:
            influences = np.nan_to_num(design @ step, posinf=0, neginf=0)
            moves_the_mean = influences**2 @ self.counts > 0.1 * step @ hessian @ step
            return correlation.effect_on(influences) if moves_the_mean else otherwise(step, pulls)

        return effect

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
