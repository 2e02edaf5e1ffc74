"""Quantiles of a model of one variable, as continuous functions of θ."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from sbi_rui.models.base import Law
from sbi_rui.models.quadrature import edges_of
from sbi_rui.models.univariate import Univariate

__all__ = ["quantile_of"]

_ITERATIONS = 60
_RESOLVED = 1e-13  # in probability


def quantile_of(model: Univariate, theta: Tensor, level: float) -> Tensor:
    """(B,). For counts the CDF is joined by straight lines, and the quantile is this rounded up.

    A search or a focused test could do nothing with the steps of the quantile itself.
    """
    edges = edges_of(Law(model, theta)).expand(len(theta), -1)
    edges = torch.cat([edges[:, :1] - 1, edges], dim=1)

    def excess(x: Tensor) -> Tensor:
        return model.log_tails(theta, x)[0].exp_().sub_(level)

    panel = (excess(edges) < 0).sum(dim=1, keepdim=True).clamp(1, edges.shape[1] - 1)
    low, high = edges.gather(1, panel - 1), edges.gather(1, panel)
    if model.discrete:
        return _between_counts(excess, low, high)[:, 0]
    x = (low + high) / 2
    for _ in range(_ITERATIONS):  # Newton's method, or bisection where that leaves the bracket
        miss = excess(x)
        if (done := miss.abs() < _RESOLVED).all():
            break
        low, high = torch.where(miss < 0, x, low), torch.where(miss < 0, high, x)
        guess = x - miss / model.density(theta, x)
        guess = torch.where((guess > low) & (guess < high), guess, (low + high) / 2)
        if ((guess == x) | done).all():
            break
        x = torch.where(done, x, guess)
    return x[:, 0]


def _between_counts(excess: Callable[[Tensor], Tensor], low: Tensor, high: Tensor) -> Tensor:
    for _ in range(min(math.ceil(math.log2(max(float((high - low).max()), 1))), _ITERATIONS)):
        middle = ((low + high) / 2).floor()
        below = excess(middle) < 0
        low, high = torch.where(below, middle, low), torch.where(below, high, middle)
    before, after = excess(torch.cat([low, high], dim=1)).split(1, dim=1)
    return high - (after / (after - before)).nan_to_num(0).clamp(0, 1 - 1e-9)
