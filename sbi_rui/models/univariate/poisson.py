"""Poisson distributions and their mixtures."""

import math
from typing import Any, ClassVar

import numpy as np
import torch
from scipy import special
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.models.sample import Sample
from sbi_rui.models.univariate.count_mixture import CountMixture
from sbi_rui.models.univariate.normal import Z_LADDER

__all__ = ["Poisson", "PoissonMixture"]

_SMALL = 1e-5  # under this a difference would lose its digits, and a series takes over


class _Poissons(CountMixture):
    work = CountMixture.work._replace(integral_cost=2)
    domains: ClassVar = {"rate": (0.0, math.inf)}

    def windows(self, sample: Sample) -> dict[str, tuple[float, float]]:
        return {"rate": (0.0, 2 * sample.rows[-1] + 10)}

    def place_of(self, parameter: Array) -> Array:
        return 2 * np.sqrt(parameter)

    def parameter_at(self, place: Array) -> Array:
        return (place / 2) ** 2

    def part_log_density(self, x: Tensor, log_weight: Tensor, *parameters: Tensor) -> Tensor:
        (rate,) = parameters
        power = torch.xlogy(x, rate) if rate.amin() == 0 else x * rate.log()
        return power.sub_(torch.lgamma(x + 1)).sub_(rate).add_(log_weight)  # the small part last

    def part_gradients(self, x: Tensor, *parameters: Tensor) -> list[Tensor]:
        return [x / parameters[0] - 1]

    def part_log_tails(self, x: Tensor, *parameters: Tensor) -> tuple[Tensor, Tensor]:
        count, rate = x.clamp(min=0).numpy(), parameters[0].numpy()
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
    """θ = (`weight_1…K`, `rate_1…K`).

    `start=1` suits species counts, where a species seen zero times is not in the table. Each
    component is then cut off at 0, and its weight is its share of the species that were seen. With
    `components="any"`, `fit` takes as many as the data use.
    """

    def __init__(self, components: int | str = 2, rate: Any = None, start: int = 0) -> None:
        self.start = self.checked_start(start)
        super().__init__(components, {"rate": rate}, rate=rate, start=self.start or None)

    def part_log_density(self, x: Tensor, log_weight: Tensor, *parameters: Tensor) -> Tensor:
        if not self.start:
            return super().part_log_density(x, log_weight, *parameters)
        logs = torch.xlogy(x - 1, parameters[0]).sub_(torch.lgamma(x + 1))
        return logs.sub_(_log_growth(parameters[0])).add_(log_weight).masked_fill_(x < 1, -math.inf)

    def part_gradients(self, x: Tensor, *parameters: Tensor) -> list[Tensor]:
        if not self.start:
            return super().part_gradients(x, *parameters)
        (rate,) = parameters
        excess = torch.where(rate < _SMALL, 0.5 + rate / 12, (self.part_mean(rate) - 1) / rate)
        return [(x - 1) / rate - excess]

    def part_log_tails(self, x: Tensor, *parameters: Tensor) -> tuple[Tensor, Tensor]:
        if not self.start:
            return super().part_log_tails(x, *parameters)
        rate = parameters[0].clamp(min=1e-100)
        below, above = super().part_log_tails(x.clamp(min=0), rate)
        above = above.sub_((-rate).expm1().neg().log()).clamp_(max=0).masked_fill_(x < 1, 0)
        return torch.where(rate > 40, below, above.expm1().neg_().log_()), above

    def part_landmarks(self, *parameters: Tensor) -> Tensor:
        return super().part_landmarks(*parameters).clamp(min=self.start)

    def part_mean(self, *parameters: Tensor) -> Tensor:
        (rate,) = parameters
        return (rate - _log_growth(rate)).exp() if self.start else rate

    def part_mode(self, *parameters: Tensor) -> Tensor:
        return parameters[0].floor().clamp(min=self.start)

    def part_guess(self, centre: Array, spread: Array) -> dict[str, Array]:
        return super().part_guess(centre - self.start / np.maximum(centre, 1), spread)

    def power_integral(self, theta: Tensor, beta: float, x: Tensor) -> Tensor | None:
        if beta != 1 or not self.start:
            return super().power_integral(theta, beta, x)
        weight, rate = self.parts(theta)
        product, growth = rate * rate.mT, _log_growth(rate)
        z = 2 * product.clamp(min=_SMALL).sqrt()
        sums = z + ((torch.special.i0e(z) - (-z).exp()) * 4 / z**2).log()  # of product^(x−1)/x!²
        equal = (torch.where(product < _SMALL, product / 4, sums) - growth - growth.mT).exp()
        return (weight * weight.mT * equal).sum(dim=(1, 2))[:, None]

    def odds_of_unseen(self, theta: Tensor) -> Tensor | None:
        weight, rate = (part[..., 0] for part in self.parts(theta))
        return (weight / rate.clamp(min=1e-12).expm1()).sum(dim=1) if self.start else None


def _log_growth(rate: Tensor) -> Tensor:
    """log((e^rate − 1)/rate)."""
    rate = rate.clamp(min=1e-100)
    return rate + ((-rate).expm1() / -rate).log()
