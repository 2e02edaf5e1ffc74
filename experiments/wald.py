"""The classical sets for a mixture of two Geometrics, in the coordinates (π, λ₁, λ₂)."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import stats

import sbi_rui as rui
from sbi_rui.core.arrays import Array
from sbi_rui.fitting.pilot import fit_pilots
from sbi_rui.models import Sample

__all__ = ["Ellipsoid", "bootstrap_set", "maximum_likelihood", "sandwich_set"]

_SINGULAR = 1e-8  # the ratio of a matrix's least eigenvalue to its greatest


class Ellipsoid(NamedTuple):
    centre: Array
    covariance: Array
    radius: float  # squared

    def squares(self, points: Array) -> Array:
        gaps = points - self.centre
        return np.einsum("bi,ib->b", gaps, np.linalg.solve(self.covariance, gaps.T))

    def contains(self, points: Array) -> Array:
        return self.squares(points) <= self.radius


def maximum_likelihood(samples: list[Sample]) -> Array:
    """(π, λ₁, λ₂) for each sample, where λ₁ ≤ λ₂ and π is the second component's weight."""
    fits = np.array(fit_pilots(rui.GeometricMixture(), rui.KL(), samples, range(len(samples))))
    return np.where((fits[:, 2] <= fits[:, 3])[:, None], fits[:, 1:], fits[:, [0, 3, 2]])


def sandwich_set(sample: Sample, estimate: Array, alpha: float) -> Ellipsoid | None:
    """Wald's set with Huber and White's covariance, or None where that is singular."""
    x, weights = torch.tensor(sample.rows), torch.tensor(sample.weights)

    def log_mass(theta: torch.Tensor) -> torch.Tensor:
        share, first, second = theta
        return ((1 - share) * first * (1 - first) ** x + share * second * (1 - second) ** x).log()

    at = torch.tensor(estimate.clip(1e-9, 1 - 1e-9))
    scores = torch.autograd.functional.jacobian(log_mass, at, vectorize=True).numpy()
    hessian = torch.autograd.functional.hessian(lambda t: log_mass(t) @ weights, at).numpy()
    meat = scores.T * sample.weights @ scores
    if _is_singular(hessian) or _is_singular(meat):
        return None
    bread = np.linalg.inv(hessian)
    return Ellipsoid(estimate, bread @ meat @ bread / sample.size, stats.chi2(3).isf(alpha))


def bootstrap_set(
    sample: Sample, estimate: Array, alpha: float, resamples: int, rng: np.random.Generator
) -> Ellipsoid | None:
    """The ellipsoid about the estimate that has the refits' shape, and holds 1 − α of them."""
    tables = rng.multinomial(sample.size, sample.weights, resamples)
    refits = maximum_likelihood([Sample.tally(sample.rows, counts) for counts in tables])
    shape = Ellipsoid(estimate, np.cov(refits.T), np.nan)
    if _is_singular(shape.covariance):
        return None
    return shape._replace(radius=np.quantile(shape.squares(refits), 1 - alpha))


def _is_singular(matrix: Array) -> bool:
    sizes = abs(np.linalg.eigvalsh(matrix))
    return bool(sizes.min() <= _SINGULAR * sizes.max())
