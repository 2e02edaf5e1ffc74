"""Negative Binomial regression."""

from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.models.negative_binomial import NegativeBinomial, log_rising, size_slope
from sbi_rui.models.parameters import Parameter
from sbi_rui.models.poisson_regression import CountRegression
from sbi_rui.models.regression import RowMoments
from sbi_rui.models.sample import Sample
from sbi_rui.models.surface import Surface
from sbi_rui.spaces import ABOVE_ZERO

__all__ = ["NegativeBinomialRegression"]

_LOG_SIZES = -14.0, 14.0  # a fit stays within these. The upper one is as good as a Poisson.
_LOG_MEANS = -14.0, 16.0  # of the tabulated integrals
_HIGHEST_LOG_MEAN = 600.0
_ALTERNATIONS = 20  # the coefficients and the size are nearly orthogonal, so a few suffice


class NegativeBinomialRegression(CountRegression):
    """y given x is a count with log mean `intercept` + x · coefficients, and with the variance
    mean + mean²/`size`. statsmodels' `alpha` is 1/`size`, and R's `theta` is `size`."""

    row_work = 2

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

    def _extra(self) -> Parameter:
        return Parameter("size", self.settings["size"], ["size"], ABOVE_ZERO)

    def _extra_window(self, sample: Sample) -> tuple[float, float]:
        size = self._best_size(sample.rows, sample.weights, self._coefficients_for(sample))
        return min(size, 1) / 100, 30 * size + 30

    def axes(self, sample: Sample) -> Array:
        axes = super().axes(sample)
        if self.coefficients.has_extra:
            space = self.space_for(sample)
            axes[-1, -1] = space.upper[-1] - space.lower[-1]
        return axes

    def _best_size(self, rows: Array, weights: Array, coefficients: Array) -> float:
        from scipy.optimize import minimize_scalar

        if not self.coefficients.has_extra:
            return float(self.coefficients.extra(torch.zeros(1, 1, dtype=torch.float64)))
        log_mean, y = (
            torch.tensor(self._fitted(rows, coefficients)[None]),
            torch.tensor(rows[:, -1]),
        )

        def loss(log_size: float) -> float:
            size = y.new_tensor([[np.exp(log_size)]])
            return -float(_log_density(log_mean.clone(), y, size)[0].numpy() @ weights)

        return float(np.exp(minimize_scalar(loss, bounds=_LOG_SIZES, options={"xatol": 1e-8}).x))

    def _completed(self, rows: Array, weights: Array, coefficients: Array) -> Array:
        size = np.inf
        for _ in range(_ALTERNATIONS):
            before, size = size, self._best_size(rows, weights, coefficients)
            coefficients = self._least_squares(rows, weights, size, coefficients)
            if abs(1 / size - 1 / before) < 1e-6 * (1 / size + 1e-2):
                break
        return self.coefficients.pack(coefficients[None], size)[0]

    def hideouts(self, sample: Sample, near: Array, count: int, rng: np.random.Generator) -> Array:
        """Also θ with a size of another order: a tiny one excuses almost any mean."""
        theta = super().hideouts(sample, near, count, rng)
        if self.coefficients.has_extra:
            theta[::2, -1] *= 10 ** rng.uniform(-3, 3, len(theta[::2]))
        return theta

    def log_density_at(self, at: list[Tensor], x: Tensor) -> Tensor:
        size = at[1]
        return _log_density(at[0], x[:, -1].contiguous(), size)

    def row_slopes_at(self, at: list[Tensor], x: Tensor) -> list[Tensor]:
        size, y = at[1], x[:, -1].contiguous()
        mean = at[0].clamp_(max=_HIGHEST_LOG_MEAN).exp_()
        own = (y - mean).div_(mean / size + 1)
        return [own, size_slope(y, mean, size)] if self.coefficients.has_extra else [own]

    def row_moments_at(self, at: list[Tensor], x: Tensor, power: float) -> RowMoments:
        log_mean, log_size = at[0], at[1].log()
        count, surfaces = 1 + self.coefficients.has_extra, _integrals(power)
        if not power:
            squares = [(log_mean - log_size).sigmoid_().mul_(log_size.exp())]
            squares += [own(log_mean, log_size).exp_() for own in surfaces[2 : 1 + count]]
            return torch.ones_like(log_size), [0 * log_size] * count, squares
        mass, *squares = (own(log_mean, log_size).exp_() for own in surfaces[: 1 + count])
        roots = [mass.sqrt(), *(square.sqrt() for square in squares)]
        (*first,) = (
            surfaces[3 + k](log_mean, log_size) * roots[0] * roots[1 + k] for k in range(count)
        )
        if count == 2:
            squares.append(surfaces[5](log_mean, log_size) * roots[1] * roots[2])
        return mass, first, squares

    def power_integral_at(self, at: list[Tensor], beta: float, x: Tensor) -> Tensor:
        """Past the table, at a tiny size, the term for a count of 0 is nearly all of it."""
        log_mean, log_size = at[0], at[1].log()
        found = _integrals(beta)[0](log_mean, log_size)
        if (beyond := log_size < _LOG_SIZES[0]).any():
            zero = -log_size.exp() * torch.nn.functional.softplus(log_mean - log_size, threshold=40)
            found = torch.where(beyond, (1 + beta) * zero, found)
        return found.clamp_(max=0).exp_()


def _log_density(log_mean: Tensor, y: Tensor, size: Tensor) -> Tensor:
    """It overwrites `log_mean`. The gamma functions are taken once for each distinct count."""
    counts, which = y.unique(return_inverse=True)
    fixed = (log_rising(counts, size) - torch.lgamma(counts + 1)).index_select(1, which)
    spread = torch.nn.functional.softplus(log_mean - size.log(), threshold=40).mul_(y + size)
    return log_mean.mul_(y).sub_(spread).add_(fixed)


@cache
def _integrals(power: float) -> list[Surface]:
    """Under p^(1+γ), with s and t the slopes in the log mean and the size: the logs of the
    integrals of 1, s² and t², and then the cosines between 1 and s, 1 and t, and s and t."""
    model = NegativeBinomial()

    def at(log_means: Tensor, log_size: float) -> Tensor:
        theta = torch.stack([log_means, torch.full_like(log_means, log_size)], dim=1).exp()
        (mean, size), (y, masses) = theta.split(1, dim=1), model.masses(theta)
        if power:
            masses = masses * model.density(theta, y) ** power
        slopes = torch.stack(
            [y * 0 + 1, (y - mean) / (mean / size + 1), size_slope(y, mean, size)], 1
        )
        products = (slopes * masses[:, None]) @ slopes.mT
        squares = products.diagonal(dim1=1, dim2=2)
        cosines = products / (squares[:, :, None] * squares[:, None]).sqrt()
        return torch.cat([squares.log(), cosines[:, [0, 0, 1], [1, 2, 2]]], dim=1)

    return Surface.tabulated(at, _LOG_MEANS, _LOG_SIZES, sloping=3)
