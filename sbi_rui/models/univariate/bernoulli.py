"""The Bernoulli distribution."""

from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.models.sample import Sample, refuse_rows
from sbi_rui.models.univariate.family import Family

__all__ = ["Bernoulli"]


class Bernoulli(Family):
    """Outcomes 0 and 1. `prob` may be a `Union`: `Union({"prob": 0}, {"prob": (0.5, 1)})`."""

    discrete = True
    support = (0, 1)
    domains: ClassVar = {"prob": (0.0, 1.0)}

    def __init__(self, prob: Any = None) -> None:
        super().__init__(None, {"prob": (0, 1) if prob is None else prob}, prob=prob)

    def read(self, data: Any) -> Array:
        rows = super().read(data)
        refuse_rows((rows != 0) & (rows != 1), rows, "has the outcome {}, which must be 0 or 1.")
        return rows

    def part_log_density(self, x: Tensor, log_weight: Tensor, *parameters: Tensor) -> Tensor:
        (prob,) = parameters
        return torch.where(x == 1, prob.log(), torch.where(x == 0, torch.log1p(-prob), -torch.inf))

    def part_gradients(self, x: Tensor, *parameters: Tensor) -> list[Tensor]:
        return [torch.where(x == 1, 1 / parameters[0], -1 / (1 - parameters[0]))]

    def part_log_tails(self, x: Tensor, *parameters: Tensor) -> tuple[Tensor, Tensor]:
        above = torch.where(x < 0, 1.0, torch.where(x < 1, parameters[0], 0.0))
        return torch.log1p(-above), above.log()

    def part_landmarks(self, *parameters: Tensor) -> Tensor:
        return parameters[0].new_tensor([0.0, 2.0]).expand(len(parameters[0]), 2)

    def part_mean(self, *parameters: Tensor) -> Tensor:
        return parameters[0]

    def part_mode(self, *parameters: Tensor) -> Tensor:
        return parameters[0].round()

    def part_guess(self, centre: Array, spread: Array) -> dict[str, Array]:
        return {"prob": centre.clip(1e-3, 1 - 1e-3)}

    def maximum_likelihood(self, sample: Sample) -> Array:
        return np.array([sample.mean])

    def power_integral(self, theta: Tensor, beta: float, x: Tensor) -> Tensor:
        return theta ** (1 + beta) + (1 - theta) ** (1 + beta)
