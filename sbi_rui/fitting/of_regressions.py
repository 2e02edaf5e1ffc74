"""A regression's loss. A row's derivatives are taken in its few predictors, and the design
matrices carry them to θ. So a gradient costs one matrix product, however many the coefficients."""

import copy
import itertools
from functools import cache
from typing import Self

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.divergences.base import RowWise
from sbi_rui.fitting.base import DIFFERENCE, Derivatives, DesignEffects, RowLoss, tiles
from sbi_rui.fitting.coordinates import Coordinates
from sbi_rui.fitting.correlation import Correlation, DesignEffect
from sbi_rui.fitting.in_predictors import InPredictors, Pairs
from sbi_rui.fitting.moments import GradientMoments, Part
from sbi_rui.fitting.regression_moments import RegressionMoments
from sbi_rui.models import Law, Sample
from sbi_rui.models.regression.base import Regression
from sbi_rui.spaces import Space

__all__ = ["RegressionLoss"]

_EVERY_ROW = 1e-100  # a move that lets a row count, though a step leaves it as it is


class RegressionLoss(RowLoss):
    """Each predictor has a block of θ. A positive one, such as an sd, is taken in logs."""

    def __init__(
        self, model: Regression, divergence: RowWise, sample: Sample, space: Space, near: Array
    ) -> None:
        self._model, self.divergence, self._beta = model, divergence, divergence.beta
        self.has_local_test = model.has_local_test
        self.unit = divergence.unit(Law(model, torch.tensor(near[None])), sample)
        self.has_one_minimum = model.has_one_minimum and not self._beta
        self.interior = None if model.has_one_minimum else model.guess_for(sample)
        self._blocks = model.predictors.blocks
        self._in_logs = [predictor.is_positive for predictor in model.predictors.members]
        axes, is_log = model.axes(sample), np.zeros(len(near), bool)
        for block in itertools.compress(self._blocks, self._in_logs):
            axes[block, block], is_log[block] = 1, True
        super().__init__(sample, Coordinates(space, axes, is_log))
        self._take(sample)

    def _take(self, sample: Sample) -> None:
        self._x, self._counts = torch.from_numpy(sample.rows), torch.from_numpy(self.counts)
        self._y = self._x[:, -1].contiguous()
        axes = self.coordinates.axes
        designs = [predictor.design(sample.rows) for predictor in self._model.predictors.members]
        pairs = zip(designs, self._blocks, strict=True)
        self._designs = [torch.from_numpy(design @ axes[block, block]) for design, block in pairs]
        self._nudges = [
            DIFFERENCE * (float(design[:1000].square().mean().sqrt().nan_to_num()) or 1.0)
            for design in self._designs
        ]

    def on(self, sample: Sample) -> Self:
        loss = copy.copy(self)
        RowLoss.__init__(loss, sample, self.coordinates)
        loss._take(sample)  # noqa: SLF001
        return loss

    def _at(self, x: Array, rows: slice) -> list[Tensor]:
        return self._model.predictors.at(torch.from_numpy(self.coordinates.theta(x)), self._x[rows])

    def _rows(self, at: list[Tensor], rows: slice) -> InPredictors:
        return InPredictors(self._model, self._beta, at, self._x[rows], self._y[rows])

    def _values(self, at: list[Tensor], rows: slice) -> Tensor:
        by_row = self._rows(at, rows)
        losses = self.divergence.losses_from(by_row.log_density(), by_row.power_integral)
        return losses.div_(self.unit) if self._beta else losses

    def _gradients(self, at: list[Tensor], rows: slice) -> list[Tensor]:
        """Of each row's loss in each predictor, (B, n)."""
        gradients = self._rows(at, rows).gradients()
        if self._beta:
            gradients = [gradient.mul_((1 + self._beta) / self.unit) for gradient in gradients]
        return [
            gradient * at[k] if self._in_logs[k] else gradient
            for k, gradient in enumerate(gradients)
        ]

    def _curvatures(self, at: list[Tensor], rows: slice) -> tuple[list[Tensor], list[list[Tensor]]]:
        """Those gradients, and the derivative of each in each predictor."""
        gradients = self._gradients(at, rows)
        curvatures = []
        for k, nudge in enumerate(self._nudges):
            moved = list(at)
            if self._in_logs[k]:
                moved[k], size = at[k] * np.exp(nudge), at[k].new_tensor(nudge)
            else:
                moved[k] = at[k] + (1e-12 * at[k].abs()).clamp_(min=nudge)
                size = moved[k] - at[k]
            pairs = zip(self._gradients(moved, rows), gradients, strict=True)
            curvatures.append([after.sub_(before).div_(size) for after, before in pairs])
        return gradients, curvatures

    def values(self, x: Array) -> Array:
        losses = np.empty((len(x), len(self._x)))
        for points, rows in tiles(*losses.shape):
            losses[points, rows] = self._values(self._at(x[points], rows), rows).numpy()
        return losses

    def totals(self, x: Array) -> tuple[Array, Array]:
        value, gradient = np.zeros(len(x)), np.zeros(x.shape)
        for points, rows in tiles(len(x), len(self._x)):
            at, counts = self._at(x[points], rows), self._counts[rows]
            value[points] += (self._values(at, rows) @ counts).numpy()
            for block, design, by_row in zip(
                self._blocks, self._designs, self._gradients(at, rows), strict=True
            ):
                gradient[points, block] += (by_row.mul_(counts) @ design[rows]).numpy()
        return value, gradient @ self.coordinates.tangent

    def hessians(self, x: Array) -> Array:
        hessians = np.zeros((*x.shape, x.shape[1]))
        blocks = list(enumerate(self._blocks))
        for points, rows in tiles(len(x), len(self._x), (x.shape[1] + 3) // 4):
            curvatures = self._curvatures(self._at(x[points], rows), rows)[1]
            for (j, block_j), (k, block_k) in itertools.product(blocks, blocks):
                by_row = curvatures[j][k] * self._counts[rows]
                weighted = by_row[..., None] * self._designs[k][rows]
                hessians[points, block_j, block_k] += (self._designs[j][rows].T @ weighted).numpy()
        return _within(self.coordinates, (hessians + hessians.mT) / 2)

    def derivatives(self, x: Array) -> Derivatives:
        all_rows = slice(None)
        gradients, curvatures = self._curvatures(self._at(x[None], all_rows), all_rows)
        by_row = np.array([[curvature[0].numpy() for curvature in row] for row in curvatures])
        designs = [design.numpy() for design in self._designs]
        by_block = [
            gradient[0, :, None].numpy() * design
            for gradient, design in zip(gradients, designs, strict=True)
        ]
        in_theta = by_block[0] if len(by_block) == 1 else np.hstack(by_block)
        symmetric = (by_row + by_row.swapaxes(0, 1)) / 2
        return _ThroughDesigns(in_theta, symmetric, designs, self._blocks, self.coordinates)

    def moments(self, parts: list[Part]) -> GradientMoments:
        return RegressionMoments(self._model, self._beta, self.sample, parts)

    def design_effects(self, x: Array) -> DesignEffects:
        """By the predictor that a step moves most."""
        rows = self._rows(at := self._at(x[None], slice(None)), slice(None))
        moments = rows.moments()
        gradients, variances = rows.gradients(moments), rows.covariances(moments)
        sds = np.ones((len(at), len(self.counts)))
        if self.has_local_test:
            sds *= np.array(
                [
                    variances[k, k].expand(1, len(sds.T))[0].clamp(min=0).sqrt()
                    for k in range(len(at))
                ]
            )

        @cache
        def correlation(k: int) -> Correlation:
            design = self._designs[k].numpy() * sds[k, :, None]
            return Correlation(self.sample, gradients[k][0].numpy() / sds[k], design)

        def effect(step: Array, pulls: Array) -> DesignEffect:
            influences = sds * torch.cat(self._ways(at, step[None], slice(None))).numpy()
            k = int(np.nan_to_num(influences**2 @ self.counts).argmax())
            return correlation(k).effect_on(influences[k])

        return effect

    def dispersion(self, x: Array, steps: Array) -> Array:
        """Under `kl` it is 1, or the Pearson dispersion of counts if that is larger."""
        if not self._beta and not self._model.may_be_overdispersed:
            return np.ones(len(x))
        numerator, denominator = np.zeros((2, len(x)))
        for points, rows in tiles(len(x), len(self._x)):
            at, counts = self._at(x[points], rows), self._counts[rows]
            ways = self._ways(at, steps[points], rows)
            ratio = (self._of_the_model if self._beta else self._pearson)(at, ways, rows)
            numerator[points] += (ratio[0].nan_to_num_(0) @ counts).numpy()
            denominator[points] += (ratio[1] @ counts).numpy()
        return numerator / denominator if self._beta else np.maximum(numerator / denominator, 1)

    def _ways(self, at: list[Tensor], steps: Array, rows: slice) -> list[Tensor]:
        """How far each step moves each row's predictors."""
        steps = steps @ self.coordinates.tangent
        return [
            torch.from_numpy(steps[:, block]) @ design[rows].T * (at[k] if self._in_logs[k] else 1)
            for k, (block, design) in enumerate(zip(self._blocks, self._designs, strict=True))
        ]

    def _pearson(self, at: list[Tensor], ways: list[Tensor], rows: slice) -> tuple[Tensor, Tensor]:
        """Each row's squared gradient over its variance, along the step's linear predictors.

        A part that is a yes or a no cannot be overdispersed, and counts by its variance.
        """
        count = len(self._model.predictors.linear)
        ways = [way + _EVERY_ROW for way in ways[:count]] if count > 1 else [torch.ones(())]
        by_row = self._rows(at, rows)
        gradients, moments = by_row.gradients(), by_row.moments().second
        variance = _quadratic(moments, ways)
        binary = self._model.binary_predictors
        by_predictor = enumerate(zip(ways, gradients, strict=False))
        slopes = [way * gradient for k, (way, gradient) in by_predictor if k not in binary]
        square = torch.stack(slopes).sum(dim=0).square_()
        if binary:
            square += _quadratic(moments, [way * (k in binary) for k, way in enumerate(ways)])
        return square.div_(variance), torch.ones_like(square)

    def _of_the_model(
        self, at: list[Tensor], ways: list[Tensor], rows: slice
    ) -> tuple[Tensor, Tensor]:
        """Each row's variance and curvature along the steps, under P_θ."""
        moments = (by_row := self._rows(at, rows)).moments()
        variance = _quadratic(by_row.covariances(moments), ways)
        return variance * ((1 + self._beta) / self.unit), _quadratic(moments.second, ways)


def _quadratic(products: Pairs, ways: list[Tensor]) -> Tensor:
    pairs = [(j, k) for j, k in products if k < len(ways)]
    terms = [(2 - (j == k)) * ways[j] * ways[k] * products[j, k] for j, k in pairs]
    return torch.stack(terms).sum(dim=0)


def _within(coordinates: Coordinates, matrices: Array) -> Array:
    """Among the steps that keep the sum of any weights."""
    tangent = coordinates.tangent
    return tangent @ matrices @ tangent if coordinates.simplices else matrices


class _ThroughDesigns(Derivatives):
    """H_i = Σ h_jk z_j z_kᵀ, for a row's `curvatures` h and its rows z of the `designs`."""

    def __init__(
        self,
        gradients: Array,
        curvatures: Array,
        designs: list[Array],
        blocks: list[slice],
        coordinates: Coordinates,
    ) -> None:
        self._coordinates, self._curvatures = coordinates, curvatures
        self._designs = list(zip(blocks, designs, strict=True))
        numbered = list(enumerate(self._designs))
        self.gradients = gradients @ coordinates.tangent if coordinates.simplices else gradients
        self._terms = [
            (curvatures[j, k], first, second)
            for (j, first), (k, second) in itertools.product(numbered, numbered)
        ]

    def hessians(self, rows: Array | slice) -> Array:
        count, width = self.gradients[rows].shape
        hessians = np.empty((count, width, width))
        for h, (top, left), (side, right) in self._terms:
            hessians[:, top, side] = (h[rows, None] * left[rows])[:, :, None] * right[rows][:, None]
        return _within(self._coordinates, hessians)

    def squares(self, steps: Array, weights: Array) -> Array:
        steps = self._coordinates.tangent @ steps
        along = np.array([design @ steps[block] for block, design in self._designs])  # (K, n, d)
        products = np.einsum("jnd,knd->njk", along, along)
        curvatures = np.moveaxis(self._curvatures, 2, 0)
        middle = curvatures @ products @ curvatures * weights[:, None, None]
        right = np.einsum("njk,knd->jnd", middle, along)
        return along.reshape(-1, steps.shape[1]).T @ right.reshape(-1, steps.shape[1])

    def traces(self, matrix: Array) -> Array:
        matrix = _within(self._coordinates, matrix)
        traces = np.zeros(len(self.gradients))
        for h, (top, left), (side, right) in self._terms:
            traces += h * np.einsum("ij,ij->i", left @ matrix[top, side], right)
        return traces
