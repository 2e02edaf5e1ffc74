"""Poisson regression."""

import torch
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.models.base import Excess
from sbi_rui.models.regression import extreme_rates
from sbi_rui.models.regression.count_integrals import poisson_mass, poisson_moments
from sbi_rui.models.regression.counts import CountRegression
from sbi_rui.models.regression.law import RowMoments
from sbi_rui.models.sample import Sample
from sbi_rui.spaces import Space

__all__ = ["PoissonRegression"]


class PoissonRegression(CountRegression):
    """y given x is Poisson with log rate `intercept` + x · coefficients."""

    def log_density_at(self, at: list[Tensor], y: Tensor, x: Tensor) -> Tensor:
        log_rate = extreme_rates.lowered(at[0])
        rate = log_rate.exp()
        return log_rate.mul_(y).sub_(rate).sub_(torch.lgamma(y + 1))

    def mean_and_sd_at(self, at: list[Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
        return at[0].exp(), (at[0] / 2).exp_()

    def row_gradients_at(self, at: list[Tensor], y: Tensor, x: Tensor) -> list[Tensor]:
        return [y - extreme_rates.lowered(at[0]).exp_()]

    def row_moments_at(self, at: list[Tensor], x: Tensor, power: float) -> RowMoments:
        return poisson_moments(at[0], extreme_rates.lowered(at[0]), power)

    def power_integral_at(self, at: list[Tensor], beta: float, x: Tensor) -> Tensor:
        return poisson_mass(at[0], beta)

    def log_p_at_overflow(self, theta: Tensor, sample: Sample) -> Tensor:
        return extreme_rates.log_p(self.predictors, theta, sample)

    def diagnostics(
        self, sample: Sample, members: Array, space: Space, excess: Excess, is_likelihood: bool
    ) -> list[str]:
        beyond = members[~space.holds(members)]
        return extreme_rates.diagnostics(self, sample, beyond) if is_likelihood else []
