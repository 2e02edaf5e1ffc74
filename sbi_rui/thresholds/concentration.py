"""Finite-sample rules that need only T̄. Each goes on past p = 1 by mirroring itself in T̄ = 0."""

from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_rui.core.arrays import positive
from sbi_rui.thresholds.base import BoundedRule, Terms

__all__ = ["Bernstein", "Chebyshev", "Hoeffding", "VarianceRule"]


@dataclass
class Hoeffding(BoundedRule):
    """p = exp(−2n T̄₊² / R²)."""

    name = "hoeffding"

    def log_p(self, terms: Terms, mean: Tensor, lower: Tensor, span: Tensor) -> Tensor:
        return -2 * terms.n * mean * mean.abs() / span**2


@dataclass
class VarianceRule(BoundedRule):
    """`variance` is S², a bound on the variance of T for every θ. Without it, R²/4 serves."""

    variance: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.variance is not None:
            self.variance = positive(self.variance, "variance")

    def variance_bound(self, span: Tensor) -> Tensor:
        return span**2 / 4 if self.variance is None else torch.full_like(span, self.variance)


@dataclass
class Chebyshev(VarianceRule):
    """p = S² / (S² + n T̄₊²). Given `variance`, it needs no bound on the terms."""

    name = "chebyshev"

    @property
    def needs_range(self) -> bool:
        return self.variance is None

    def log_p(self, terms: Terms, mean: Tensor, lower: Tensor, span: Tensor) -> Tensor:
        return -mean.sign() * torch.log1p(terms.n * mean**2 / self.variance_bound(span))


@dataclass
class Bernstein(VarianceRule):
    """p = exp(−n T̄₊² / (2S² + 2R T̄₊/3))."""

    name = "bernstein"

    def log_p(self, terms: Terms, mean: Tensor, lower: Tensor, span: Tensor) -> Tensor:
        size = mean.abs()
        return -terms.n * mean * size / (2 * self.variance_bound(span) + 2 * span * size / 3)
