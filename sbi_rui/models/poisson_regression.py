"""Poisson regression."""

from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.models.poisson import Poisson
from sbi_rui.models.regression import Regression, RowMoments
from sbi_rui.models.sample import require_counts

__all__ = ["CountRegression", "PoissonRegression"]


class CountRegression(Regression):
    """The predictor is the log of a count's mean."""

    discrete = may_be_overdispersed = True

    def read(self, data: Any) -> Array:
        rows = super().read(data)
        require_counts(rows[:, -1])
        return rows

    def _linearised(self, y: Array) -> Array:
        return np.log(y + 0.5)

    def _working(self, predictor: Array, rows: Array, extra: float) -> tuple[Array, Array]:
        """The variance is mean + mean²/`extra`."""
        rate = np.exp(predictor.clip(-30, 30))
        return rate / (1 + rate / extra), rows[:, -1] / rate - 1


class PoissonRegression(CountRegression):
    """y given x is Poisson with log rate `intercept` + x · coefficients."""

    def log_density_at(self, at: list[Tensor], x: Tensor) -> Tensor:
        log_rate, y = _without_overflow(at[0]), x[:, -1].contiguous()
        rate = log_rate.exp()
        return log_rate.mul_(y).sub_(rate).sub_(torch.lgamma(y + 1))

    def row_slopes_at(self, at: list[Tensor], x: Tensor) -> list[Tensor]:
        return [x[:, -1] - _without_overflow(at[0]).exp_()]

    def row_moments_at(self, at: list[Tensor], x: Tensor, power: float) -> RowMoments:
        log_rate = _without_overflow(at[0])
        if not power:
            return torch.ones_like(at[0][:, :1]), [0 * at[0][:, :1]], [log_rate.exp_()]
        mass, rate = self.power_integral_at(at, power, x), log_rate.exp()
        mean, square = (_interpolated(table, log_rate) for table in _poisson_splines(power)[1:])
        return mass, [mass * mean], [mass * square.exp_() * rate]

    def power_integral_at(self, at: list[Tensor], beta: float, x: Tensor) -> Tensor:
        """A cubic spline of log ∫p^(1+β) in the log rate, which is linear past both its ends."""
        log_rate = at[0]
        value = _interpolated(_poisson_splines(beta)[0], log_rate)
        return value.sub_((log_rate - _SPLINE_RANGE[1]).clamp_(min=0), alpha=beta / 2).exp_()


def _without_overflow(log_rate: Tensor) -> Tensor:
    """Absurd rates, lowered together. Their ratios decide a studentized score, so a plain cap would
    make them equal, and give the set an end that is not there."""
    if log_rate.amax() <= _HIGHEST_LOG_RATE:
        return log_rate
    excess = (log_rate.amax(dim=1, keepdim=True) - _HIGHEST_LOG_RATE).clamp_(min=0)
    return torch.maximum(log_rate - excess, log_rate.clamp(max=_HIGHEST_LOG_RATE / 2))


_HIGHEST_LOG_RATE = 300.0  # its square still fits in float64
_SPLINE_RANGE, _SPLINE_STEP = (-30.0, 15.0), 0.025


def _interpolated(table: Tensor, log_rate: Tensor) -> Tensor:
    """A spline's value, which is constant past both its ends."""
    table, inside = table.to(log_rate), log_rate.clamp(*_SPLINE_RANGE)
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
