"""The paper's own sets for a causal effect, and its pilot. `cause` is a column, 0 or 1."""

from typing import Any

import numpy as np
import torch
from scipy import stats

from sbi_rui.core.arrays import Array
from sbi_rui.core.minimise import minimise
from sbi_rui.models import Law

__all__ = ["fixed_point_pilot", "likelihood_ratio_holds", "pieces_of", "profile_holds"]


def fixed_point_pilot(beta: float, rows: Array) -> Array:
    """Minimum density power divergence by reweighted least squares; β = 0 is maximum likelihood."""
    cause, outcome = rows.T, rows.T[::-1]  # the first axis is the branch
    weights = np.ones_like(cause)
    for step in range(25 if beta else 1):
        effect = np.sum(weights * cause * outcome, axis=1) / np.sum(weights * cause**2, axis=1)
        squares = cause**2 + (outcome - effect[:, None] * cause) ** 2
        mass = weights.mean(axis=1) - bool(step) * beta / (1 + beta) ** 2
        variance = np.mean(weights * squares, axis=1) / (2 * mass)
        weights = np.exp(-beta * squares / (2 * variance[:, None]))
    loss = variance**-beta * (beta / (1 + beta) ** 2 - weights.mean(axis=1)) if beta else variance
    best = loss.argmin()
    return np.r_[effect * (np.arange(2) == best), np.sqrt(variance[best])]


def profile_holds(test: Any, cause: int, effects: Array, alpha: float) -> Array:
    """Test each effect at the other parameters that fit the test rows best, for a single split."""
    x, weights = torch.tensor(test.sample.rows), torch.tensor(test.sample.weights)
    unit = test.divergence.scale(test.pilot_law, test.sample)

    def theta_at(z: Array, which: Array) -> Array:
        sd = test.pilot[2] * 30 ** (2 * z - 1)
        return np.column_stack([effects[which, None] * np.eye(2)[cause], sd])

    def loss(theta: Array) -> Array:
        parts = torch.tensor(theta).split(64)
        losses = [test.divergence.loss(Law(test.model, part), x, weights) for part in parts]
        return torch.cat(losses).numpy() / unit

    start = np.full((len(effects), 1), 0.5)
    z, _ = minimise(lambda z, which: loss(theta_at(z, which)), start, tolerance=1e-8)
    theta = theta_at(z, np.arange(len(effects)))
    if (effects == 0).any():  # no effect leaves the whole of the other branch free
        reverse = test.hints[1:][test.hints[1:, cause] == 0]
        theta[effects == 0] = reverse[loss(reverse).argmin()]
    return test.contains(theta, alpha)


def likelihood_ratio_holds(rows: Array, cause: int, effects: Array, alpha: float) -> Array:
    """The likelihood ratio against any covariance: χ² with 2 degrees of freedom, or 1 at 0."""
    moments = np.cov(rows[:, [cause, 1 - cause]].T, bias=True)
    (own, cross), (_, other) = moments
    residual = np.where(effects == 0, -(cross**2) / other, effects**2 * own - 2 * effects * cross)
    variance = (own + other + residual) / 2
    statistic = len(rows) * np.log(variance**2 / np.linalg.det(moments))
    return statistic <= np.where(effects == 0, *stats.chi2.isf(alpha, [1, 2]))


def pieces_of(effects: Array, holds: Array) -> list[tuple[float, float]]:
    """The runs of members on an increasing grid."""
    edges = np.flatnonzero(np.diff(np.r_[False, holds, False])).reshape(-1, 2)
    return [(float(effects[start]), float(effects[stop - 1])) for start, stop in edges]
