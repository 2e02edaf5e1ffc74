"""What every threshold rule provides, and the terms that it is given."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.models.groups import Groups, summed
from sbi_rui.protocol import Verdict
from sbi_rui.spaces.shapes import as_window

__all__ = ["BoundedRule", "Terms", "Threshold"]


@dataclass
class Terms:
    """T = constant + rows for a batch of θ, on m distinct test rows. A rule may overwrite it."""

    constant: Tensor  # (B, 1)
    rows: Tensor  # (B, m)
    weights: Tensor  # (m,), with sum 1
    n: int
    scale: float = 1.0  # the unit of T
    lower: Tensor | None = None  # (B, 1) each, for a `BoundedRule`
    upper: Tensor | None = None
    order: Tensor | None = None  # the n shuffled rows, as indices, for a rule that is `ordered`
    normals: Tensor | None = None  # n standard normal draws, likewise
    noise: Tensor | None = None  # (B,), simulation variance in T̄
    log_ratios: bool = False  # whether T is a log likelihood ratio, with a constant of 0
    groups: Groups | None = None  # of the m rows, for a rule that `serves_groups`
    unit: float | None = None  # φ, where the rows hardly vary and so p is to have a floor

    def mean(self) -> Tensor:
        """T̄. One term of +∞ rejects θ whatever the others are, so it outweighs −∞."""
        mean = self.rows @ self.weights
        if not mean.sum().isfinite():
            rejected = (self.rows == torch.inf).any(dim=1) & ~self.rows.isnan().any(dim=1)
            mean.masked_fill_(rejected, torch.inf)
        return mean.add_(self.constant[:, 0])

    def by_group(self) -> "Terms":
        """Each group's sum, over the mean size of a group, in place of the rows."""
        assert self.groups is not None
        count, values = len(self.groups), self.rows.add_(self.constant)
        sums = summed(self.groups.matrix, values.T).T.mul_(count / self.n)
        if not sums.sum().isfinite():  # +∞ outweighs −∞ within a group too
            rejected = (values == torch.inf).any(dim=1) & ~values.isnan().any(dim=1)
            sums[rejected] = torch.inf
        even = self.weights.new_full((count,), 1 / count)
        return Terms(
            torch.zeros_like(self.constant), sums, even, count, self.scale, noise=self.noise
        )

    def in_order(self) -> Tensor:
        """T on the shuffled rows, (B, n)."""
        assert self.order is not None, "the rule must declare itself ordered"
        return self.rows.index_select(1, self.order).add_(self.constant)


class Threshold(ABC):
    """A test of E T ≤ 0."""

    name: ClassVar[str]
    validity: ClassVar[str] = "at any sample size"
    e_value: ClassVar[bool] = False  # whether 1/p is an e-value
    work: ClassVar[int] = 0  # its own work for one θ, in density evaluations

    @property
    def ordered(self) -> bool:
        """Whether the rule reads individual rows in order, so that tallies will not do."""
        return False

    @property
    def serves_groups(self) -> bool:
        """Whether it stays valid for rows in groups. A range for one row is none for a group."""
        return False

    @abstractmethod
    def judge(self, terms: Terms) -> Verdict: ...

    def crossfit(self, folds: Sequence[Terms]) -> Verdict:
        """Average the folds' e-values, or else double the smaller p-value."""
        first, second = (self.judge(fold).log_p for fold in folds)
        with np.errstate(invalid="ignore"):  # NaN is passed on, to be reported with its θ
            pooled = -np.logaddexp(-first, -second) if self.e_value else np.minimum(first, second)
        return Verdict.from_log_p(pooled + np.log(2))


@dataclass(kw_only=True)
class BoundedRule(Threshold):
    """A finite-sample rule for terms in [a, b]. `bounds=(a, b)` replaces the divergence's range."""

    bounds: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        if self.bounds is not None:
            self.bounds = as_window("bounds", self.bounds)[:2]

    @property
    def needs_range(self) -> bool:
        return True

    @abstractmethod
    def log_p(self, terms: Terms, mean: Tensor, lower: Tensor, span: Tensor) -> Tensor | Array:
        """The log p-value before its cap at 0, (B,), from T̄, a and R = b − a, each (B,)."""

    def judge(self, terms: Terms) -> Verdict:
        mean = terms.mean()
        lower, span = -torch.ones_like(mean), 2 * torch.ones_like(mean)
        if terms.lower is not None and terms.upper is not None:
            lower, span = terms.lower[:, 0], (terms.upper - terms.lower)[:, 0]
        usable = span.isfinite() & (span > 0) & mean.isfinite()
        safe = [
            part.masked_fill(~usable, fill) for part, fill in ((mean, 0), (lower, -1), (span, 2))
        ]
        if not usable.all():
            terms.rows.masked_fill_(~usable[:, None], 0)
        log_p = torch.as_tensor(self.log_p(terms, *safe)).to(mean)
        log_p = torch.where(usable, log_p, torch.where(mean.isfinite(), 0, -mean))
        return Verdict.from_log_p(log_p.numpy())
