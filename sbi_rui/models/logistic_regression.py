"""Logistic regression."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.models.bernoulli import require_binary
from sbi_rui.models.regression import Regression

__all__ = ["LogisticRegression"]


class LogisticRegression(Regression):
    """y given x is 1 with log odds `intercept` + x · coefficients, and otherwise 0."""

    discrete = True

    def read(self, data: Any) -> Array:
        rows = super().read(data)
        require_binary(rows[:, -1])
        return rows

    def _pull(self, y: Array) -> Array:
        return 2 * y - 1

    def _shrunk(self, y: Array, leverage: Array) -> Array:
        return (y + leverage / 2) / (1 + leverage)

    def _working(self, predictor: Array, y: Array, extra: float) -> tuple[Array, Array]:
        prob = 1 / (1 + np.exp(-predictor.clip(-30, 30)))
        return prob * (1 - prob), (y - prob) / (prob * (1 - prob))

    def log_density(self, theta: Tensor, x: Tensor) -> Tensor:
        return torch.nn.functional.logsigmoid(self._predictor(theta, x).mul_(2 * x[:, -1] - 1))

    def row_slopes(self, theta: Tensor, x: Tensor) -> list[Tensor]:
        sign = 2 * x[:, -1] - 1
        return [self._predictor(theta, x).mul_(-sign).sigmoid_().mul_(sign)]

    def row_moments(
        self, theta: Tensor, x: Tensor, power: float
    ) -> tuple[Tensor, list[Tensor], list[Tensor]]:
        odds = self._predictor(theta, x)
        yes, no = odds.sigmoid(), odds.neg().sigmoid_()
        of_yes, of_no = yes ** (1 + power), no ** (1 + power)
        return of_yes + of_no, [of_yes * no - of_no * yes], [of_yes * no**2 + of_no * yes**2]

    def power_integral(self, theta: Tensor, beta: float, x: Tensor) -> Tensor:
        prob = self._predictor(theta, x).sigmoid_()
        return prob ** (1 + beta) + (1 - prob) ** (1 + beta)
