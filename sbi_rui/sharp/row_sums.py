"""The same sums for a user's own function, whose gradients and moments come row by row."""

import torch
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.models import Sample
from sbi_rui.models.groups import summed
from sbi_rui.models.nonlinear.base import NonlinearModel
from sbi_rui.models.nonlinear.roughness import Roughness
from sbi_rui.sharp.sums import GradientMoments, Part

__all__ = ["MomentsByRow"]

_NUMBERS = 2**19  # of the rows' own matrices, that are held at once


class MomentsByRow(GradientMoments):
    """Without a model, V̂ stands in for V. It then only shapes the first θ of a search."""

    _model: NonlinearModel

    def __init__(
        self,
        model: NonlinearModel,
        beta: float,
        sample: Sample,
        parts: list[Part],
        fit: Array,
        unit: float,
    ) -> None:
        scales = model.scales_near(fit, sample, beta, unit)
        super().__init__(model, beta, sample, parts, scales.axes)
        self._x = torch.cat([part.x for part in parts])
        self._step = scales.step
        self._steps = self._step * self.axes.numpy().T
        self._shares = torch.block_diag(*(part.weights[None] for part in parts))
        self._is_even = model.roughness(fit, sample, beta, unit) < Roughness.JUMPS
        self._unit = model.loss_unit(fit, sample)
        self.numbers = len(self._x) * len(self.axes) * (2 + model.moment_nodes)
        self.chunk = max(1, _NUMBERS // (len(self._x) * len(self.axes) ** 2))

    def _by_row(self, theta: Tensor) -> Tensor:
        """(B, n, P)."""
        changes = self._model.loss_gradients(theta.numpy(), self._x, self._beta, self._steps)
        return torch.from_numpy(changes / (self._step * self._unit * (1 + self._beta))).mT

    def _by_unit(self, gradients: Tensor) -> list[tuple[Tensor, Tensor]]:
        """For each part, its rows' or groups' gradients, and each one's share of N."""
        sizes = [len(part.x) for part in self._parts]
        by_part = []
        for part, by_row in zip(self._parts, gradients.split(sizes, dim=1), strict=True):
            if part.groups is None:
                by_part.append((by_row, part.weights))
            else:
                sums = summed(part.groups.matrix, by_row.transpose(0, 1)).transpose(0, 1)
                by_part.append((sums, sums.new_full((sums.shape[1],), 1 / self._n)))
        return by_part

    def gradients(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Where the loss jumps they show only which row lies nearest to the fit, and are 0."""
        gradients, shares = zip(*self._by_unit(self._by_row(theta) * self._is_even), strict=True)
        return torch.cat(gradients, dim=1)[0], self._n * torch.cat(shares)

    def _total(self, by_row: Tensor) -> Tensor:
        """(B, n, …) to (parts, B, …)."""
        totals = self._shares @ by_row.reshape(*by_row.shape[:2], -1)
        return totals.transpose(0, 1).reshape(len(self._shares), len(by_row), *by_row.shape[2:])

    def _undivided(self, theta: Tensor, with_metric: bool) -> tuple[Tensor, ...]:
        gradients = self._by_row(theta)
        observed = torch.stack(
            [(by_unit.mT * shares) @ by_unit for by_unit, shares in self._by_unit(gradients)]
        )
        moments = self._model.moments_by_row(theta.numpy(), self._x, self._beta, self._steps)
        if moments is None:
            mass = self.weights[:, None].expand(-1, len(theta))
            return mass, self._total(gradients), observed, observed, observed
        expected = metric = self._total(moments.second) / self._step**2
        if self._beta:
            assert moments.doubled is not None
            centred = moments.doubled - moments.first[..., None] * moments.first[..., None, :]
            expected = self._total(centred) / self._step**2
        return self._total(moments.mass), self._total(gradients), observed, expected, metric
