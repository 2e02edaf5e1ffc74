"""Linear regression with normal errors."""

from typing import Any

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.models.regression.glm import GeneralisedLinear
from sbi_rui.models.regression.normal_errors import NormalErrors
from sbi_rui.models.regression.predictors import Scalar
from sbi_rui.models.regression.starts import elemental_fits
from sbi_rui.models.sample import Sample

__all__ = ["LinearRegression"]


class LinearRegression(NormalErrors, GeneralisedLinear):
    """y given x is N(`intercept` + x · coefficients, `sd`²)."""

    def __init__(
        self, intercept: Any = None, coef: Any = None, sd: Any = None, *, formula: str | None = None
    ) -> None:
        super().__init__(intercept, coef, formula=formula)
        self.settings["sd"] = sd

    def scalars(self) -> list[Scalar]:
        return [Scalar("sd", self.settings["sd"])]

    def working(self, predictor: Array, rows: Array, scalar: float) -> tuple[Array, Array]:
        return np.ones(len(rows)), rows[:, -1] - predictor

    def best_scalars(self, rows: Array, weights: Array, fitted: Array) -> list[float]:
        y = rows[:, -1]
        least = 1e-9 * (np.sqrt(weights @ (y - weights @ y) ** 2) or 1.0)
        return [max(np.sqrt(weights @ (y - fitted) ** 2), least)]

    def candidates(
        self, sample: Sample, near: Array, count: int, rng: np.random.Generator
    ) -> Array:
        """Also planes through a few rows, or level with a tied response, with a small sd."""
        planes = elemental_fits(self.coefficients, sample, sample.rows[:, -1], count // 2, rng)
        planes[::8] = 0
        if self.coefficients.is_free[0]:
            planes[::8, 0] = sample.quantiles(rng.random(len(planes[::8])))[:, -1]
        sd = self.outcomes(sample).spread * 10 ** rng.uniform(-5, 0, (len(planes), 1))
        exact = self.predictors.pack(planes, sd)
        return np.vstack([super().candidates(sample, near, count // 2, rng), exact])
