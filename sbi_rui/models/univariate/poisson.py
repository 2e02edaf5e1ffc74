"""Poisson distributions and their mixtures."""

import math
from typing import Any, ClassVar

import numpy as np
import torch
from scipy import special
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.models.sample import Sample
from sbi_rui.models.univariate.family import Family
from sbi_rui.models.univariate.normal import Z_LADDER

__all__ = ["Poisson", "PoissonMixture"]


class _Poissons(Family):
    discrete = True
    integral_cost = 2
    domains: ClassVar = {"rate": (0.0, math.inf)}

    def windows(self, sample: Sample) -> dict[str, tuple[float, float]]:
        return {"rate": (0.0, 2 * sample.rows[-1] + 10)}

    def part_log_density(self, x: Tensor, log_weight: Tensor, *parameters: Tensor) -> Tensor:
        (rate,) = parameters
        power = torch.xlogy(x, rate) if rate.amin() == 0 else x * rate.log()
        return power.sub_(torch.lgamma(x + 1)).sub_(rate).add_(log_weight)  # the small part last

    def part_gradients(self, x: Tensor, *parameters: Tensor) -> list[Tensor]:
        return [x / parameters[0] - 1]

    def part_log_tails(self, x: Tensor, *parameters: Tensor) -> tuple[Tensor, Tensor]:
        count, rate = x.clamp(min=0).cpu().numpy(), parameters[0].cpu().numpy()
        below, above = (x.new_tensor(tail(count, rate)) for tail in (special.pdtr, special.pdtrc))
        return below.masked_fill_(x < 0, 0).log_(), above.masked_fill_(x < 0, 1).log_()

    def part_landmarks(self, *parameters: Tensor) -> Tensor:
        (rate,) = parameters  # the square root of a count has standard deviation ½
        return (rate.sqrt() + rate.new_tensor(Z_LADDER) / 2).clamp(min=0) ** 2

    def part_mean(self, *parameters: Tensor) -> Tensor:
        return parameters[0]

    def part_mode(self, *parameters: Tensor) -> Tensor:
        return parameters[0].floor()

    def part_guess(self, centre: Array, spread: Array) -> dict[str, Array]:
        return {"rate": np.maximum(centre, 0) + spread / 20}

    def power_integral(self, theta: Tensor, beta: float, x: Tensor) -> Tensor | None:
        if beta != 1:
            return None
        weight, rate = self.parts(theta)
        root = rate.sqrt()  # the chance that two Poisson counts are equal, by Skellam's formula
        equal = (-((root - root.mT) ** 2)).exp() * torch.special.i0e(2 * root * root.mT)
        return (weight * weight.mT * equal).sum(dim=(1, 2))[:, None]


class Poisson(_Poissons):
    """Counts with mean and variance `rate`."""

    def __init__(self, rate: Any = None) -> None:
        super().__init__(None, {"rate": rate}, rate=rate)

    def maximum_likelihood(self, sample: Sample) -> Array:
        return np.array([sample.mean])


class PoissonMixture(_Poissons):
    """θ = (`weight_1…K`, `rate_1…K`)."""

    def __init__(self, components: int = 2, rate: Any = None) -> None:
        super().__init__(components, {"rate": rate}, rate=rate)
