"""The large-sample rule."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core.arrays import positive
from sbi_rui.protocol import Verdict
from sbi_rui.thresholds.base import Terms, Threshold

__all__ = ["Studentized"]


@dataclass
class Studentized(Threshold):
    """p = 1 − Φ(√n T̄ / √(ŝ² + δ²)), where δ is `delta` times the unit of the terms.

    `jitter=True` instead adds δ N(0, 1) noise to each term, drawn once and shared by all θ.

    Under `kl` one huge term drags that score to about 1, however bad the fit. So the score is the
    larger of those of T and of min(T, `ceiling`). A cap only lowers the mean, so the null still
    holds. The capped score alone would never reject a θ that ignores a few outliers.

    Terms that hardly vary, as when events are rare, are no evidence. So where fewer than ten test
    rows differ from the commonest value, p has the `floor` exp(−ΣT/φ), with φ = 1 under `kl`.

    `ceiling=None` is the paper's rule, which has no floor either, unless you ask for one.
    """

    delta: float = 0.01
    jitter: bool = False
    ceiling: float | None = 5.0
    floor: bool | None = None

    name = "studentized"
    validity = (
        "for a large sample, if the rows' losses are not too heavy-tailed (they need more than two "
        "finite moments)"
    )

    def __post_init__(self) -> None:
        self.delta = positive(self.delta, "delta", or_zero=True)
        if self.ceiling is not None:
            self.ceiling = positive(self.ceiling, "ceiling")
        self.floor = self.ceiling is not None if self.floor is None else bool(self.floor)

    @property
    def ordered(self) -> bool:
        return self.jitter

    @property
    def serves_groups(self) -> bool:
        return not self.jitter

    def judge(self, terms: Terms) -> Verdict:
        return self.crossfit([terms])

    def crossfit(self, folds: Sequence[Terms]) -> Verdict:
        units = [fold.unit for fold in folds if fold.unit is not None]
        if not units:
            return self._studentized(folds)
        ratios = torch.stack([fold.mean() * (fold.n / max(units)) for fold in folds])
        floor = (math.log(len(folds)) - ratios.logsumexp(dim=0)).numpy()
        plain = self._studentized(folds)
        score = np.minimum(plain.score, Verdict.from_log_p(floor).score)
        return Verdict(score, np.maximum(plain.log_p, floor))

    def _studentized(self, folds: Sequence[Terms]) -> Verdict:
        if self.ceiling is None or not folds[0].log_ratios:
            return Verdict.from_score(self._pooled(folds).numpy())
        highest = torch.stack([fold.rows.amax(dim=1) for fold in folds]).amax(dim=0)
        over = (highest > self.ceiling * folds[0].scale).nonzero()[:, 0]
        capped = [self._capped(fold, over) for fold in folds]  # before pooling overwrites the rows
        score = self._pooled(folds)
        if len(over):
            score[over] = torch.maximum(score[over], self._pooled(capped))
        return Verdict.from_score(score.numpy())

    def _capped(self, terms: Terms, which: Tensor) -> Terms:
        assert self.ceiling is not None
        rows = terms.rows.index_select(0, which).clamp_(max=self.ceiling * terms.scale)
        noise = None if terms.noise is None else terms.noise[which]
        return replace(terms, constant=terms.constant[which], rows=rows, noise=noise)

    def _pooled(self, folds: Sequence[Terms]) -> Tensor:
        """The size-weighted mean of the folds' means, and the plain mean of their variances."""
        folds = [fold if fold.groups is None else fold.by_group() for fold in folds]
        n = sum(fold.n for fold in folds)
        means, sds = zip(*map(self._moments, folds), strict=True)
        mean, sd = means[0], sds[0]
        if len(folds) == 2:
            mean = (means[0] * folds[0].n + means[1] * folds[1].n) / n
            mean.masked_fill_(torch.maximum(*means) == torch.inf, torch.inf)
            sd = torch.hypot(*sds) / 2**0.5
        error = sd / n**0.5
        for fold in folds:
            if fold.noise is not None:
                error = torch.hypot(error, fold.noise.sqrt() * fold.n / n)
        score = mean / error
        if not score.sum().isfinite():
            score = torch.where(mean.isinf() | (mean == 0), mean, score)
        if self.delta == 0:  # nothing else keeps rounding error from rejecting the pilot's twins
            score.masked_fill_(torch.hypot(mean, sd) < 1e-13 * folds[0].scale, 0)
        return score

    def _moments(self, terms: Terms) -> tuple[Tensor, Tensor]:
        """T̄ and √(ŝ² + δ²)."""
        delta = self.delta * terms.scale
        if self.jitter:
            assert terms.normals is not None
            rows, even = terms.in_order(), terms.normals.new_full((terms.n,), 1 / terms.n)
            terms = Terms(0 * terms.constant, rows.add_(terms.normals, alpha=delta), even, terms.n)
            delta = 0
        mean = terms.mean()
        deviations = terms.rows.sub_(mean[:, None] - terms.constant)
        if mean.abs().max() < 1e100:
            return mean, (deviations.square_() @ terms.weights).add_(delta**2).sqrt_()
        size = mean.abs().clamp(min=1)  # squares of such terms would overflow
        variance = deviations.div_(size[:, None]).square_() @ terms.weights
        return mean, (variance + (delta / size) ** 2).sqrt() * size
