"""The Kullback–Leibler divergence."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from sbi_rui.divergences.base import Parts, RowWise, log_ratio
from sbi_rui.divergences.support import as_support, integers
from sbi_rui.models import Law

__all__ = ["KL"]


@dataclass
class KL(RowWise):
    """T(x) = log q(x) − log p(x), so E T = KL(P*, p) − KL(P*, q). Two zero densities give 0.

    For counts, `support=(least, greatest)` promises that every possible count lies in that range,
    and so bounds T for the finite-sample rules.
    """

    support: tuple[float, float] | None = None

    beta, is_likelihood = 0.0, True
    name = kind = "kl"
    title = "Kullback–Leibler divergence"

    def __post_init__(self) -> None:
        self.support = as_support(self.support)

    def prepare(self, q: Law, x: Tensor, weights: Tensor) -> tuple[Tensor, bool]:
        log_q = q.log_density(x)
        return log_q, bool(log_q.isfinite().all())

    def terms(self, p: Law, q: Law, x: Tensor, prepared: Any) -> Parts:
        log_q, finite = prepared
        if finite:
            log_p = p.log_density(x)
            rows = torch.sub(log_q, log_p, out=log_p)
        else:
            rows = log_ratio(p, x, log_q)
        return Parts(rows.new_zeros(len(rows), 1), rows)

    def row_losses(self, p: Law, x: Tensor) -> Tensor:
        return p.log_density(x).neg_()

    def losses_from(self, log_p: Tensor, integral: Callable[[], Tensor]) -> Tensor:
        return log_p.neg_()

    def loss(self, p: Law, x: Tensor, weights: Tensor, *extra: Tensor) -> Tensor:
        loss = -p.log_density(x).clamp_(-1e300, 1e3).mul_(weights).sum(dim=1)
        return loss.masked_fill_(loss > 1e200, torch.inf)

    def is_bounded(self, q: Law) -> bool:
        counts = q.model.is_univariate and q.model.discrete
        return counts and (self.support or q.model.support) is not None

    def bounds(self, p: Law, q: Law, constant: Tensor) -> tuple[Tensor, Tensor]:
        values = integers(self.support or q.model.support, constant)
        possible = log_ratio(p, values, q.log_density(values))
        return possible.amin(dim=1, keepdim=True), possible.amax(dim=1, keepdim=True)
