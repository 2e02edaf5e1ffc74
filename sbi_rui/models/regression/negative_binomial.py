"""Negative Binomial regression."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.models.regression import count_integrals
from sbi_rui.models.regression.counts import CountRegression
from sbi_rui.models.regression.law import RowMoments
from sbi_rui.models.regression.predictors import Scalar
from sbi_rui.models.tags import Work
from sbi_rui.models.univariate.negative_binomial import log_rising, size_gradient

__all__ = ["NegativeBinomialRegression"]

_HIGHEST_LOG_MEAN = 600.0
_ALTERNATIONS = 20  # the coefficients and the size are nearly orthogonal, so a few suffice


class NegativeBinomialRegression(CountRegression):
    """y given x is a count with log mean `intercept` + x · coefficients, and with the variance
    mean + mean²/`size`. statsmodels' `alpha` is 1/`size`, and R's `theta` is `size`."""

    work = Work(row_work=2)

    def __init__(
        self,
        intercept: Any = None,
        coef: Any = None,
        size: Any = None,
        *,
        formula: str | None = None,
    ) -> None:
        super().__init__(intercept, coef, formula=formula)
        self.settings["size"] = size

    def scalars(self) -> list[Scalar]:
        return [Scalar("size", self.settings["size"])]

    def scalar_window(self, guess: float) -> tuple[float, float]:
        return min(guess, 1) / 100, 30 * guess + 30

    def log_density_at(self, at: list[Tensor], y: Tensor, x: Tensor) -> Tensor:
        """The gamma functions are taken once for each distinct count, where rows share a size."""
        log_mean, size = at
        if y.ndim == 1 and size.shape[1] == 1:
            counts, which = y.unique(return_inverse=True)
            fixed = (log_rising(counts, size) - torch.lgamma(counts + 1)).index_select(1, which)
        else:
            fixed = log_rising(y, size) - torch.lgamma(y + 1)
        spread = torch.nn.functional.softplus(log_mean - size.log(), threshold=40).mul_(y + size)
        return log_mean.mul_(y).sub_(spread).add_(fixed)

    def mean_and_sd_at(self, at: list[Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
        return (mean := at[0].exp()), (mean + mean**2 / at[1]).sqrt_()

    def row_gradients_at(self, at: list[Tensor], y: Tensor, x: Tensor) -> list[Tensor]:
        mean, size = at[0].clamp_(max=_HIGHEST_LOG_MEAN).exp_(), at[1]
        return [(y - mean).div_(mean / size + 1), size_gradient(y, mean, size)]

    def row_moments_at(self, at: list[Tensor], x: Tensor, power: float) -> RowMoments:
        return count_integrals.negative_binomial_moments(at[0], at[1].log(), power)

    def power_integral_at(self, at: list[Tensor], beta: float, x: Tensor) -> Tensor:
        return count_integrals.negative_binomial_mass(at[0], at[1].log(), beta)

    def best_scalars(self, rows: Array, weights: Array, fitted: Array) -> list[float]:
        from scipy.optimize import minimize_scalar

        if (pinned := self.predictors.scalars[0].pinned) is not None:
            return [pinned]
        x, y = torch.tensor(rows), torch.tensor(rows[:, -1])

        def loss(log_size: float) -> float:
            at = [torch.tensor(fitted[None]), y.new_tensor([[np.exp(log_size)]])]
            return -float(self.log_density_at(at, y, x)[0].numpy() @ weights)

        minimum = minimize_scalar(loss, bounds=count_integrals.LOG_SIZES, options={"xatol": 1e-8})
        return [float(np.exp(minimum.x))]

    def refined(self, rows: Array, weights: Array, guess: Array) -> Array:
        size, free = np.inf, guess[self.predictors.blocks[0]]
        for _ in range(_ALTERNATIONS):
            fitted = self.coefficients.fitted(rows, free)
            before = size
            (size,) = self.best_scalars(rows, weights, fitted)
            free = self.reweighted(rows, weights, size, free)
            if abs(1 / size - 1 / before) < 1e-6 * (1 / size + 1e-2):
                break
        return self.predictors.pack(free, size)
