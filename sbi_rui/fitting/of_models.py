"""The loss of a model of whole rows, whose gradients come from the model.

A row's loss is −log p under `kl`. Otherwise it is ∫p^(1+β) − (1 + 1/β) p^β, whose gradient is
(1 + β)(∫p^(1+β) s − p^β s) for s = ∇log p.
"""

import copy
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.core.seeds import generator
from sbi_rui.divergences.base import RowWise
from sbi_rui.fitting.base import DIFFERENCE, ByRow, Derivatives, RowLoss, tiles
from sbi_rui.fitting.coordinates import Coordinates
from sbi_rui.fitting.moments import GradientMoments, MomentsByRow, Part, Scores
from sbi_rui.models import Law, Sample
from sbi_rui.models.nonlinear.differences import within
from sbi_rui.models.nonlinear.roughness import jumping
from sbi_rui.models.smooth import SmoothModel
from sbi_rui.spaces import Space

__all__ = ["ModelLoss"]

_SUBSAMPLE = 2000  # rows that are enough to show a jump
_FINEST = 1e-9  # of a model's own axis: the least to which a steep loss shortens it


class ModelLoss(RowLoss):
    """`near` is a good θ, at which the loss's unit and the lengths of the axes are set."""

    def __init__(
        self, model: SmoothModel, divergence: RowWise, sample: Sample, space: Space, near: Array
    ) -> None:
        self._model, self.divergence, self._beta = model, divergence, divergence.beta
        self._x = torch.from_numpy(sample.rows)
        self._eye = torch.eye(len(near), dtype=torch.float64)
        self.unit = divergence.unit(Law(model, torch.tensor(near[None])), sample)
        self.has_one_minimum = model.has_one_minimum and not self._beta
        self.may_jump, self._near = model.is_users_code, near
        is_log = Coordinates.positive(space)
        lengths = np.where(is_log, 1, np.linalg.norm(model.axes(sample), axis=1))
        super().__init__(sample, Coordinates(space, np.diag(lengths), is_log))
        gradients = np.nan_to_num(self.derivatives(self.coordinates.of(near)).gradients).clip(
            -1e99, 1e99
        )
        steepness = np.sqrt(sample.weights @ gradients**2).clip(1, 1 / _FINEST)
        lengths = np.where(space.cells[0].is_weight, 1, lengths / steepness)
        self.coordinates = Coordinates(space, np.diag(lengths), is_log)

    def on(self, sample: Sample) -> Self:
        loss = copy.copy(self)
        RowLoss.__init__(loss, sample, self.coordinates)
        loss._x = torch.from_numpy(sample.rows)  # noqa: SLF001
        return loss

    @cached_property
    def jumps(self) -> Array:
        if not self.may_jump:
            return super().jumps
        coordinates, cell = self.coordinates, self.coordinates.space.cells[0]
        subsample = self.on(self.sample.thinned(_SUBSAMPLE, generator(0)))
        losses = within(subsample.values, *coordinates.of(np.array(coordinates.space.limits)))
        lengths = np.where(cell.is_weight, 0, coordinates.units) / subsample.sample.size**0.5
        return jumping(losses, coordinates.of(self._near), lengths, subsample.counts)

    def _theta(self, x: Array) -> Tensor:
        theta = torch.from_numpy(self.coordinates.theta(x))
        return self._model.spikes.resolvable(theta) if self._beta else theta

    def _along_axes(self, x: Array) -> Array:
        """(B, P, P): how θ moves with a step."""
        coordinates = self.coordinates
        return np.where(coordinates.is_log, coordinates.theta(x), 1)[:, :, None] * coordinates.moves

    def _tiles(self, points: int, numbers: int) -> list[tuple[slice, slice]]:
        return list(tiles(points, len(self._x), numbers))

    def values(self, x: Array) -> Array:
        theta = self._theta(x)
        losses = np.empty((len(x), len(self._x)))
        with torch.no_grad():
            for points, rows in self._tiles(len(x), self._model.work.width):
                law = Law(self._model, theta[points])
                losses[points, rows] = self.divergence.row_losses(law, self._x[rows]).numpy()
        return losses / self.unit

    def _scores(self, theta: Tensor, x: Tensor, axes: Tensor, with_moments: bool = True) -> Scores:
        model, beta = self._model, self._beta
        gradients = model.gradients(theta, x, beta, axes).neg_()
        if not (beta or with_moments):
            return Scores(gradients, None)
        moments = model.moments(theta, beta, axes)
        if beta and with_moments and moments.doubled is None:
            moments = moments._replace(doubled=model.moments(theta, 2 * beta, axes).second)
        return Scores(gradients.add_(moments.first[:, None]) if beta else gradients, moments)

    def moments(self, parts: list[Part]) -> GradientMoments:
        model, sample = self._model, self.sample
        return MomentsByRow(self._scores, model, self._beta, sample, parts, model.axes(sample))

    def _in_theta(self, theta: Tensor, rows: Array | slice) -> Tensor:
        """Each row's gradient in θ, (B, n, P)."""
        with torch.no_grad():
            gradients = self._scores(theta, self._x[rows], self._eye, with_moments=False).gradients
        return gradients.mul_((1 + self._beta) / self.unit)

    def _gradients(self, x: Array) -> Array:
        theta = self._theta(x)
        counts = torch.from_numpy(self.counts)
        gradients = np.zeros(x.shape)
        for points, rows in self._tiles(len(x), (x.shape[1] + 3) // 4):
            gradients[points] += (counts[rows] @ self._in_theta(theta[points], rows)).numpy()
        return (gradients[:, None] @ self._along_axes(x))[:, 0]

    def totals(self, x: Array) -> tuple[Array, Array]:
        return self.values(x) @ self.counts, self._gradients(x)

    def nudged(self, x: Array) -> tuple[Array, Array]:
        """Each point, and then that point moved along each axis, (B, 1 + P, P); and how far.

        A move goes inward from a bound, and a weight takes its gain from all the others.
        """
        coordinates = self.coordinates
        sizes = np.maximum(DIFFERENCE * coordinates.units, 1e-12 * abs(x))
        highest = coordinates.of(coordinates.space.limits[1])
        sizes = np.where(
            (x + sizes > highest) & ~coordinates.space.cells[0].is_weight, -sizes, sizes
        )
        ways = np.tile(np.eye(x.shape[1]), (len(x), 1, 1))
        for block in coordinates.simplices:
            ways[:, block, block] -= x[:, None, block]
        sizes = (x + sizes) - x
        moved = x[:, None] + sizes[:, :, None] * ways
        return np.concatenate([x[:, None], moved], axis=1), sizes / coordinates.units

    def from_differences(self, gradients: Array, sizes: Array) -> Array:
        """Hessians from the gradients at `nudged` points, (…, 1 + P, P)."""
        hessians = self.coordinates.tangent @ (
            (gradients[..., 1:, :] - gradients[..., :1, :]) / sizes[..., None]
        )
        return (hessians + hessians.mT) / 2

    def hessians(self, x: Array) -> Array:
        points, sizes = self.nudged(x)
        gradients = self._gradients(points.reshape(-1, x.shape[1])).reshape(points.shape)
        return self.from_differences(gradients, sizes)

    def row_gradients(self, x: Array, rows: Array | slice) -> Array:
        """(B, rows, P)."""
        return self._in_theta(self._theta(x), rows).numpy() @ self._along_axes(x)

    def derivatives(self, x: Array) -> Derivatives:
        points, sizes = (batch[0] for batch in self.nudged(x[None]))

        def hessians(rows: Array | slice) -> Array:
            return self.from_differences(self.row_gradients(points, rows).swapaxes(0, 1), sizes)

        return ByRow(self.row_gradients(x[None], slice(None))[0], hessians)

    def dispersion(self, x: Array, steps: Array) -> Array:
        if not self._beta:
            return np.ones(len(x))
        theta = self._theta(x)
        ways = (self._along_axes(x) @ steps[..., None])[..., 0]
        with torch.no_grad():
            moments = self._scores(theta, self._x[:1], self._eye).moments
        assert moments is not None
        variance, curvature = (
            np.einsum("bi,bij,bj->b", ways, m, ways) for m in (moments.variance, moments.second)
        )
        return (1 + self._beta) * variance / curvature / self.unit
