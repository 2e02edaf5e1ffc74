"""Two variables, one of which causes the other."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError
from sbi_rui.models.moments import Moments, unit_of
from sbi_rui.models.parameters import Layout, Parameter
from sbi_rui.models.sample import Sample, as_rows
from sbi_rui.models.smooth import SmoothModel
from sbi_rui.models.tags import Divergences, Work
from sbi_rui.models.univariate.normal import LOG_ROOT_2PI, normal_power_integral
from sbi_rui.spaces import ABOVE_ZERO, Box, Product, Space, Union

__all__ = ["CausalPair"]


class CausalPair(SmoothModel):
    """X₂ = `effect_12` X₁ + e₂, or X₁ = `effect_21` X₂ + e₁, with all errors N(0, `sd`²).

    On each branch the other effect is 0. The direction rests on equal error variances, so it
    depends on the units. `split_test` centres both columns, unless `center=False`.
    """

    has_one_minimum = True
    divergences = Divergences()
    work = Work(width=2)

    def __init__(self, effect: Any = None, sd: Any = None, center: bool = True) -> None:
        super().__init__(effect=effect, sd=sd, center=bool(center))
        if effect is not None and np.shape(effect) != (2,):
            raise InputError(f"effect takes a pair of bounds, not {effect!r}.")
        self._branches = [Layout(Parameter("effect", effect, [n])) for n in _EFFECTS]
        self._scale = Layout(Parameter("sd", sd, ["sd"], ABOVE_ZERO), offset=2)

    def read(self, data: Any) -> Array:
        return as_rows(data, 2)

    def prepare(self, rows: Array, counts: Array | None) -> Array:
        return rows - np.average(rows, axis=0, weights=counts) if self.settings["center"] else rows

    def cautions(self, sample: Sample, rows: str) -> list[str]:
        if (abs(sample.mean) <= 6 * sample.sd / np.sqrt(sample.size)).all():
            return []
        return [f"CausalPair has no intercepts, but the {rows} are not centred on zero."]

    @property
    def given_bounds(self) -> dict[str, tuple[float, float]]:
        layouts = *self._branches, self._scale
        return {name: ends for layout in layouts for name, ends in layout.given_bounds.items()}

    def space_for(self, sample: Sample | None) -> Space:
        windows: dict[str, Any] | None = None
        if sample is not None:
            size = _root_mean_squares(sample)
            reach = 3 * size.max() / size.min() + 1
            windows = {"effect": (-reach, reach), "sd": (1e-3 * size.min(), 3 * size.max())}
        scale = self._scale.spaces(windows)
        forward, backward = (branch.space(windows) for branch in self._branches)
        return Union(
            Product(forward, Box(effect_21=0), *scale), Product(Box(effect_12=0), backward, *scale)
        )

    def trimmed(self, sample: Sample) -> Sample:
        trimmed = super().trimmed(sample)
        return trimmed if trimmed.rows.any(axis=0).all() else sample

    def scale_floors(self, sample: Sample) -> dict[str, float]:
        return {"sd": 1e-3 * _root_mean_squares(sample).min()}

    def starts(self, sample: Sample, rng: np.random.Generator) -> Array:
        """Least squares on both branches, and the same with weaker effects or smaller errors."""
        size = _root_mean_squares(sample)
        cross = sample.weights @ sample.rows.prod(axis=1)
        guesses = []
        for cause in (0, 1):
            slope = cross / size[cause] ** 2
            sd = np.sqrt((np.sum(size**2) - slope * cross) / 2)
            for pull, shrink in ((1, 1), (1, 0.3), (0, 0.3), (0, 0.05)):
                guesses.append([*np.eye(2)[cause] * slope * pull, sd * shrink])
        return np.array(guesses)[:, : 2 if self._scale.fixed else 3]

    def _log_peak(self, theta: Tensor) -> Tensor:
        return -2 * (self._scale.unpack(theta)[0].log() + LOG_ROOT_2PI)

    def log_density(self, theta: Tensor, x: Tensor) -> Tensor:
        (sd,) = self._scale.unpack(theta)
        x1, x2 = x.T.contiguous()
        squares = torch.addcmul(x2, theta[:, :1], x1, value=-1).square_()
        squares += torch.addcmul(x1, theta[:, 1:2], x2, value=-1).square_()
        return squares.mul_(-0.5 / sd**2).add_(self._log_peak(theta))

    def peak(self, theta: Tensor) -> Tensor:
        return self._log_peak(theta).exp()

    def power_integral(self, theta: Tensor, beta: float, x: Tensor) -> Tensor:
        return normal_power_integral(self._log_peak(theta), beta, dim=2)

    def axes(self, sample: Sample) -> Array:
        unit1, unit2 = (unit_of(column, sample) for column in sample.rows.T)
        units = [unit2 / unit1, unit1 / unit2, min(unit1, unit2)]
        return np.diag(units[: 2 if self._scale.fixed else 3])

    def gradients(self, theta: Tensor, x: Tensor, power: float, axes: Tensor) -> Tensor:
        (sd,) = self._scale.unpack(theta)
        x1, x2 = x.T
        forward = (x2 - theta[:, :1] * x1) / sd
        backward = (x1 - theta[:, 1:2] * x2) / sd
        slopes = torch.stack([x1 * forward, x2 * backward, forward**2 + backward**2 - 2], dim=2)
        weight = (power * self.log_density(theta, x)).exp_() / sd
        return slopes[..., : len(axes)] * weight[..., None] * axes.diag()

    def moments(self, theta: Tensor, power: float, axes: Tensor) -> Moments:
        """Under p^(1+γ) the errors' variance shrinks by τ. An effect's entry is for its branch."""
        (sd,) = self._scale.unpack(theta)
        tau = 1 / (1 + power)
        one = torch.ones_like(sd)
        mass = self.power_integral(theta, power, theta)
        first = torch.cat([0 * one, 0 * one, 2 * (tau - 1) / sd], dim=1)[:, : len(axes)]
        squares = torch.cat([tau**2 * one, tau**2 * one, (8 * tau**2 - 8 * tau + 4) / sd**2], dim=1)
        second = torch.diag_embed(mass * squares[:, : len(axes)] * axes.diag() ** 2)
        return Moments(mass[:, 0], mass * first * axes.diag(), second)


_EFFECTS = ("effect_12", "effect_21")


def _root_mean_squares(sample: Sample) -> Array:
    size = np.sqrt(sample.weights @ sample.rows**2)
    if not size.all():
        raise InputError("CausalPair needs both columns to vary, but one is constant.")
    return size
