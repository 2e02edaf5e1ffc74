"""A simulator's loss, ½|s − μ(θ)|². Its sums need only the summaries' mean, and derivatives of
μ."""

import copy
from typing import Self

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.divergences.base import RowWise
from sbi_rui.fitting.base import ByRow, Derivatives, RowLoss
from sbi_rui.fitting.coordinates import Coordinates
from sbi_rui.fitting.moments import GradientMoments, Part
from sbi_rui.fitting.problem import Problem
from sbi_rui.models import Sample
from sbi_rui.models.custom.emulated import Emulated
from sbi_rui.spaces import Space

__all__ = ["SummaryProblem"]

_NUDGE = 0.02  # standard errors: the step of a difference
_FAR_OUTSIDE = 50  # in χ², beyond which no cut reaches
_BEND_OVER, _MOST_OF_THE_SPACE = 1.5, 0.05  # standard errors; but no more of a range than this
_LEAST_DISPERSION = 0.7  # A rare event's own variance at the fit would understate that at other θ.


class SummaryProblem(Problem):
    model: Emulated
    takes_newton_steps = True

    def loss(self, divergence: RowWise, space: Space, near: Array) -> RowLoss:
        return SummaryLoss(self.model, divergence, self.sample, space)

    def cautions_at(self, witnesses: Array) -> list[str]:
        """Of an end that the emulator puts far outside, so that only its error keeps it."""
        emulator, observed = self.model.emulator, self.sample.weights @ self.sample.rows
        best = self.model.plausible[0]
        theta = np.vstack([best, witnesses.reshape(-1, len(best))])
        squares = self.sample.size * np.square(emulator.mean(theta) - observed).sum(axis=1)
        errors = self.sample.size * emulator.total_variance(theta)
        is_in_doubt = (squares - squares[0] > _FAR_OUTSIDE) & (errors > len(observed))
        return [self.model.too_few_simulations] if is_in_doubt.any() else []


class SummaryLoss(RowLoss):
    """x is θ. A step along an axis moves μ by about 1, or else spans the space."""

    may_collapse = False
    unit = 1.0

    def __init__(self, model: Emulated, divergence: RowWise, sample: Sample, space: Space) -> None:
        self.model, self.divergence, self.plausible = model, divergence, model.plausible
        widths = np.where(space.upper > space.lower, space.upper - space.lower, 1.0)
        slopes = _with_slopes(model, model.plausible[:16], 1e-5 * np.diag(widths))[1] / 1e-5
        lengths = widths / np.sqrt(np.square(slopes).sum(axis=2).mean(axis=0)).clip(1)
        lengths[space.cells[0].is_weight] = 1
        super().__init__(sample, Coordinates(space, np.diag(lengths), np.zeros(len(widths), bool)))
        self._nudge, self._widths = _NUDGE / sample.size**0.5, widths
        self._take_rows()

    def _take_rows(self) -> None:
        self.observed = self.sample.weights @ self.sample.rows
        self._centred = self.sample.rows - self.observed
        self._least = np.square(self._centred).sum(axis=1) / 2  # each row's loss, were μ their mean

    def on(self, sample: Sample) -> Self:
        loss = copy.copy(self)
        RowLoss.__init__(loss, sample, self.coordinates)
        loss._take_rows()  # noqa: SLF001
        return loss

    def values(self, x: Array) -> Array:
        gaps = self.model.emulator.mean(x) - self.observed
        return np.square(gaps).sum(axis=1, keepdims=True) / 2 - gaps @ self._centred.T + self._least

    def with_slopes(self, x: Array, steps: Array) -> tuple[Array, Array]:
        """μ less the rows' mean, (B, k), and its slopes along the steps, (B, q, k)."""
        mean, changes = _with_slopes(self.model, x, self._nudge * steps)
        return mean - self.observed, changes / self._nudge

    def with_errors(self, x: Array, steps: Array) -> tuple[Array, Array, Array]:
        """The same, by forward differences; and the emulator's part of the covariance of the mean
        loss's slopes, (B, q, q)."""
        mean, changes, error = self.model.emulator.changes(x, self._nudge * steps, self.observed)
        return mean - self.observed, changes / self._nudge, error / self._nudge**2

    def totals(self, x: Array) -> tuple[Array, Array]:
        gaps, slopes = self.with_slopes(x, self.coordinates.moves.T)
        size = self.counts.sum()
        values = size * np.square(gaps).sum(axis=1) / 2 + self.counts @ self._least
        return values, size * np.einsum("bpk,bk->bp", slopes, gaps)

    def _bends(self, x: Array, steps: Array) -> Array:
        """μ's second differences over the steps, (B, q, q, k)."""
        (first, second), count = np.triu_indices(len(steps), 1), len(steps)
        moves = np.vstack([0 * steps[0], steps, -steps, steps[first] + steps[second]])
        means = self.model.emulator.mean((x[:, None] + moves).reshape(-1, x.shape[1]))
        means = means.reshape(len(x), len(moves), -1)
        up, down, both = np.split(means[:, 1:] - means[:, :1], [count, 2 * count], axis=1)
        bends = np.empty((len(x), count, count, means.shape[2]))
        bends[:, first, second] = bends[:, second, first] = both - up[:, first] - up[:, second]
        bends[:, range(count), range(count)] = up + down
        return bends

    def hessians(self, x: Array) -> Array:
        gaps, slopes = self.with_slopes(x, moves := self.coordinates.moves.T)
        bends = self._bends(x, self._nudge * moves) / self._nudge**2
        return self.counts.sum() * (slopes @ slopes.mT + np.einsum("bpqk,bk->bpq", bends, gaps))

    def derivatives(self, x: Array) -> Derivatives:
        """μ's bend is taken over about the set's own size. Over less it is mostly noise."""
        (gaps,), (slopes,) = self.with_slopes(x[None], moves := self.coordinates.moves.T)
        squares, axes = np.linalg.eigh(slopes @ slopes.T)
        sizes = (self.counts.sum() * squares.clip(1e-300)) ** -0.5 * _BEND_OVER
        sizes = np.minimum(
            sizes, _MOST_OF_THE_SPACE / abs(axes.T @ moves / self._widths).max(axis=1)
        )
        across = self._bends(x[None], (axes * sizes).T @ moves)[0]
        bends = np.einsum("pa,qb,abk->pqk", axes / sizes, axes / sizes, across, optimize=True)
        residuals = gaps - self._centred
        return ByRow(
            residuals @ slopes.T, lambda rows: slopes @ slopes.T + np.inner(residuals[rows], bends)
        )

    def dispersion(self, x: Array, steps: Array) -> Array:
        changes = np.einsum("bp,bpk->bk", steps, self.with_slopes(x, self.coordinates.moves.T)[1])
        variances = ((changes @ self.model.covariance) * changes).sum(axis=1)
        return (variances / (np.square(changes).sum(axis=1) + 1e-300)).clip(_LEAST_DISPERSION)

    def certainty(self, x: Array, fit: Array, is_of_a_tie: bool = False) -> Array:
        emulator = self.model.emulator
        at_the_fit, *means = emulator.mean(np.vstack([fit, x]))

        def z(mean: Array, bias: Array | float, variance: Array | float) -> Array:
            gaps = mean - at_the_fit
            rises = (gaps * (mean + at_the_fit - 2 * self.observed)).sum(axis=1) / 2
            of_the_rows = ((gaps @ self.model.covariance) * gaps).sum(axis=1) / self.counts.sum()
            return (rises - bias).clip(1e-100) / np.sqrt(of_the_rows + variance + 1e-100)

        mean, bias, variance = emulator.against(x, fit, self.observed)
        if is_of_a_tie:  # the error grows with the residual, which would then be the fit's own
            ours, theirs = (
                np.linalg.norm(each - self.observed, axis=-1) for each in (at_the_fit, mean)
            )
            variance *= (1 + ours / np.maximum(theirs, ours + 1e-100)) / 2
        return (z(mean, bias, variance) / z(np.array(means), 0, 0)).clip(1e-6, 1)

    def blur(self, x: Array) -> float:
        return float(self.counts.sum() * self.model.emulator.covariance(x[None])[0].trace())

    def moments(self, parts: list[Part]) -> GradientMoments:
        return _SummaryMoments(self, parts)


def _with_slopes(model: Emulated, theta: Array, steps: Array) -> tuple[Array, Array]:
    """μ, and its changes over the steps, by central differences."""
    around = theta[:, None] + np.vstack([0 * steps[0], steps, -steps])
    means = model.emulator.mean(around.reshape(-1, theta.shape[1])).reshape(*around.shape[:2], -1)
    return means[:, 0], (means[:, 1 : 1 + len(steps)] - means[:, 1 + len(steps) :]) / 2


class _SummaryMoments(GradientMoments):
    """From the second moments of (s − s̄, 1) over the rows or groups, whose number then costs
    nothing."""

    def __init__(self, loss: SummaryLoss, parts: list[Part]) -> None:
        super().__init__(loss.model, 0, loss.sample, parts, loss.coordinates.axes)
        self._loss, self._steps = loss, loss.coordinates.axes.T
        self._by_unit = loss.by_unit(
            np.column_stack([loss.observed - loss.sample.rows, np.ones(len(loss.counts))])
        )
        self._second = (self._by_unit.T * loss.unit_counts) @ self._by_unit / self._n
        self.numbers, self.chunk = loss.model.work.fixed * len(self._steps) // 4, 64

    def _loadings(self, theta: Tensor) -> tuple[Array, Array, Array]:
        """μ's slopes; what takes a unit's (s̄ − s, 1) to its gradient; and the emulator's error."""
        gaps, slopes, error = self._loss.with_errors(theta.numpy(), self._steps)
        return slopes, np.concatenate([slopes, slopes @ gaps[..., None]], axis=2), self._n * error

    def gradients(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        by_unit = self._by_unit @ self._loadings(theta)[1][0].T
        return torch.from_numpy(by_unit), torch.from_numpy(self._loss.unit_counts)

    def _undivided(self, theta: Tensor, with_metric: bool) -> tuple[Tensor, ...]:
        slopes, loadings, error = self._loadings(theta)
        observed = loadings @ self._second @ loadings.mT + error
        expected = slopes @ self._loss.model.covariance @ slopes.mT + error
        sums = np.ones(len(theta)), loadings[..., -1], observed, expected, slopes @ slopes.mT
        return tuple(torch.from_numpy(each)[None] for each in sums)
