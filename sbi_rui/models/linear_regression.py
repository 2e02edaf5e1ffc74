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

    def __init__(self, intercept: Any = None, coef: Any = None, sd: Any = None) -> None:
        super().__init__(intercept, coef)
        self.settings["sd"] = sd

    def _extras(self) -> list[Parameter]:
        return [Parameter("sd", self.settings["sd"], ["sd"], ABOVE_ZERO)]

    def _linearised(self, y: Array) -> Array:
        return y

    def _working(self, predictor: Array, y: Array) -> tuple[Array, Array]:
        return np.ones_like(y), y - predictor

    def _estimate(self, sample: Sample, weights: Array) -> dict[str, Any]:
        fit = super()._estimate(sample, weights)
        x, y = self.present(sample.rows)
        sd = np.sqrt(weights @ (y - fit["intercept"] - x @ fit["coef"]) ** 2)
        return fit | {"sd": max(sd, 1e-9 * (self.outcomes(sample).sd or 1.0))}

    def _windows(self, sample: Sample) -> dict[str, Any]:
        sd = self._estimate(sample, sample.weights)["sd"]
        return super()._windows(sample) | {"sd": (1e-4 * sd, 10 * sd)}

    def scale_floors(self, sample: Sample) -> dict[str, float]:
        return {"sd": self._windows(sample)["sd"][0]}

    def hideouts(self, sample: Sample, near: Array, count: int, rng: np.random.Generator) -> Array:
        """Also planes through a few rows, or level with a tied response, with a small sd."""
        planes = self._elemental_fits(sample, count // 2, rng)
        planes[::8] = 0
        planes[::8, 0] = sample.quantiles(rng.random(len(planes[::8])))[:, -1]
        sd = self.outcomes(sample).spread * 10 ** rng.uniform(-5, 0, (len(planes), 1))
        exact = self.layout.pack(intercept=planes[:, :1], coef=planes[:, 1:], sd=sd)
        return np.vstack([super().hideouts(sample, near, count // 2, rng), exact])

    def log_density(self, theta: Tensor, x: Tensor) -> Tensor:
        sd = self.layout.unpack(theta)[2]
        squares = self._predictor(theta, x).sub_(x[:, -1].contiguous()).square_()
        return squares.mul_(-0.5 / sd**2).sub_(sd.log() + LOG_ROOT_2PI)

    def row_slopes(self, theta: Tensor, x: Tensor) -> list[Tensor]:
        sd = self.layout.unpack(theta)[2]
        z = (x[:, -1] - self._predictor(theta, x)) / sd
        return [z / sd] if "sd" in self.layout.fixed else [z / sd, (z**2 - 1) / sd]

    def row_moments(
        self, theta: Tensor, x: Tensor, power: float
    ) -> tuple[Tensor, list[Tensor], list[Tensor]]:
        """Under p^(1+γ) the errors' variance shrinks by τ."""
        sd, tau, count = (
            self.layout.unpack(theta)[2],
            1 / (1 + power),
            2 - ("sd" in self.layout.fixed),
        )
        mass = self.power_integral(theta, power, x)
        first = [0 * mass, mass * (tau - 1) / sd]
        second = [mass * tau / sd**2, mass * (3 * tau**2 - 2 * tau + 1) / sd**2]
        return mass, first[:count], second[:count]

    def peak(self, theta: Tensor) -> Tensor:
        return (-self.layout.unpack(theta)[2].log() - LOG_ROOT_2PI).exp()

    def power_integral(self, theta: Tensor, beta: float, x: Tensor) -> Tensor:
        return normal_power_integral(self.peak(theta).log(), beta)
