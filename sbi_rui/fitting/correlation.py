"""How a common correlation ρ within groups changes the model's own variance of a quantity ψ.

Row i moves ψ by u_i e_i, where e_i is its standardised score and u_i its signed influence. The
scores have the variance σ² within groups and τ² between them, so ρ = τ²/(σ² + τ²). Group g then
carries the variance v_g = σ² Σu² + τ² (Σu)². Every group helps to estimate τ², even one that has no
say in ψ. That matters where a group's own residuals cannot show its effect, as if it alone is
treated.
"""

from typing import NamedTuple

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.models import Sample

__all__ = ["Correlation", "DesignEffect"]

_PLENTY = 100  # groups. With more, Bell and McCaffrey's count would hardly move a cut.
_LEAST_FREEDOM = 0.5  # that the fit must leave, for a variance to be estimated


class DesignEffect(NamedTuple):
    """A `factor` on the variance that independent rows would give, and its degrees of freedom.

    `shares` has the part of a held fit's rise in loss that each group would bear with no noise.
    """

    factor: float = 1.0
    freedom: float = np.inf
    shares: Array | None = None


class Correlation:
    """Of the `scores`, which the fit has made orthogonal to the columns of the `design`."""

    def __init__(self, sample: Sample, scores: Array, design: Array) -> None:
        assert sample.groups is not None
        self._sums, self._counts = sample.groups.matrix, sample.counts
        scores, sizes = np.nan_to_num(scores).clip(-1e100, 1e100), sample.groups.sizes
        self._basis = _orthonormal(np.nan_to_num(design), self._counts)
        self._basis_sums = self._sums @ self._basis
        leverages = np.square(self._basis_sums).sum(axis=1) / sizes
        means = self._sums @ scores / sizes
        self._mean_square = self._within = float(sample.weights @ scores**2)
        left = sample.size - len(sizes) - (self._basis.shape[1] - leverages.sum())
        if left > _LEAST_FREEDOM:
            self._within = max(self._counts @ scores**2 - sizes @ means**2, 0) / left
        spare = (1 - leverages).clip(0)
        excess = (means**2).sum() - self._within * (spare / sizes).sum()
        self._between = max(excess, 0) / spare.sum() if spare.sum() > _LEAST_FREEDOM else 0.0

    def effect_on(self, influences: Array) -> DesignEffect:
        """The freedom is Bell and McCaffrey's, or the groups that in effect carry the variance."""
        u = np.nan_to_num(influences / abs(influences).max())
        totals, squares = self._sums @ u, self._sums @ u**2
        carried = self._within * squares + self._between * totals**2
        if not carried.sum() * self._mean_square > 0:
            return DesignEffect()
        freedom = carried.sum() ** 2 / (carried**2).sum()
        if freedom < _PLENTY:
            freedom = np.fmin(freedom, self._satterthwaite(u, totals, carried))
        factor = carried.sum() / squares.sum() / self._mean_square
        return DesignEffect(factor, float(freedom), squares / squares.sum())

    def _satterthwaite(self, u: Array, totals: Array, carried: Array) -> float:
        """(tr M)²/tr M², for the covariance M = diag(v) + L K Lᵀ of the groups' residual sums."""
        sums, identity = self._basis_sums, np.eye(self._basis.shape[1])
        left = np.hstack([self._sums @ (u[:, None] * self._basis), totals[:, None] * sums])
        fitted = self._between * sums.T @ sums - self._within * identity
        crossed = -self._between * identity
        middle = np.block([[fitted, crossed], [crossed, 0 * identity]])
        diagonal, product = ((left @ middle) * left).sum(axis=1), middle @ (left.T @ left)
        square = carried @ (carried + 2 * diagonal) + (product * product.T).sum()
        return float((carried + diagonal).sum() ** 2 / square) if square > 0 else 0.0


def _orthonormal(design: Array, counts: Array) -> Array:
    design = design / (abs(design).max(axis=0) + 1e-300)
    values, axes = np.linalg.eigh((design.T * counts) @ design)
    kept = values > 1e-12 * values.max(initial=0)
    return design @ (axes[:, kept] / np.sqrt(values[kept]))
