"""The integrals of the Poisson and Negative Binomial regressions, read from splines.

That is some ten times as fast as a sum for each row.
"""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from sbi_rui.models.regression.law import RowMoments
from sbi_rui.models.regression.surface import BicubicSpline
from sbi_rui.models.univariate.negative_binomial import NegativeBinomial, size_gradient
from sbi_rui.models.univariate.poisson import Poisson

__all__ = [
    "LOG_SIZES",
    "negative_binomial_mass",
    "negative_binomial_moments",
    "poisson_mass",
    "poisson_moments",
]

LOG_SIZES = -14.0, 14.0  # a fit stays within these. The upper one is as good as a Poisson.
_LOG_MEANS = -14.0, 16.0
_NEARLY_NORMAL = 7.0  # a log mean
_SPLINE_RANGE, _SPLINE_STEP = (-30.0, 15.0), 0.025  # of a Poisson's log rate


def poisson_mass(log_rate: Tensor, power: float) -> Tensor:
    """∫p^(1+γ). Its log is linear in the log rate past both ends of the spline."""
    log_mass = _interpolated(_poisson_splines(power)[0], log_rate)
    return log_mass.sub_((log_rate - _SPLINE_RANGE[1]).clamp_(min=0), alpha=power / 2).exp_()


def poisson_moments(log_rate: Tensor, lowered: Tensor, power: float) -> RowMoments:
    """`lowered` is the log rate, kept from overflowing."""
    if not power:
        one = torch.ones_like(log_rate[:, :1])
        return RowMoments(one, [0 * one], {(0, 0): lowered.exp_()})
    mass = poisson_mass(log_rate, power)
    mean, square = (_interpolated(table, lowered) for table in _poisson_splines(power)[1:])
    return RowMoments(mass, [mass * mean], {(0, 0): mass * square.exp_() * lowered.exp()})


def negative_binomial_mass(log_mean: Tensor, log_size: Tensor, power: float) -> Tensor:
    """∫p^(1+γ). Past the table, at a tiny size, the term for a count of 0 is nearly all of it."""
    log_mass = _read(0, log_mean, log_size, power)
    if (beyond := log_size < LOG_SIZES[0]).any():
        zero = -log_size.exp() * torch.nn.functional.softplus(log_mean - log_size, threshold=40)
        log_mass = torch.where(beyond, (1 + power) * zero, log_mass)
    return log_mass.clamp_(max=0).exp_()


def negative_binomial_moments(log_mean: Tensor, log_size: Tensor, power: float) -> RowMoments:
    def read(k: int) -> Tensor:
        return _read(k, log_mean, log_size, power)

    if not power:
        variance = (log_mean - log_size).sigmoid_().mul_(log_size.exp())
        second = {(0, 0): variance, (1, 1): read(2).exp_()}
        return RowMoments(torch.ones_like(log_size), [0 * log_size] * 2, second)
    mass, of_mean, of_size = squares = [read(k).exp_() for k in range(3)]
    roots = [square.sqrt() for square in squares]
    first = [read(2 + k) * roots[0] * roots[k] for k in (1, 2)]
    across = read(5) * roots[1] * roots[2]
    return RowMoments(mass, first, {(0, 0): of_mean, (1, 1): of_size, (0, 1): across})


def _read(k: int, log_mean: Tensor, log_size: Tensor, power: float) -> Tensor:
    """The k-th of the `_integrals`. Past the greatest size, a count of large mean is about normal,
    and its integrals scale as that one's do when the mean and the size shrink together."""
    table, past = _integrals(power)[k], (log_size - LOG_SIZES[1]).clamp(min=0)
    if not past.any():
        return table(log_mean, log_size)
    shrunk = (log_mean - _NEARLY_NORMAL).clamp_(min=0).minimum(past)
    growth = [0 * shrunk, shrunk, 2 * shrunk - 4 * past]  # of the logs, but not of the cosines
    value = table(log_mean - shrunk, log_size - past)
    return value + growth[k] - power / 2 * shrunk if k < len(growth) else value


def _interpolated(table: Tensor, log_rate: Tensor) -> Tensor:
    """A spline's value, which is constant past both its ends."""
    table = table.to(log_rate)
    inside = log_rate.clamp(*_SPLINE_RANGE)
    knot = ((inside - _SPLINE_RANGE[0]) / _SPLINE_STEP).long().clamp_(max=table.shape[1] - 1)
    offset = inside - _SPLINE_RANGE[0] - knot.to(log_rate) * _SPLINE_STEP
    value = table[0].take(knot)
    for row in table[1:]:
        value.mul_(offset).add_(row.take(knot))
    return value


@cache
def _poisson_splines(beta: float) -> list[Tensor]:
    """log ∫p^(1+β), and under p^(1+β) the mean of y − rate and the log of its mean square/rate."""
    from scipy.interpolate import CubicSpline

    log_rate = np.arange(_SPLINE_RANGE[0], _SPLINE_RANGE[1] + _SPLINE_STEP / 2, _SPLINE_STEP)
    model, rate = Poisson(), torch.tensor(np.exp(log_rate)[:, None])
    nodes, masses = model.masses(rate)
    masses = masses * model.density(rate, nodes) ** beta
    integral, gaps = masses.sum(dim=1), nodes - rate
    mean, square = ((masses * gaps**k).sum(dim=1) / integral for k in (1, 2))
    curves = integral.log(), mean, (square / rate[:, 0]).log()
    return [torch.tensor(CubicSpline(log_rate, curve.numpy()).c) for curve in curves]


@cache
def _integrals(power: float) -> list[BicubicSpline]:
    """Under p^(1+γ), with s and t the gradients in the log mean and the size: the logs of the
    integrals of 1, s² and t², and then the cosines between 1 and s, 1 and t, and s and t."""
    model = NegativeBinomial()

    def at(log_means: Tensor, log_size: float) -> Tensor:
        theta = torch.stack([log_means, torch.full_like(log_means, log_size)], dim=1).exp()
        mean, size = theta.split(1, dim=1)
        y, masses = model.masses(theta)
        if power:
            masses = masses * model.density(theta, y) ** power
        gradients = torch.stack(
            [y * 0 + 1, (y - mean) / (mean / size + 1), size_gradient(y, mean, size)], 1
        )
        products = (gradients * masses[:, None]) @ gradients.mT
        squares = products.diagonal(dim1=1, dim2=2)
        cosines = products / (squares[:, :, None] * squares[:, None]).sqrt()
        return torch.cat([squares.log(), cosines[:, [0, 0, 1], [1, 2, 2]]], dim=1)

    return BicubicSpline.tabulated(at, _LOG_MEANS, LOG_SIZES, sloping=3)
