"""Linear regression with normal errors."""

from typing import Any

import numpy as np
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.models.normal import LOG_ROOT_2PI, normal_power_integral
from sbi_rui.models.parameters import Parameter
from sbi_rui.models.regression import Regression, RowMoments
from sbi_rui.models.sample import Sample
from sbi_rui.spaces import ABOVE_ZERO

__all__ = ["LinearRegression"]


class LinearRegression(Regression):
    """y given x is N(`intercept` + x · coefficients, `sd`²)."""

    def __init__(
        self, intercept: Any = None, coef: Any = None, sd: Any = None, *, formula: str | None = None
    ) -> None:
        super().__init__(intercept, coef, formula=formula)
        self.settings["sd"] = sd

    def _extra(self) -> Parameter:
        return Parameter("sd", self.settings["sd"], ["sd"], ABOVE_ZERO)

    def _linearised(self, y: Array) -> Array:
        return y

    def _working(self, predictor: Array, rows: Array, extra: float) -> tuple[Array, Array]:
        return np.ones(len(rows)), rows[:, -1] - predictor

    def _sd_of(self, rows: Array, weights: Array, coefficients: Array) -> float:
        y = rows[:, -1]
        sd = np.sqrt(weights @ (y - self._fitted(rows, coefficients)) ** 2)
        return max(sd, 1e-9 * (np.sqrt(weights @ (y - weights @ y) ** 2) or 1.0))

    def _completed(self, rows: Array, weights: Array, coefficients: Array) -> Array:
        return self.coefficients.pack(coefficients[None], self._sd_of(rows, weights, coefficients))[
            0
        ]

    def _extra_window(self, sample: Sample) -> tuple[float, float]:
        sd = self._sd_of(sample.rows, sample.weights, self._coefficients_for(sample))
        return 1e-4 * sd, 10 * sd

    def scale_floors(self, sample: Sample) -> dict[str, float]:
        return {"sd": self._extra_window(sample)[0]}

    def hideouts(self, sample: Sample, near: Array, count: int, rng: np.random.Generator) -> Array:
        """Also planes through a few rows, or level with a tied response, with a small sd."""
        planes = self._elemental_fits(sample, count // 2, rng)
        planes[::8] = 0
        if self.coefficients.is_free[0]:
            planes[::8, 0] = sample.quantiles(rng.random(len(planes[::8])))[:, -1]
        sd = self.outcomes(sample).spread * 10 ** rng.uniform(-5, 0, (len(planes), 1))
        exact = self.coefficients.pack(planes, sd)
        return np.vstack([super().hideouts(sample, near, count // 2, rng), exact])

    def log_density_at(self, at: list[Tensor], x: Tensor) -> Tensor:
        sd = at[1]
        squares = at[0].sub_(x[:, -1].contiguous()).square_()
        return squares.mul_(-0.5 / sd**2).sub_(sd.log() + LOG_ROOT_2PI)

    def row_slopes_at(self, at: list[Tensor], x: Tensor) -> list[Tensor]:
        sd = at[1]
        z = (x[:, -1] - at[0]) / sd
        return [z / sd, (z**2 - 1) / sd] if self.coefficients.has_extra else [z / sd]

    def row_moments_at(self, at: list[Tensor], x: Tensor, power: float) -> RowMoments:
        """Under p^(1+γ) the errors' variance shrinks by τ."""
        sd, tau = at[1], 1 / (1 + power)
        count = 1 + self.coefficients.has_extra
        mass = self.power_integral_at(at, power, x)
        first = [0 * mass, mass * (tau - 1) / sd]
        second = [mass * tau / sd**2, mass * (3 * tau**2 - 2 * tau + 1) / sd**2]
        return mass, first[:count], second[:count]

    def peak(self, theta: Tensor) -> Tensor:
        return (-self.coefficients.extra(theta).log() - LOG_ROOT_2PI).exp()

    def power_integral_at(self, at: list[Tensor], beta: float, x: Tensor) -> Tensor:
        return normal_power_integral(-at[1].log() - LOG_ROOT_2PI, beta)

    def power_integral(self, theta: Tensor, beta: float, x: Tensor) -> Tensor:
        return normal_power_integral(self.peak(theta).log(), beta)
