"""Poisson regression."""

from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_rui.arrays import Array
from sbi_rui.models.poisson import Poisson
from sbi_rui.models.regression import Regression, whitening, windows_around
from sbi_rui.models.sample import Sample, require_counts
from sbi_rui.spaces import Space

__all__ = ["PoissonRegression"]


class PoissonRegression(Regression):
    """y given x is Poisson with log rate `intercept` + x · coefficients."""

    discrete = True
    likelihood_note = (
        "Far outside the search window one row's huge rate can dominate the terms, and the exact "
        "test may accept such θ. They cannot be the projection, and the intervals leave them out."
    )

    def read(self, data: Any) -> Array:
        rows = super().read(data)
        require_counts(rows[:, -1])
        return rows

    def likelihood_space(self, sample: Sample) -> Space:
        """A window of some tens of standard errors, which is well past the set around the fit.

        Much farther out, one row's huge rate dominates the terms, so that the studentized score
        falls to about 1 however bad the fit. Such θ are members, but cannot be the projection.
        """
        estimate, spread = self._least_squares(sample, sample.weights)
        x, y = self.present(sample.rows)
        design = np.column_stack([np.ones(len(y)), x])
        rate = np.exp((design @ estimate).clip(-30, 30))
        basis = whitening(design[:, spread > 0], sample.weights * rate)[0]
        influence = design[:, spread > 0] @ basis @ basis.T
        variance = (sample.weights * (rate + (y - rate) ** 2)) @ influence**2  # model plus sandwich
        reach = 6 * spread + abs(estimate)
        near = (14 + 5 * np.sqrt(len(variance))) * np.sqrt(variance / sample.size)
        reach[spread > 0] = np.minimum(reach[spread > 0], near)
        return self.layout.space(windows_around(estimate, reach))

    def _working(self, predictor: Array, y: Array) -> tuple[Array, Array]:
        rate = np.exp(predictor.clip(-30, 30))
        return rate, y / rate - 1

    def log_density(self, theta: Tensor, x: Tensor) -> Tensor:
        log_rate, y = self._predictor(theta, x).clamp_(max=300), x[:, -1].contiguous()
        rate = log_rate.exp()
        return log_rate.mul_(y).sub_(rate).sub_(torch.lgamma(y + 1))

    def power_integral(self, theta: Tensor, beta: float, x: Tensor) -> Tensor:
        """A cubic spline of log ∫p^(1+β) in the log rate, which is linear past both its ends."""
        log_rate, table = self._predictor(theta, x), _poisson_spline(beta).to(x)
        inside = log_rate.clamp(*_SPLINE_RANGE)
        knot = ((inside - _SPLINE_RANGE[0]) / _SPLINE_STEP).long().clamp_(max=table.shape[1] - 1)
        offset = inside - _SPLINE_RANGE[0] - knot.to(x) * _SPLINE_STEP
        value = table[0].take(knot)
        for row in table[1:]:
            value.mul_(offset).add_(row.take(knot))
        return value.sub_((log_rate - _SPLINE_RANGE[1]).clamp_(min=0), alpha=beta / 2).exp_()


_SPLINE_RANGE, _SPLINE_STEP = (-30.0, 15.0), 0.025


@cache
def _poisson_spline(beta: float) -> Tensor:
    from scipy.interpolate import CubicSpline

    log_rate = np.arange(_SPLINE_RANGE[0], _SPLINE_RANGE[1] + _SPLINE_STEP / 2, _SPLINE_STEP)
    model, rate = Poisson(), torch.tensor(np.exp(log_rate)[:, None])
    nodes, masses = model.masses(rate)
    integral = (masses * model.density(rate, nodes) ** beta).sum(dim=1)
    return torch.tensor(CubicSpline(log_rate, integral.log().numpy()).c)
