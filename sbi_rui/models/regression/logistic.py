"""Logistic regression, of a yes or no or of successes out of trials."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from sbi_rui.core.arrays import Array
from sbi_rui.models.regression.glm import GeneralisedLinear
from sbi_rui.models.regression.law import RowMoments
from sbi_rui.models.regression.trials import OutOfTrials

__all__ = ["LogisticRegression"]


class LogisticRegression(OutOfTrials, GeneralisedLinear):
    """y given x is 1 with log odds `intercept` + x · coefficients, and otherwise 0.

    With `trials`, y is the number of successes in so many trials that each have those odds. Give a
    column's name, one number for all the rows, or a number for each. The row remains the unit that
    must be independent, so its trials need not be.
    """

    def log_density_at(self, at: list[Tensor], y: Tensor, x: Tensor) -> Tensor:
        if self.trials is None:
            return logsigmoid(at[0].mul_(2 * y - 1))
        n = self.greatest(x)
        ways = torch.lgamma(n + 1) - torch.lgamma(y + 1) - torch.lgamma(n - y + 1)
        return (y * logsigmoid(at[0])).addcmul_(n - y, logsigmoid(-at[0])).add_(ways)

    def mean_and_sd_at(self, at: list[Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
        mean = at[0].sigmoid().mul_(self.greatest(x))
        return mean, at[0].neg().sigmoid_().mul_(mean).sqrt_()

    def row_gradients_at(self, at: list[Tensor], y: Tensor, x: Tensor) -> list[Tensor]:
        if self.trials is None:
            return [at[0].mul_(1 - 2 * y).sigmoid_().mul_(2 * y - 1)]
        return [y * at[0].neg().sigmoid_() - (self.greatest(x) - y) * at[0].sigmoid()]

    def row_moments_at(self, at: list[Tensor], x: Tensor, power: float) -> RowMoments:
        if power and self.trials is not None:
            return super().row_moments_at(at, x, power)
        yes, no = at[0].sigmoid(), at[0].neg().sigmoid_()
        one = torch.ones_like(at[0][:, :1])
        if not power:
            return RowMoments(one, [0 * one], {(0, 0): yes.mul_(no).mul_(self.greatest(x))})
        up, down = yes ** (1 + power), no ** (1 + power)
        return RowMoments(up + down, [up * no - down * yes], {(0, 0): up * no**2 + down * yes**2})

    def power_integral_at(self, at: list[Tensor], beta: float, x: Tensor) -> Tensor:
        if self.trials is not None:
            return super().power_integral_at(at, beta, x)
        return (prob := at[0].sigmoid_()) ** (1 + beta) + (1 - prob) ** (1 + beta)

    def pull(self, rows: Array) -> Array:
        return 1.0 * (rows[:, -1] == self.greatest(rows)) - (rows[:, -1] == 0)

    def shrunk(self, rows: Array, leverage: Array) -> Array:
        return (rows[:, -1] + leverage / 2) / (1 + leverage / self.greatest(rows))

    def working(self, predictor: Array, rows: Array, scalar: float) -> tuple[Array, Array]:
        prob = 1 / (1 + np.exp(-predictor.clip(-30, 30)))
        n = self.greatest(rows)
        return n * prob * (1 - prob), (rows[:, -1] / n - prob) / (prob * (1 - prob))
