"""Normal distributions and their mixtures."""

import math
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from sbi_rui.arrays import Array
from sbi_rui.models.base import Law
from sbi_rui.models.family import Family
from sbi_rui.models.parameters import ABOVE_ZERO, suffixed
from sbi_rui.models.sample import Sample

__all__ = ["LOG_ROOT_2PI", "Z_LADDER", "Normal", "NormalMixture", "normal_power_integral"]

LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
Z_LADDER = (-11, -8, -6, -4.5, -3.3, -2.2, -1.1, 0, 1.1, 2.2, 3.3, 4.5, 6, 8, 11)


def normal_power_integral(log_peak: Tensor, beta: float, dim: int = 1) -> Tensor:
    """∫p^(1+β) of a normal density in `dim` dimensions, from the log of its highest value."""
    return (beta * log_peak).exp() / (1 + beta) ** (dim / 2)


class _Normals(Family):
    domains: ClassVar = {"mean": (-math.inf, math.inf), "sd": (ABOVE_ZERO, math.inf)}

    def windows(self, sample: Sample) -> dict[str, tuple[float, float]]:
        low, high = sample.rows[0], sample.rows[-1]
        span = max(high - low, _spread(sample), 5 * self.layout.fixed.get("sd", 0))
        offset = abs(self.layout.fixed.get("mean", low) - low)
        return {"mean": (low - span, high + span), "sd": (_floor(sample), 3 * (span + offset))}

    def scale_floors(self, sample: Sample) -> dict[str, float]:
        return dict.fromkeys(suffixed("sd", self.width if self.mixed else None), _floor(sample))

    def part_log_density(self, x: Tensor, log_weight: Tensor, *parameters: Tensor) -> Tensor:
        mean, sd = parameters
        z = (x - mean).mul_(sd.reciprocal())
        return torch.addcmul(log_weight - sd.log() - LOG_ROOT_2PI, z, z, value=-0.5, out=z)

    def part_log_tails(self, x: Tensor, *parameters: Tensor) -> tuple[Tensor, Tensor]:
        z = (x - parameters[0]) / parameters[1]
        return torch.special.log_ndtr(z), torch.special.log_ndtr(-z)

    def part_landmarks(self, *parameters: Tensor) -> Tensor:
        mean, sd = parameters
        return mean + sd * mean.new_tensor(Z_LADDER)

    def part_mean(self, *parameters: Tensor) -> Tensor:
        return parameters[0]

    part_mode = part_mean

    def part_guess(self, centre: Array, spread: Array) -> dict[str, Array]:
        return {"mean": centre, "sd": spread}

    def power_integral(self, theta: Tensor, beta: float, x: Tensor) -> Tensor | None:
        if self.width == 1:
            return normal_power_integral(-self.parts(theta)[2][:, 0].log() - LOG_ROOT_2PI, beta)
        return self._overlap(theta, Law(self, theta), 0.0) if beta == 1 else None

    def kernel_mean(self, theta: Tensor, x: Tensor, bandwidth: float) -> Tensor:
        weight, mean, sd = self.parts(theta)
        blurred = (sd**2 + bandwidth**2).sqrt()
        logs = self.part_log_density(x if x.ndim == 1 else x[:, None], weight.log(), mean, blurred)
        return logs.exp_().sum(dim=1).mul_(bandwidth * math.exp(LOG_ROOT_2PI))

    def kernel_product(self, theta: Tensor, other: Law, bandwidth: float) -> Tensor | None:
        if not isinstance(other.model, _Normals):
            return None
        return self._overlap(theta, other, bandwidth) * bandwidth * math.exp(LOG_ROOT_2PI)

    def _overlap(self, theta: Tensor, other: Law, blur: float) -> Tensor:
        """The density at 0 of Y − Z + blur × noise, for Y from P_θ and Z from `other`."""
        weight, mean, sd = self.parts(theta)
        weight2, mean2, sd2 = (part.mT for part in other.model.parts(other.theta))
        variance = sd**2 + sd2**2 + blur**2
        logs = -0.5 * (mean - mean2) ** 2 / variance - LOG_ROOT_2PI
        return (weight * weight2 * logs.exp() * variance.rsqrt()).sum(dim=(1, 2))[:, None]


class Normal(_Normals):
    """N(`mean`, `sd`²)."""

    def __init__(self, mean: Any = None, sd: Any = None) -> None:
        super().__init__(None, {"mean": mean, "sd": sd}, mean=mean, sd=sd)

    def maximum_likelihood(self, sample: Sample) -> Array:
        mean = self.layout.fixed.get("mean", sample.mean)
        return self.layout.pack(mean=mean, sd=np.hypot(sample.sd, sample.mean - mean))[0]


class NormalMixture(_Normals):
    """θ = (`weight_1…K`, `mean_1…K`, `sd_1…K`). Bounds or a fixed value apply to all components."""

    def __init__(self, components: int = 2, mean: Any = None, sd: Any = None) -> None:
        super().__init__(components, {"mean": mean, "sd": sd}, mean=mean, sd=sd)


def _spread(sample: Sample) -> float:
    low, high = sample.quantiles([0.25, 0.75])
    return float(high - low or sample.sd or abs(low) or 1.0)


def _floor(sample: Sample) -> float:
    return 1e-3 * _spread(sample)
