"""The gradient and the Hessian in θ of a weighted sum of a regression's means.

A row's mean is differentiated in its few predictors, and the design matrices carry that to θ. So
either costs a matrix product or two, however many the coefficients.
"""

from collections.abc import Callable
from itertools import combinations_with_replacement

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.models.regression.predictors import Predictors

__all__ = ["summed_derivative"]

_STEPS = {1: 1e-5, 2: 1e-3}  # by order, in a predictor: where rounding and truncation balance


def summed_derivative(
    predictors: Predictors,
    mean_at: Callable[[list[Tensor], Tensor], Tensor],
    order: int,
    theta: Array,
    rows: Array,
    weights: Array,
) -> Array:
    """(B, P) for the first `order`, and (B, P, P) for the second."""
    x = torch.from_numpy(rows)
    blocks = list(enumerate(predictors.blocks))
    at = predictors.at(torch.tensor(theta), x)
    designs = [predictor.design(rows) for predictor in predictors.members]
    steps = [
        _STEPS[order] * (value if predictor.is_positive else value.abs().clamp(1, 1e3))
        for predictor, value in zip(predictors.members, at, strict=True)
    ]

    def mean(*moves: tuple[int, int]) -> Tensor:
        moved = [value.clone() for value in at]
        for k, sign in moves:
            moved[k] += sign * steps[k]
        return mean_at(moved, x).expand(len(theta), len(rows))

    if order == 1:
        slopes = [((mean((k, 1)) - mean((k, -1))) / (2 * steps[k])).numpy() for k, _ in blocks]
        return np.hstack([slope * weights @ z for slope, z in zip(slopes, designs, strict=True)])
    hessians = np.zeros((*theta.shape, theta.shape[1]))
    for (j, block_j), (k, block_k) in combinations_with_replacement(blocks, 2):
        change = sum(a * b * mean((j, a), (k, b)) for a in (-1, 1) for b in (-1, 1))
        curvatures = (change / (4 * steps[j] * steps[k])).numpy() * weights
        hessians[:, block_j, block_k] = block = designs[j].T @ (curvatures[..., None] * designs[k])
        hessians[:, block_k, block_j] = block.mT
    return hessians
