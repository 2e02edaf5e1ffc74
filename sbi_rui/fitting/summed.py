"""The sum of the losses of two independent samples, each with parameters of its own."""

from typing import Self

import numpy as np
from scipy.linalg import block_diag

from sbi_rui.core.arrays import Array
from sbi_rui.fitting.base import ByRow, Derivatives, RowLoss
from sbi_rui.fitting.coordinates import Coordinates
from sbi_rui.fitting.minima import Minimum
from sbi_rui.models import Sample
from sbi_rui.spaces import Product, Space

__all__ = ["SummedLoss"]


class SummedLoss(RowLoss):
    """`best` has a fit to each sample. The first's rows and parameters come first."""

    def __init__(self, parts: list[RowLoss], best: list[Minimum]) -> None:
        self._parts, each = parts, [own.coordinates for own in parts]
        spaces = [
            Space([f"{name} ({label})" for name in own.space.names], own.space.cells)
            for own, label in zip(each, ("first", "second"), strict=True)
        ]
        axes, is_log = block_diag(*(own.axes for own in each)), np.hstack([c.is_log for c in each])
        super().__init__(_stacked(*parts), Coordinates(Product(*spaces), axes, is_log))
        self._width = len(each[0].axes)
        self.has_one_minimum = all(own.has_one_minimum for own in parts)
        self.has_model = all(own.has_model for own in parts)
        if any(own.interior is not None for own in parts):
            pairs = zip(parts, best, strict=True)
            self.interior = np.hstack(
                [m.theta if p.interior is None else p.interior for p, m in pairs]
            )

    def joined(self, first: Minimum, second: Minimum) -> Minimum:
        cells = [own.coordinates.space.cells for own in self._parts]
        place = cells[0].index(first.cell) * len(cells[1]) + cells[1].index(second.cell)
        return Minimum(
            np.r_[first.x, second.x],
            np.r_[first.theta, second.theta],
            first.value + second.value,
            self.coordinates.space.cells[place],
            first.converged and second.converged,
            first.lacks_a_component or second.lacks_a_component,
        )

    def on(self, sample: Sample) -> Self:
        raise NotImplementedError("Its local fits are those of its parts.")

    def _each(self, x: Array) -> list[tuple[RowLoss, Array]]:
        halves = map(np.ascontiguousarray, np.split(x, [self._width], axis=-1))
        return list(zip(self._parts, halves, strict=True))

    def values(self, x: Array) -> Array:
        return np.hstack([loss.values(own) for loss, own in self._each(x)])

    def totals(self, x: Array) -> tuple[Array, Array]:
        values, gradients = zip(*(loss.totals(own) for loss, own in self._each(x)), strict=True)
        return values[0] + values[1], np.hstack(gradients)

    def hessians(self, x: Array) -> Array:
        found, cut = np.zeros((*x.shape, x.shape[1])), self._width
        found[:, :cut, :cut], found[:, cut:, cut:] = (f.hessians(own) for f, own in self._each(x))
        return found

    def derivatives(self, x: Array) -> Derivatives:
        first, second = (loss.derivatives(own) for loss, own in self._each(x))
        size, cut = len(first.gradients), self._width

        def hessians(asked: Array | slice) -> Array:
            rows = np.arange(len(self.counts))[asked]
            found, is_first = np.zeros((len(rows), len(x), len(x))), rows < size
            if is_first.any():
                found[is_first, :cut, :cut] = first.hessians(rows[is_first])
            if not is_first.all():
                found[~is_first, cut:, cut:] = second.hessians(rows[~is_first] - size)
            return found

        return ByRow(block_diag(first.gradients, second.gradients), hessians)

    def dispersion(self, x: Array, steps: Array) -> Array:
        """The larger of the two."""
        pairs = zip(self._each(x), self._each(steps), strict=True)
        return np.fmax(*(loss.dispersion(own, step) for (loss, own), (_, step) in pairs))


def _stacked(first: RowLoss, second: RowLoss) -> Sample:
    """Each distinct row stands as its number. Beside groups, every individual is a group."""
    if first.sample.groups is None and second.sample.groups is None:
        counts = np.r_[first.sample.counts, second.sample.counts]
        return Sample(np.arange(len(counts), dtype=float), counts)
    numbered = []
    for own, start in ((first.sample, 0), (second.sample, len(first.counts))):
        rows, counts, codes = Sample(
            start + np.arange(len(own.rows)), own.counts, own.groups
        ).untallied()
        if codes is None:
            rows, counts, codes = rows.repeat(counts), np.ones(own.size, int), np.arange(own.size)
        numbered.append(Sample.tally(rows, counts, codes))
    return numbered[0].joined(numbered[1])
