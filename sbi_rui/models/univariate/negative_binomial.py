"""The Negative Binomial distribution."""

import math
from typing import Any, ClassVar

import numpy as np
import torch
from scipy import special
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.models.sample import Sample
from sbi_rui.models.univariate.base import doublings
from sbi_rui.models.univariate.family import Family
from sbi_rui.models.univariate.normal import Z_LADDER
from sbi_rui.spaces import ABOVE_ZERO

__all__ = ["NegativeBinomial", "log_rising", "size_gradient"]

_LARGE_SIZE = 1e4


class NegativeBinomial(Family):
    """Counts with the given `mean`, and variance mean + mean²/`size`."""

    discrete = True
    work = Family.work._replace(integral_cost=4)
    domains: ClassVar = {"mean": (0.0, math.inf), "size": (ABOVE_ZERO, math.inf)}

    def __init__(self, mean: Any = None, size: Any = None) -> None:
        super().__init__(None, {"mean": mean, "size": size}, mean=mean, size=size)

    def windows(self, sample: Sample) -> dict[str, tuple[float, float]]:
        size = float(self.part_guess(sample.mean, sample.sd)["size"])
        return {
            "mean": (0.0, 2 * sample.rows[-1] + 10),
            "size": (min(size, 1) / 100, 30 * size + 30),
        }

    def part_log_density(self, x: Tensor, log_weight: Tensor, *parameters: Tensor) -> Tensor:
        mean, size = parameters
        odds = torch.xlogy(x, mean) - (x + size) * torch.log1p(mean / size)
        return log_rising(x, size) - torch.lgamma(x + 1) + odds

    def part_gradients(self, x: Tensor, *parameters: Tensor) -> list[Tensor]:
        mean, size = parameters
        return [(x - mean) / (mean + size) * size / mean, size_gradient(x, mean, size)]

    def part_log_tails(self, x: Tensor, *parameters: Tensor) -> tuple[Tensor, Tensor]:
        count, mean, size = (part.numpy() for part in (x.clamp(min=0), *parameters))
        below = x.new_tensor(special.betainc(size, count + 1, size / (mean + size)))
        above = x.new_tensor(special.betainc(count + 1, size, mean / (mean + size)))
        return below.masked_fill_(x < 0, 0).log_(), above.masked_fill_(x < 0, 1).log_()

    def part_landmarks(self, *parameters: Tensor) -> Tensor:
        mean, size = (part[:, 0] for part in parameters)
        decay = 1 + mean / size
        bulk = (mean + (mean * decay).sqrt() * mean.new_tensor(Z_LADDER)).clamp(min=0)
        return torch.cat([bulk, doublings(bulk[:, -1:] + 36 * decay)], dim=1)

    def part_mean(self, *parameters: Tensor) -> Tensor:
        return parameters[0]

    def part_mode(self, *parameters: Tensor) -> Tensor:
        mean, size = parameters
        return (mean * (size - 1) / size).floor().clamp(min=0)

    def part_guess(self, centre: Array, spread: Array) -> dict[str, Array]:
        mean = centre + spread / 20 + 1e-3
        return {"mean": mean, "size": mean**2 / np.maximum(spread**2 - mean, mean / 10)}


def log_rising(x: Tensor, size: Tensor) -> Tensor:
    """log Γ(x + size) / (Γ(size) size^x). For a large size the gammas cancel, so use Stirling."""
    direct = torch.lgamma(x + size) - torch.lgamma(size) - x * size.log()
    if size.amax() < _LARGE_SIZE:
        return direct
    series = (x + size - 0.5) * torch.log1p(x / size) - x - x / (12 * size * (x + size))
    return torch.where(size < _LARGE_SIZE, direct, series)


def size_gradient(x: Tensor, mean: Tensor, size: Tensor) -> Tensor:
    """Of the log density. For a large size the digammas cancel, so a series takes over."""
    gap = (x - mean) / (mean + size)
    direct = torch.digamma(x + size) - torch.digamma(size) - torch.log1p(mean / size) - gap
    if size.amax() < _LARGE_SIZE:
        return direct
    log_ratio = torch.where(gap > -0.5, torch.log1p(gap), ((x + size) / (mean + size)).log())
    return torch.where(size < _LARGE_SIZE, direct, log_ratio - gap + x / (2 * size * (x + size)))
