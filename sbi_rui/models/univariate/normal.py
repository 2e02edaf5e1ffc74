"""Normal distributions and their mixtures."""

import copy
import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.models.base import Excess, Law, Model
from sbi_rui.models.parameters import suffixed
from sbi_rui.models.rounding import rounding_step
from sbi_rui.models.sample import Sample
from sbi_rui.models.spikes import Spikes
from sbi_rui.models.univariate.family import Family
from sbi_rui.spaces import ABOVE_ZERO, Space

__all__ = [
    "LOG_ROOT_2PI",
    "Z_LADDER",
    "Normal",
    "NormalMixture",
    "normal_power_integral",
    "unrounded",
]

LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
Z_LADDER = (-11, -8, -6, -4.5, -3.3, -2.2, -1.1, 0, 1.1, 2.2, 3.3, 4.5, 6, 8, 11)

# A spike on one row outweighs all other rows if it is narrow enough. Under `density_power` its term
# grows as a power of 1/sd, and numerical integrals still resolve this share of the data's spread.
_SPIKE = 1e-9
_NARROWEST = 1e-280  # an sd that leaves a search room to go lower in float64
_FINEST = 1e-12  # of the mean: under that sd, nodes round onto one another and the mass is wrong
_NARROW = 1e-6  # a component narrower than this share is lost when an optimiser nudges its mean


def normal_power_integral(log_peak: Tensor, beta: float, dim: int = 1) -> Tensor:
    """∫p^(1+β) of a normal density in `dim` dimensions, from the log of its highest value."""
    return (beta * log_peak).exp() / (1 + beta) ** (dim / 2)


class _NormalSpikes(Spikes):
    def __init__(self, model: Family) -> None:
        self._layout, self._count = model.layout, model.width

    def fixed_entries(self, sample: Sample, theta: Array) -> Array:
        fixed = super().fixed_entries(sample, theta)
        if not self._layout.fixed:
            narrow = theta[:, -self._count :] < _NARROW * sample.spread
            fixed[:, -2 * self._count : -self._count] = narrow
        return fixed

    def narrowest(self, sample: Sample, theta: Array) -> Array:
        """A spike's term grows only as log(1/sd), and no integral has to resolve it."""
        spikes = np.roll(self.fixed_entries(sample, theta), self._count, axis=1)
        return theta if self._count == 1 else np.where(spikes, _NARROWEST, theta)

    def resolvable(self, theta: Tensor) -> Tensor:
        if "sd" in self._layout.fixed:
            return theta
        mean, sd = self._layout.unpack(theta)
        return torch.cat([theta[:, : -self._count], sd.maximum(_FINEST * mean.abs())], dim=1)


class _Normals(Family):
    domains: ClassVar = {"mean": (-math.inf, math.inf), "sd": (ABOVE_ZERO, math.inf)}

    def windows(self, sample: Sample) -> dict[str, tuple[float, float]]:
        low, high = sample.rows[0], sample.rows[-1]
        span = max(high - low, sample.spread, 5 * self.layout.fixed.get("sd", 0))
        offset = abs(self.layout.fixed.get("mean", low) - low)
        return {"mean": (low - span, high + span), "sd": (_floor(sample), 3 * (span + offset))}

    def scale_floors(self, sample: Sample) -> dict[str, float]:
        return dict.fromkeys(suffixed("sd", self.width if self.mixed else None), _floor(sample))

    def _widths(self, sample: Sample, count: int, rng: np.random.Generator) -> Array:
        """Every third is a spike. A lower bound on sd then puts it on that bound."""
        widths = super()._widths(sample, count, rng)
        widths[::3] = _SPIKE * sample.spread
        return widths

    @property
    def spikes(self) -> Spikes:  # type: ignore[override]
        return _NormalSpikes(self)

    def diagnostics(
        self, sample: Sample, members: Array, space: Space, excess: Excess, is_likelihood: bool
    ) -> list[str]:
        if (
            self.components is None
            or not (means := self.spikes.fixed_entries(sample, members)).any()
        ):
            return []
        beside = members + means * 1e-3 * sample.spread  # each spike, moved off its row
        if (excess(beside[means.any(axis=1)]) <= 0).all():
            return []
        return [
            "A component with an sd near 0 can sit on a single row and outweigh all the others, so "
            "that the test accepts almost any other components. The result allows for such θ, "
            "and may say little. Bound sd below by the narrowest component that could be real, as "
            f"in sd=({sample.spread / 20:.1g}, {float(f'{10 * sample.spread:.1g}'):g})."
        ]

    def part_log_density(self, x: Tensor, log_weight: Tensor, *parameters: Tensor) -> Tensor:
        mean, sd = parameters
        z = (x - mean).mul_(sd.reciprocal())
        return torch.addcmul(log_weight - sd.log() - LOG_ROOT_2PI, z, z, value=-0.5, out=z)

    def part_gradients(self, x: Tensor, *parameters: Tensor) -> list[Tensor]:
        mean, sd = parameters
        z = (x - mean) / sd
        return [z / sd, (z**2 - 1) / sd]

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
        spread = torch.hypot(torch.hypot(sd, sd.new_tensor(blur)), sd2)  # squares may underflow
        logs = -0.5 * ((mean - mean2) / spread) ** 2 - LOG_ROOT_2PI
        return (weight * weight2 * logs.exp() / spread).sum(dim=(1, 2))[:, None]


class Normal(_Normals):
    """N(`mean`, `sd`²)."""

    def __init__(self, mean: Any = None, sd: Any = None) -> None:
        super().__init__(None, {"mean": mean, "sd": sd}, mean=mean, sd=sd)

    def maximum_likelihood(self, sample: Sample) -> Array:
        mean = self.layout.fixed.get("mean", sample.mean)
        return self.layout.pack(mean=mean, sd=np.hypot(sample.sd, sample.mean - mean))[0]


class NormalMixture(_Normals):
    """θ = (`weight_1…K`, `mean_1…K`, `sd_1…K`). Bounds or a fixed value apply to all components.

    On rounded data a component could collapse onto a repeated value, and no mixture would be the
    closest. So unless `sd` is given, the model then keeps each sd at the rounding step or above.
    """

    def __init__(self, components: int = 2, mean: Any = None, sd: Any = None) -> None:
        super().__init__(components, {"mean": mean, "sd": sd}, mean=mean, sd=sd)
        self.sd_floor: float | None = None  # until the data are seen; then 0 if they set none

    def bound_to(self, data: Any, counts: Any = None) -> "NormalMixture":
        if self.sd_floor is not None or self.settings["sd"] is not None or self.width == 1:
            return self
        return self.with_floor(rounding_step(self.read(data)))

    def with_components(self, count: int) -> "NormalMixture":
        mixture = NormalMixture(count, self.settings["mean"], self.settings["sd"])
        return mixture if self.sd_floor is None else mixture.with_floor(self.sd_floor)

    def state(self) -> dict[str, Any]:
        return {"sd_floor": self.sd_floor}

    def restored(self, state: Mapping[str, Any]) -> "NormalMixture":
        return self.with_floor(state.get("sd_floor") or 0.0)  # format 1 had no floor

    def with_floor(self, floor: float) -> "NormalMixture":
        bound = copy.copy(self)
        given = {name: self.settings[name] for name in self.domains}
        bound.lay_out(given, self.domains | {"sd": (floor or ABOVE_ZERO, math.inf)})
        bound.sd_floor = floor
        bound.note = ""
        if floor:
            bound.note = (
                f"The data are rounded to steps of {floor:.6g}, so the model keeps each sd at "
                f"{floor:.6g} or above. Give sd bounds of your own to change that."
            )
        return bound

    def windows(self, sample: Sample) -> dict[str, tuple[float, float]]:
        windows = super().windows(sample)
        if self.sd_floor:
            windows["sd"] = self.sd_floor, max(windows["sd"][1], 3 * self.sd_floor)
        return windows

    def __repr__(self) -> str:
        return super().__repr__() + (f" with sd ≥ {self.sd_floor:.6g}" if self.sd_floor else "")


def unrounded(model: Model) -> Model:
    """The model without any floor that it would take from the rounding of the data."""
    has_floor = isinstance(model, NormalMixture) and model.sd_floor != 0
    return model.with_floor(0.0) if has_floor else model  # type: ignore[attr-defined]


def _floor(sample: Sample) -> float:
    return 1e-3 * sample.spread
