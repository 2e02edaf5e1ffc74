"""Rules that bet against E T ≤ 0 row by row, after Waudby-Smith and Ramdas."""

import math
from abc import abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_rui.core.arrays import fraction
from sbi_rui.thresholds.base import BoundedRule, Terms

__all__ = ["Betting", "EmpiricalBernstein"]


@dataclass
class _Martingale(BoundedRule):
    """p = min(1, 1/E). The bets are tuned to `alpha`, but the p-value is valid at any level."""

    alpha: float = 0.05

    e_value = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self.alpha = fraction(self.alpha, "alpha")

    @property
    def ordered(self) -> bool:
        return True

    @abstractmethod
    def gains(self, u: Tensor, null: Tensor, bets: Tensor, means: Tensor) -> Tensor:
        """Each row's part of log E. `bets` and `means` use earlier rows only."""

    def log_p(self, terms: Terms, mean: Tensor, lower: Tensor, span: Tensor) -> Tensor:
        u = terms.in_order().sub_(lower[:, None]).div_(span[:, None]).clamp_(0, 1)
        seen = torch.arange(2, terms.n + 2).to(u)
        means = u.cumsum(dim=1).div_(seen)
        variances = (u - means).square_().cumsum_(dim=1).add_(0.25).div_(seen)
        bets = _earlier(variances, 0.25).mul_(terms.n / (-2 * math.log(self.alpha))).rsqrt_()
        return -self.gains(u, (-lower / span)[:, None], bets, _earlier(means, 0.0)).sum(dim=1)


@dataclass
class EmpiricalBernstein(_Martingale):
    """log E = Σ λ_i (u_i − m) − v_i ψ(λ_i): u = (T − a)/R, m = −a/R, ψ(λ) = −log(1 − λ) − λ."""

    name = "empirical_bernstein"

    def gains(self, u: Tensor, null: Tensor, bets: Tensor, means: Tensor) -> Tensor:
        bets.clamp_(max=0.5)
        return bets * (u - null) + (u - means) ** 2 * (torch.log1p(-bets) + bets)


@dataclass
class Betting(_Martingale):
    """E = Π (1 + λ_i T_i), where no row can lose more than three quarters of the capital."""

    name = "betting"

    def gains(self, u: Tensor, null: Tensor, bets: Tensor, means: Tensor) -> Tensor:
        return torch.log1p(torch.minimum(bets, 0.75 / null.clamp(min=1e-12)) * (u - null))


def _earlier(running: Tensor, first: float) -> Tensor:
    return torch.nn.functional.pad(running[:, :-1], (1, 0), value=first)
