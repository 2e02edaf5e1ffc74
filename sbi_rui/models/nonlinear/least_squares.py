"""A curve with normal errors, whose fit under `kl` is that of least squares."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError, unknown_name
from sbi_rui.models.design.factors import frequencies_in, rows_of, x_and_y
from sbi_rui.models.moments import Moments
from sbi_rui.models.nonlinear.base import UNDEFINED, NonlinearModel
from sbi_rui.models.nonlinear.differences import differences
from sbi_rui.models.nonlinear.parameters import Parameters, as_range
from sbi_rui.models.sample import Sample
from sbi_rui.models.univariate.normal import LOG_ROOT_2PI, normal_power_integral
from sbi_rui.spaces import ABOVE_ZERO, Cell

__all__ = ["LeastSquares", "normal_moments"]

_LEAST_SD = 1e-10  # of the responses' size. Residuals that are smaller are mostly rounding.


class LeastSquares(NonlinearModel):
    """θ = (the curve's parameters, sd), without those that are fixed. The data are one DataFrame,
    which a linear formula reads."""

    is_squared = True
    response_name = "response"

    @abstractmethod
    def curve(self, values: Mapping[str, Tensor], x: Tensor) -> Tensor:
        """(B, n), from each parameter's values, (B, 1)."""

    def take_parameters(
        self, ranges: dict[str, tuple[float, float]], start: Mapping[str, float]
    ) -> None:
        """`ranges` has each one's own, which the settings `coef` and `sd` may replace."""
        if "sd" in ranges:
            raise InputError(
                "Two parameters would be named 'sd', which is the errors'. Rename one."
            )
        coef = self.settings["coef"]
        given = (
            coef
            if isinstance(coef, Mapping)
            else dict.fromkeys(ranges if coef is not None else (), coef)
        )
        for name in given.keys() - ranges.keys():
            raise unknown_name("parameter in coef", name, ranges)
        ranges = ranges | {name: as_range(name, bounds) for name, bounds in given.items()}
        ranges["sd"] = as_range("sd", self.settings["sd"], ABOVE_ZERO)
        self._fixed = {name: low for name, (low, high) in ranges.items() if low == high}
        if not (free := {name: ends for name, ends in ranges.items() if name not in self._fixed}):
            raise InputError("Every parameter is fixed. Give bounds for at least one, or omit it.")
        self.parameters = Parameters.within(free, {k: v for k, v in start.items() if k in free})
        self.ends_with_an_sd = "sd" in free

    def _values(self, theta: Tensor) -> dict[str, Tensor]:
        fixed = {name: theta.new_full((1, 1), value) for name, value in self._fixed.items()}
        return fixed | dict(zip(self.parameters.space.names, theta.split(1, dim=1), strict=True))

    def response_mean(self, theta: Tensor, x: Tensor) -> Tensor:
        return self.curve(self._values(theta), x).expand(len(theta), len(x))

    def _sd(self, theta: Tensor) -> Tensor:
        return self._values(theta)["sd"].expand(len(theta), 1)

    def terms(self, theta: Tensor, x: Tensor) -> Tensor:
        return self.response_mean(theta, x) - x[:, -1]

    def residuals(self, theta: Tensor, x: Tensor) -> Tensor:
        return self.terms(theta, x).div_(-self._sd(theta))

    def log_density_or_nan(self, theta: Tensor, x: Tensor) -> Tensor:
        squares = self.residuals(theta, x).square_()
        return squares.mul_(-0.5).sub_(self._sd(theta).log() + LOG_ROOT_2PI)

    def peak(self, theta: Tensor) -> Tensor:
        return (-self._sd(theta).log() - LOG_ROOT_2PI).exp()

    def power_integral(self, theta: Tensor, beta: float, x: Tensor) -> Tensor:
        integral = normal_power_integral(self.peak(theta).log(), beta)
        return torch.where(self.response_mean(theta, x).isnan(), UNDEFINED, integral)

    def moments_by_row(self, theta: Array, x: Tensor, power: float, steps: Array) -> Moments:
        def mean_and_sd(points: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
            return self.response_mean(points, rows), self._sd(points)

        return normal_moments(self, mean_and_sd, theta, x, power, steps)

    def fragile_entries(self, is_grouped: bool) -> Array:
        return np.array(self.parameters.space.names) == "sd"

    def searched(self, cell: Cell) -> Cell:
        ends = np.where(
            self.fragile_entries(False),
            cell.upper,
            [cell.lower, cell.upper, cell.floor, cell.ceiling],
        )
        return replace(cell, lower=ends[0], upper=ends[1], floor=ends[2], ceiling=ends[3])

    def completed(self, theta: Array, sample: Sample) -> Array:
        if not self.ends_with_an_sd:
            return theta
        terms = self.on_rows(self.terms, torch.from_numpy(sample.rows))
        low, high = self.parameters.space.limits
        sd = np.sqrt(np.square(np.nan_to_num(terms(theta)).clip(-1e150, 1e150)) @ sample.weights)
        sd = sd.clip(_LEAST_SD * (abs(sample.rows[:, -1]).max() or 1))
        return np.column_stack([theta[:, :-1], sd.clip(low[-1], high[-1])])

    def as_pilot(self, sample: Sample, fit: Array) -> Array:
        """On few rows the fit's own sd is far below the error with which it predicts others."""
        if not self.ends_with_an_sd:
            return fit
        share = min((len(fit) - 1) / sample.size, 0.5)
        sd = fit[-1] * np.sqrt((1 + share) / (1 - share))
        return np.r_[fit[:-1], min(sd, self.parameters.space.limits[1][-1])]

    def window_ends(self, fits: Array, reach: Array) -> tuple[Array, Array]:
        lower, upper = super().window_ends(fits, reach)
        if self.ends_with_an_sd:
            lower[-1], upper[-1] = fits[0, -1] / 100, 4 * fits[0, -1]
        return lower, upper

    def floors_below(self, fit: Array, sample: Sample) -> dict[str, float]:
        if not self.ends_with_an_sd:
            return {}
        least = _LEAST_SD * (abs(sample.rows[:, -1]).max() or 1)
        return {"sd": max(1e-4 * fit[-1], least)}

    def bound_to(self, data: Any, counts: Any = None) -> "LeastSquares":
        return (
            self if self._has_met(data) else self.bound(data, False, frequencies_in(data, counts))
        )

    def bound_to_all(self, data: Any, counts: Any = None) -> "LeastSquares":
        return self if self._has_met(data) else self.bound(data, True, frequencies_in(data, counts))

    def _has_met(self, data: Any) -> bool:
        """A model that has met data keeps their levels, and takes a design matrix as it is."""
        return self.columns is not None and (self.coding is not None or isinstance(data, tuple))

    @abstractmethod
    def bound(self, data: Any, is_whole: bool, weights: Array | None) -> "LeastSquares":
        """A copy that has its `columns`, its parameters and its coding."""

    def read(self, data: Any) -> Array:
        assert self.columns is not None, "the model must be bound to data first"
        if self.coding is not None and self.coding.serves(data):
            return self.coding.rows(data)
        return rows_of(*x_and_y(data), len(self.columns))

    def present(self, rows: Array) -> tuple[Array, Array]:
        return rows[:, :-1], rows[:, -1]

    def cautions(self, sample: Sample, rows: str) -> list[str]:
        return [] if self.coding is None else self.coding.cautions


def normal_moments(
    model: NonlinearModel,
    mean_and_sd: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]],
    theta: Array,
    x: Tensor,
    power: float,
    steps: Array,
) -> Moments:
    """`moments_by_row` of a normal law. Under p^(1+γ) its variance shrinks by τ."""

    def mean_and_log_sd(points: Tensor, rows: Tensor) -> Tensor:
        mean, sd = mean_and_sd(points, rows)
        count = len(points)
        return torch.cat([mean.expand(count, len(rows)), sd.log().expand(count, -1)], dim=1)

    function = model.bounded(mean_and_log_sd, x)
    log_sd = torch.from_numpy(function(theta)[:, len(x) :])
    changes = torch.from_numpy(np.nan_to_num(differences(function, theta, steps))).mT
    of_mean, of_sd = changes[:, : len(x)] / log_sd.exp()[..., None], changes[:, len(x) :]

    def second(gamma: float) -> Tensor:
        tau = 1 / (1 + gamma)
        mass = normal_power_integral(-log_sd - LOG_ROOT_2PI, gamma)
        products = of_mean[..., None] * (tau * of_mean[..., None, :])
        products += (3 * tau**2 - 2 * tau + 1) * of_sd[..., None] * of_sd[..., None, :]
        return products.mul_(mass[..., None, None])

    mass = normal_power_integral(-log_sd - LOG_ROOT_2PI, power).expand(-1, len(x))
    first = -power / (1 + power) * mass[..., None] * of_sd
    return Moments(mass, first, second(power), second(2 * power) if power else None)
