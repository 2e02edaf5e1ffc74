"""Mixtures of Geometric distributions."""

from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError
from sbi_rui.models.family import LOWEST_EXPONENT, Family
from sbi_rui.models.sample import Sample, refuse_rows
from sbi_rui.models.univariate import doublings
from sbi_rui.spaces import ABOVE_ZERO

__all__ = ["GeometricMixture"]


class GeometricMixture(Family):
    """p(x) = Σ_k w_k λ_k (1 − λ_k)^(x − start), with θ = (`weight_1…K`, `prob_1…K`).

    `start=1` suits species counts, where a species seen zero times is not in the table.
    """

    discrete = True
    domains: ClassVar = {"prob": (ABOVE_ZERO, 1.0)}

    def __init__(self, components: int = 2, start: int = 0, prob: Any = None) -> None:
        if start not in (0, 1):
            raise InputError(f"start must be 0 or 1, not {start!r}.")
        self.start = int(start)
        given = {"prob": (0, 1) if prob is None else prob}
        super().__init__(components, given, start=self.start, prob=prob)

    def read(self, data: Any) -> Array:
        rows = super().read(data)
        refuse_rows(
            rows < self.start,
            rows,
            "is zero, but with start=1 counts begin at 1. Use start=0, or leave out the zeros "
            "(data.drop_zeros=true in the command).",
        )
        return rows

    def windows(self, sample: Sample) -> dict[str, tuple[float, float]]:
        return {"prob": (1e-3 / (sample.rows[-1] + 1), 1.0)}

    def part_log_density(self, x: Tensor, log_weight: Tensor, *parameters: Tensor) -> Tensor:
        (prob,) = parameters
        failures = x - self.start
        logs = torch.addcmul(log_weight + prob.log(), torch.log1p(-prob), failures)
        if prob.amax() == 1:  # 0 × −∞ at the first value
            logs = torch.where(failures == 0, log_weight + prob.log(), logs)
        return logs.masked_fill_(failures < 0, -torch.inf) if failures.amin() < 0 else logs

    def density(self, theta: Tensor, x: Tensor) -> Tensor:
        """A tally is short, so many θ are laid along memory instead, where loops are fast."""
        if len(theta) < 2 * x.shape[-1] or x.amin() < self.start:
            return super().density(theta, x)
        failures = x.reshape(-1, x.shape[-1]).T.contiguous() - self.start  # (n, B or 1)
        weight, prob = self._by_component(theta)
        slopes = (-prob).log1p_().clamp_(min=LOWEST_EXPONENT)
        underflows = slopes.amin() * failures.amax() < LOWEST_EXPONENT + 10
        total, power = theta.new_empty(2, len(failures), len(theta))
        for k, (slope, first) in enumerate(zip(slopes, weight * prob, strict=True)):
            torch.mul(failures, slope, out=power)
            (power.clamp_(min=LOWEST_EXPONENT) if underflows else power).exp_()
            total.addcmul_(power, first) if k else torch.mul(power, first, out=total)
        return (torch.threshold_(total, 1e-300, 0.0) if underflows else total).T

    def _by_component(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The weights and the probabilities, each (K, B)."""
        columns = theta.T.contiguous()
        return columns[: self.width], self.layout.unpack(columns.T)[0].T

    def part_slopes(self, x: Tensor, *parameters: Tensor) -> list[Tensor]:
        return [1 / parameters[0] - (x - self.start) / (1 - parameters[0])]

    def part_log_tails(self, x: Tensor, *parameters: Tensor) -> tuple[Tensor, Tensor]:
        above = torch.special.xlog1py((x - self.start + 1).clamp(min=0), -parameters[0])
        return (-above.expm1()).log(), above

    def part_landmarks(self, *parameters: Tensor) -> Tensor:
        return self.start + doublings(36 / parameters[0].amin(dim=1))

    def part_mean(self, *parameters: Tensor) -> Tensor:
        return self.start + 1 / parameters[0] - 1

    def part_mode(self, *parameters: Tensor) -> Tensor:
        return torch.full_like(parameters[0], self.start)

    def part_guess(self, centre: Array, spread: Array) -> dict[str, Array]:
        return {"prob": 1 / (1.01 + np.maximum(centre - self.start, 0) + spread / 10)}

    def power_integral(self, theta: Tensor, beta: float, x: Tensor) -> Tensor | None:
        weight, prob = self._by_component(theta)
        if self.width == 1:
            return (prob ** (1 + beta) / -torch.expm1((1 + beta) * torch.log1p(-prob))).T
        if beta != 1:
            return None
        first = weight * prob
        either = torch.addcmul(prob[:, None], 1 - prob[:, None], prob)  # 1 − (1 − λj)(1 − λk)
        return torch.div(first, either, out=either).sum(dim=1).mul_(first).sum(dim=0)[:, None]
