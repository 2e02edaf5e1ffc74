"""The multivariate normal location model."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core.arrays import Array, as_array, whole
from sbi_rui.core.errors import InputError
from sbi_rui.models.base import Law
from sbi_rui.models.moments import Moments, unit_of
from sbi_rui.models.parameters import Layout, Parameter, suffixed
from sbi_rui.models.sample import Sample, as_rows
from sbi_rui.models.smooth import SmoothModel
from sbi_rui.models.tags import Divergences
from sbi_rui.models.univariate.normal import LOG_ROOT_2PI, normal_power_integral
from sbi_rui.spaces import Space

__all__ = ["MultivariateNormal"]


class MultivariateNormal(SmoothModel):
    """N((`mean_1`, …, `mean_d`), `covariance`), where the covariance is known: I unless given."""

    has_one_minimum = True
    divergences = Divergences(
        ("kl", "density_power", "hellinger", "total_variation", "mmd"), is_symmetric=True
    )

    def __init__(self, dim: int, mean: Any = None, covariance: Any = None) -> None:
        self.dim = whole(dim, "dim")
        self.layout = Layout(Parameter("mean", mean, suffixed("mean", self.dim)))
        matrix = np.eye(self.dim) if covariance is None else as_array(covariance, "covariance")
        is_square = matrix.shape == (self.dim, self.dim)
        is_symmetric = is_square and np.allclose(matrix, matrix.T, atol=0)
        if not is_symmetric or np.linalg.eigvalsh(matrix)[0] <= 0:
            raise InputError(f"covariance must be {dim} × {dim}, symmetric and positive definite.")
        setting = None if covariance is None else matrix.tolist()
        super().__init__(dim=self.dim, mean=mean, covariance=setting)
        self._variances, self._axes = (torch.tensor(part) for part in np.linalg.eigh(matrix))
        self._sds = np.sqrt(np.diag(matrix))
        self._log_peak = float(-self.dim * LOG_ROOT_2PI - self._variances.log().sum() / 2)

    def read(self, data: Any) -> Array:
        return as_rows(data, self.dim).reshape(-1, self.dim)

    @property
    def given_bounds(self) -> dict[str, tuple[float, float]]:
        return self.layout.given_bounds

    def space_for(self, sample: Sample | None) -> Space:
        if sample is None:
            return self.layout.space(None)
        margin = 5 * self._sds
        window = sample.rows.min(axis=0) - margin, sample.rows.max(axis=0) + margin
        return self.layout.space({"mean": window})

    def starts(self, sample: Sample, rng: np.random.Generator) -> Array:
        return np.array([np.median(sample.quantiles(rng.random(2001)), axis=0), sample.mean])

    def maximum_likelihood(self, sample: Sample) -> Array:
        return sample.mean

    def _exponent(self, theta: Tensor, x: Tensor, variances: Tensor, constant: float) -> Tensor:
        """constant − ½ (x − θ)ᵀ V⁻¹ (x − θ), as one matrix product about the rows' centre."""
        whiten = (self._axes / variances.sqrt()).to(x)
        centre = x[:: len(x) // 16 + 1].median(dim=0).values  # an outlier would drag a mean
        rows, means = (x - centre) @ whiten, (theta - centre) @ whiten
        halves = constant - rows.square().sum(dim=1) / 2
        return torch.addmm(halves, means, rows.T).sub_(means.square().sum(1, keepdim=True) / 2)

    def log_density(self, theta: Tensor, x: Tensor) -> Tensor:
        return self._exponent(theta, x, self._variances, self._log_peak)

    def peak(self, theta: Tensor) -> Tensor:
        return torch.full_like(theta[:, :1], math.exp(self._log_peak))

    def power_integral(self, theta: Tensor, beta: float, x: Tensor) -> Tensor:
        return normal_power_integral(torch.full_like(theta[:, :1], self._log_peak), beta, self.dim)

    def axes(self, sample: Sample) -> Array:
        return np.diag([unit_of(column, sample) for column in sample.rows.T])

    def _precision(self, like: Tensor) -> Tensor:
        return (self._axes / self._variances @ self._axes.T).to(like)

    def gradients(self, theta: Tensor, x: Tensor, power: float, axes: Tensor) -> Tensor:
        gradients = (x - theta[:, None]) @ (self._precision(x) @ axes)
        return gradients.mul_((power * self.log_density(theta, x)).exp_()[..., None])

    def moments(self, theta: Tensor, power: float, axes: Tensor) -> Moments:
        mass = self.power_integral(theta, power, theta)[:, 0]
        second = mass[:, None, None] * (axes.T @ self._precision(theta) @ axes) / (1 + power)
        return Moments(mass, torch.zeros_like(theta), second)

    def kernel_mean(self, theta: Tensor, x: Tensor, bandwidth: float) -> Tensor:
        blurred = self._variances + bandwidth**2
        shrink = float((bandwidth**2 / blurred).log().sum() / 2)
        return self._exponent(theta, x, blurred, shrink).exp_()

    def kernel_product(self, theta: Tensor, other: Law, bandwidth: float) -> Tensor:
        blurred = (2 * self._variances + bandwidth**2).to(theta)
        gap = (theta - other.theta) @ self._axes.to(theta)
        return (((bandwidth**2 / blurred).log() - gap**2 / blurred) / 2).sum(1, keepdim=True).exp()

    def typical_rows(self, theta: Tensor, n: int, rng: np.random.Generator) -> Array:
        root = (self._axes * self._variances.sqrt()).numpy()
        return theta.numpy() + rng.standard_normal((n, self.dim)) @ root.T
