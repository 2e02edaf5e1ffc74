"""Bentkus's bound, with a known variance or (after Kuchibhotla and Zheng) an estimated one."""

from dataclasses import dataclass

import numpy as np
from scipy import special
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.thresholds.base import BoundedRule, Terms
from sbi_rui.thresholds.concentration import VarianceRule

__all__ = ["Bentkus", "EmpiricalBentkus"]

_UNDERFLOW = -500.0  # below this log p, Chernoff's larger bound takes over
_HANDOVER = 100.0  # it does so gradually over this range of log p, so that the score keeps rising


@dataclass
class Bentkus(VarianceRule):
    """p = inf_t E(ΣG − t)₊² / (n T̄ − t)², for two-point G with top R, mean 0 and variance S²."""

    name = "bentkus"
    work = 3000

    def log_p(self, terms: Terms, mean: Tensor, lower: Tensor, span: Tensor) -> Array:
        variance = self.variance_bound(span) / span**2
        return _log_bound((mean / span).numpy(), variance.numpy(), terms.n)


@dataclass
class EmpiricalBentkus(BoundedRule):
    """The least α at which Bentkus's bound, with a level-α/3 bound on S, is at most 2α/3.

    From k = ⌊n/2⌋ pairs, Ŝ = g + √(S̄² + g²), where g = R Φ⁻¹(1 − 2α/3e²) / (2√(2k)).
    """

    name = "empirical_bentkus"
    work = 25_000

    @property
    def ordered(self) -> bool:
        return True

    def log_p(self, terms: Terms, mean: Tensor, lower: Tensor, span: Tensor) -> Array:
        from scipy.optimize.elementwise import find_root

        pairs, rows = terms.n // 2, terms.in_order()
        steps = rows[:, 1 : 2 * pairs : 2] - rows[:, : 2 * pairs : 2]
        paired = (steps.square_().mean(dim=1) / 2 / span**2).numpy()
        average = (mean / span).numpy()

        def excess(log_alpha: Array, average: Array, paired: Array) -> Array:
            g = -special.ndtri_exp(log_alpha + np.log(2 / 3) - 2) / (2 * np.sqrt(2 * pairs))
            variance = (g + np.sqrt(paired + g**2)) ** 2
            return _log_bound(average, variance, terms.n) + np.log(1.5) - log_alpha

        log_p = excess(np.zeros_like(average), average, paired)  # Ŝ is least at α = 1
        if (rejects := log_p < 0).any():
            bracket = log_p[rejects] - 1, 0.0
            moments = average[rejects], paired[rejects]
            root = find_root(excess, bracket, args=moments, tolerances={"xatol": 1e-10})
            log_p[rejects] = root.x
        return log_p


def _log_bound(mean: Array, variance: Array, n: int) -> Array:
    """log P₂ for R = 1, where ΣG is a shifted and scaled Binomial(n, S²/(1 + S²))."""
    prob = variance / (1 + variance)
    share = np.minimum((mean + variance) / (1 + variance), 1).clip(min=prob)
    log_p = -n * (special.rel_entr(share, prob) + special.rel_entr(1 - share, 1 - prob))
    log_p = np.where(mean > 0, log_p * np.maximum(mean, 1), np.log1p(n * mean**2 / variance))
    exact = (mean > 0) & (share < 1) & (log_p > _UNDERFLOW)
    if exact.any():
        sharper = _binomial_bound(n * share[exact], prob[exact], n) - log_p[exact]
        log_p[exact] += sharper * np.minimum((log_p[exact] - _UNDERFLOW) / _HANDOVER, 1)
    return log_p


def _binomial_bound(x: Array, prob: Array, n: int) -> Array:
    """The best t lies in (k − 1, k] for some k, where the bound is Cantelli's for Z given Z ≥ k."""
    from scipy.stats import binom

    centre, miss = n * prob, 1 - prob

    def given_at_least(k: Array) -> tuple[Array, Array, Array]:
        """The chance of Z ≥ k, and then Z's mean and variance."""
        tail = np.where(k > 0, special.betainc(np.maximum(k, 1), n - k + 1, prob), 1)
        shift = k * miss * binom.pmf(k, n, prob) / tail
        spread = centre * miss + shift * (k - centre - prob - shift)
        return tail, centre + shift, np.maximum(spread, 1e-300)

    low, high = np.full_like(x, -1), np.floor(x)
    while (high - low > 1).any():  # the least k whose best t is at most k
        k = np.ceil((low + high) / 2)
        _, mean, spread = given_at_least(k)
        enough = (x - mean) * (mean - k) <= spread
        low, high = np.where(enough, low, np.minimum(k, high - 1)), np.where(enough, k, high)
    tail, mean, spread = given_at_least(high)
    return np.log(tail) - np.log1p(np.maximum(x - mean, 0) ** 2 / spread)
