"""The sum of the losses of two independent samples, each with parameters of its own."""

from typing import Self

import numpy as np
from scipy.linalg import block_diag

from sbi_rui.core.arrays import Array
from sbi_rui.fitting.base import ByRow, Derivatives, DesignEffects, RowLoss
from sbi_rui.fitting.coordinates import Coordinates
from sbi_rui.fitting.correlation import DesignEffect
from sbi_rui.fitting.minima import Minimum
from sbi_rui.fitting.moments import GradientMoments, Part
from sbi_rui.models import Sample
from sbi_rui.spaces import Product, Space

__all__ = ["SummedLoss"]


class SummedLoss(RowLoss):
    """`best` has a fit to each sample. The first's rows and parameters come first."""

    def __init__(self, parts: list[RowLoss], best: list[Minimum]) -> None:
        self._parts = parts
        coordinates = [loss.coordinates for loss in parts]
        spaces = [
            Space([f"{name} ({label})" for name in part.space.names], part.space.cells)
            for part, label in zip(coordinates, ("first", "second"), strict=True)
        ]
        axes = block_diag(*(part.axes for part in coordinates))
        is_log = np.hstack([part.is_log for part in coordinates])
        super().__init__(_stacked(*parts), Coordinates(Product(*spaces), axes, is_log))
        self._width = len(coordinates[0].axes)
        self.has_one_minimum = all(loss.has_one_minimum for loss in parts)
        self.has_model = all(loss.has_model for loss in parts)
        if any(loss.interior is not None for loss in parts):
            pairs = zip(parts, best, strict=True)
            self.interior = np.hstack(
                [
                    minimum.theta if loss.interior is None else loss.interior
                    for loss, minimum in pairs
                ]
            )

    def joined(self, first: Minimum, second: Minimum) -> Minimum:
        cells = [loss.coordinates.space.cells for loss in self._parts]
        place = cells[0].index(first.cell) * len(cells[1]) + cells[1].index(second.cell)
        return Minimum(
            np.r_[first.x, second.x],
            np.r_[first.theta, second.theta],
            first.value + second.value,
            self.coordinates.space.cells[place],
            np.hstack([first.bounds, second.bounds]),
            first.converged and second.converged,
            first.lacks_a_part or second.lacks_a_part,
        )

    def on(self, sample: Sample) -> Self:
        raise NotImplementedError("Its local fits are those of its parts.")

    def moments(self, parts: list[Part]) -> GradientMoments:
        raise NotImplementedError("It has no sharp test.")

    def _halves(self, x: Array) -> list[tuple[RowLoss, Array]]:
        halves = map(np.ascontiguousarray, np.split(x, [self._width], axis=-1))
        return list(zip(self._parts, halves, strict=True))

    def values(self, x: Array) -> Array:
        return np.hstack([loss.values(half) for loss, half in self._halves(x)])

    def totals(self, x: Array) -> tuple[Array, Array]:
        values, gradients = zip(*(loss.totals(half) for loss, half in self._halves(x)), strict=True)
        return values[0] + values[1], np.hstack(gradients)

    def hessians(self, x: Array) -> Array:
        cut = self._width
        hessians = np.zeros((*x.shape, x.shape[1]))
        hessians[:, :cut, :cut], hessians[:, cut:, cut:] = (
            loss.hessians(half) for loss, half in self._halves(x)
        )
        return hessians

    def derivatives(self, x: Array) -> Derivatives:
        first, second = (loss.derivatives(half) for loss, half in self._halves(x))
        size, cut = len(first.gradients), self._width

        def hessians(asked: Array | slice) -> Array:
            rows = np.arange(len(self.counts))[asked]
            is_first = rows < size
            by_row = np.zeros((len(rows), len(x), len(x)))
            if is_first.any():
                by_row[is_first, :cut, :cut] = first.hessians(rows[is_first])
            if not is_first.all():
                by_row[~is_first, cut:, cut:] = second.hessians(rows[~is_first] - size)
            return by_row

        return ByRow(block_diag(first.gradients, second.gradients), hessians)

    def design_effects(self, x: Array) -> DesignEffects:
        """Each sample's counts by its share of the variance, as in Welch's test."""
        halves = self._halves(x)
        hessians = [loss.hessians(half[None])[0] for loss, half in halves]
        effects = [
            loss.design_effects(half) if loss.sample.groups else None for loss, half in halves
        ]

        def effect(step: Array, pulls: Array) -> DesignEffect:
            steps, by_sample = (
                np.split(step, [self._width]),
                np.split(pulls, [len(halves[0][0].counts)]),
            )
            each = zip(effects, steps, by_sample, strict=True)
            parts = [of(*at) if of else DesignEffect() for of, *at in each]
            factors, freedoms = np.array([(part.factor, part.freedom) for part in parts]).T
            shares = abs(np.array([s @ h @ s for s, h in zip(steps, hessians, strict=True)]))
            variances = shares * factors
            freedom = variances.sum() ** 2 / (variances**2 / freedoms.clip(1)).sum()
            by_group = np.zeros(len(self.unit_counts))
            for part, share, is_first in zip(parts, shares, (True, False), strict=True):
                if part.shares is not None:
                    start = 0 if is_first else len(by_group) - len(part.shares)
                    by_group[start : start + len(part.shares)] = part.shares * share / shares.sum()
            return DesignEffect(variances.sum() / shares.sum(), freedom, by_group)

        return effect

    def certainty(self, x: Array, fit: Array, is_of_a_tie: bool = False) -> Array:
        """The lesser of the two."""
        pairs = zip(self._halves(x), self._halves(fit), strict=True)
        return np.minimum(
            *(loss.certainty(half, at, is_of_a_tie) for (loss, half), (_, at) in pairs)
        )

    def dispersion(self, x: Array, steps: Array) -> Array:
        """The larger of the two."""
        pairs = zip(self._halves(x), self._halves(steps), strict=True)
        return np.fmax(*(loss.dispersion(half, step) for (loss, half), (_, step) in pairs))


def _stacked(first: RowLoss, second: RowLoss) -> Sample:
    """Each distinct row stands as its number. Beside groups, every individual is a group."""
    if first.sample.groups is None and second.sample.groups is None:
        counts = np.r_[first.sample.counts, second.sample.counts]
        return Sample(np.arange(len(counts), dtype=float), counts)
    numbered = []
    for sample, start in ((first.sample, 0), (second.sample, len(first.counts))):
        rows, counts, codes = Sample(
            start + np.arange(len(sample.rows)), sample.counts, sample.groups
        ).untallied()
        if codes is None:
            rows = rows.repeat(counts)
            counts, codes = np.ones(sample.size, int), np.arange(sample.size)
        numbered.append(Sample.tally(rows, counts, codes))
    return numbered[0].joined(numbered[1])
