"""Quantiles of a model of one variable, as continuous functions of θ."""

import math
from typing import Any

import torch
from scipy import special
from torch import Tensor

from sbi_rui.models.base import Law
from sbi_rui.models.quadrature import edges_of

__all__ = ["quantile_of"]

_ITERATIONS = 60
_GRID, _FARTHEST = 24, 1e18
_RESOLVED, _NEARLY = 1e-13, 3e-8  # in probability; the miss from which one Newton step gets there


def quantile_of(model: Any, theta: Tensor, level: float) -> Tensor:
    """(B,). For counts, log P(X > x) is joined by straight lines between the whole numbers, and
    the quantile is this rounded up. A search could do nothing with the quantile's own steps.
    """
    return (_of_counts if model.discrete else _of_density)(model, theta, level)


def _of_counts(model: Any, theta: Tensor, level: float) -> Tensor:
    """Each round tries a grid of counts in the bracket. The first grid is the smallest counts."""
    quantiles = torch.empty_like(theta[:, 0])
    live = torch.arange(len(theta))
    steps = torch.arange(_GRID + 1).to(theta)
    x = torch.cat([steps[:-1] - 1, steps.new_tensor([_FARTHEST])]).expand(len(theta), -1)
    for _ in range(_ITERATIONS):
        excess = model.log_above(theta[live], x).clamp(min=-1e3) - math.log1p(-level)
        crossing = (excess > 0).sum(dim=1, keepdim=True).clamp(1, _GRID)
        pair = torch.cat([crossing - 1, crossing], dim=1)
        (low, high), (before, after) = x.gather(1, pair).T, excess.gather(1, pair).T
        quantiles[live] = high - (after / (after - before)).nan_to_num(0).clamp(0, 1 - 1e-9)
        if not (wide := (high - low > 1) & (high - low > 1e-12 * high)).any():
            break
        live, low, high = live[wide], low[wide, None], high[wide, None]
        even, geometric = low + (high - low) * steps / _GRID, low * (high / low) ** (steps / _GRID)
        x = torch.where(high > 4 * low + 4, geometric, even).round()
    return quantiles


def _of_density(model: Any, theta: Tensor, level: float) -> Tensor:
    edges = edges_of(Law(model, theta)).expand(len(theta), -1)

    def excess(x: Tensor) -> Tensor:
        return model.log_tails(theta, x)[0].exp_().sub_(level)

    at_edges = excess(edges)
    panel = (at_edges < 0).sum(dim=1, keepdim=True).clamp(1, edges.shape[1] - 1)
    pair = torch.cat([panel - 1, panel], dim=1)
    low, high = edges.gather(1, pair).split(1, dim=1)
    below, above = torch.special.ndtri(at_edges.gather(1, pair) + level).split(1, dim=1)
    share = (float(special.ndtri(level)) - below) / (above - below)  # exact for a normal law
    x = low.lerp(high, share.nan_to_num_(0.5).clamp_(1e-3, 1 - 1e-3))
    for _ in range(_ITERATIONS):  # Newton's method, or bisection where that leaves the bracket
        miss = excess(x)
        if (done := miss.abs() < _RESOLVED).all():
            break
        low, high = torch.where(miss < 0, x, low), torch.where(miss < 0, high, x)
        guess = x - miss / model.density(theta, x)
        if ((miss.abs() < _NEARLY) & (guess >= low) & (guess <= high) | done).all():
            return torch.where(done, x, guess)[:, 0]
        guess = torch.where((guess > low) & (guess < high), guess, (low + high) / 2)
        if ((guess == x) | done).all():
            break
        x = torch.where(done, x, guess)
    return x[:, 0]
