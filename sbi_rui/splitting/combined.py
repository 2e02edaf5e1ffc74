"""Tests that combine several splits of the same data."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.protocol import Verdict
from sbi_rui.splitting.base import ModelTest
from sbi_rui.splitting.pairing import guarantee_of
from sbi_rui.splitting.single import SplitTest
from sbi_rui.thresholds import Studentized

__all__ = ["CombinedTest", "CrossfitTest", "VoteTest"]


class CombinedTest(ModelTest):
    """`parts` are the tests that are combined."""

    def __init__(self, parts: Sequence[ModelTest]) -> None:
        self.parts = tuple(parts)
        first = parts[0]
        self.model, self.divergence, self.threshold = first.model, first.divergence, first.threshold
        self.sample, self.pilot_law, self.n_rows = first.all_rows, first.pilot_law, first.n_rows
        self.space = first.window_holding(self._pilots)
        self.cost = sum(part.cost for part in parts)
        self.guarantee = guarantee_of(self.divergence, self.threshold, combined=True)
        if self._crossfit and isinstance(self.threshold, Studentized) and self.divergence.nu == 1:
            self.guarantee += (
                " Crossfitting also needs the pilots of both folds to tend to one and the same "
                "distribution, which fails if several distributions tie as the closest fit."
            )

    def require_unchanged(self) -> None:
        self.parts[0].require_unchanged()

    @property
    def _crossfit(self) -> bool:
        return isinstance(self, CrossfitTest) or isinstance(self.parts[0], CrossfitTest)

    @property
    def _pilots(self) -> Array:
        return np.array([part.estimate for part in self.parts])

    @property
    def estimate(self) -> Array | None:
        """The first split's pilot."""
        return self.parts[0].estimate

    @property
    def hints(self) -> Array:
        if self.is_unfitted:
            return np.vstack([super().hints, self._pilots[1:]])
        return np.vstack([self.parts[0].hints, self.parts[1].hints, self._pilots[2:]])

    @property
    def other_fits(self) -> Array:
        return self.parts[0].other_fits

    @property
    def details(self) -> dict[str, Any]:
        splits = len(self.parts) if isinstance(self, VoteTest) else 1
        return super().details | {"crossfit": self._crossfit, "splits": splits}

    @cached_property
    def cautions(self) -> list[str]:
        return [text for part in self.parts for text in part.cautions]

    @property
    def warnings(self) -> list[str]:
        warnings = next((part.warnings for part in self.parts if part.warnings), [])
        lost = f"Combining splits under {self.divergence.name!r} has no guarantee. Use one split."
        if self.divergence.nu > 1 and lost not in warnings:
            return [*warnings, lost]
        return list(warnings)


class CrossfitTest(CombinedTest):
    """Two folds that swap the pilot part and the test part. The rule says how they are pooled."""

    parts: tuple[SplitTest, SplitTest]

    def verdict(self, theta: Array) -> Verdict:
        def judge(batch: Array) -> Verdict:
            chunk = self.pilot_law.theta.new_tensor(batch)
            return self.threshold.crossfit([fold.gather(chunk) for fold in self.parts])

        return Verdict.in_chunks(judge, theta, min(fold.chunk_for(theta) for fold in self.parts))


class VoteTest(CombinedTest):
    """A majority vote of B splits: p = min(1, (B/k) p₍ₖ₎), with k = ⌊B/2⌋ + 1."""

    def verdict(self, theta: Array) -> Verdict:
        log_p = np.array([part.verdict(theta).log_p for part in self.parts])
        k = len(self.parts) // 2 + 1
        chosen = np.where(np.isnan(log_p).any(axis=0), np.nan, np.sort(log_p, axis=0)[k - 1])
        return Verdict.from_log_p(chosen + np.log(len(self.parts) / k))
