"""Linear regression with normal errors."""

from typing import Any

import numpy as np
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.models.normal import LOG_ROOT_2PI, normal_power_integral
from sbi_rui.models.parameters import Parameter
from sbi_rui.models.regression import Regression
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

    def _with_sd(self, rows: Array, weights: Array) -> tuple[Array, float]:
        fit, y = self._least_squares(rows, weights), rows[:, -1]
        sd = np.sqrt(weights @ (y - self._fitted(rows, fit)) ** 2)
        return fit, max(sd, 1e-9 * (np.sqrt(weights @ (y - weights @ y) ** 2) or 1.0))

    def _estimate(self, rows: Array, weights: Array) -> Array:
        fit, sd = self._with_sd(rows, weights)
        return self.coefficients.pack(fit[None], sd)[0]

    def _extra_window(self, sample: Sample) -> tuple[float, float]:
        sd = self._with_sd(sample.rows, sample.weights)[1]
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

    def log_density(self, theta: Tensor, x: Tensor) -> Tensor:
        sd = self.coefficients.extra(theta)
        squares = self._predictor(theta, x).sub_(x[:, -1].contiguous()).square_()
        return squares.mul_(-0.5 / sd**2).sub_(sd.log() + LOG_ROOT_2PI)

    def row_slopes(self, theta: Tensor, x: Tensor) -> list[Tensor]:
        sd = self.coefficients.extra(theta)
        z = (x[:, -1] - self._predictor(theta, x)) / sd
        return [z / sd, (z**2 - 1) / sd] if self.coefficients.has_extra else [z / sd]

    def row_moments(
        self, theta: Tensor, x: Tensor, power: float
    ) -> tuple[Tensor, list[Tensor], list[Tensor]]:
        """Under p^(1+γ) the errors' variance shrinks by τ."""
        sd, tau = self.coefficients.extra(theta), 1 / (1 + power)
        count = 1 + self.coefficients.has_extra
        mass = self.power_integral(theta, power, x)
        first = [0 * mass, mass * (tau - 1) / sd]
        second = [mass * tau / sd**2, mass * (3 * tau**2 - 2 * tau + 1) / sd**2]
        return mass, first[:count], second[:count]

    def peak(self, theta: Tensor) -> Tensor:
        return (-self.coefficients.extra(theta).log() - LOG_ROOT_2PI).exp()

    def power_integral(self, theta: Tensor, beta: float, x: Tensor) -> Tensor:
        return normal_power_integral(self.peak(theta).log(), beta)
