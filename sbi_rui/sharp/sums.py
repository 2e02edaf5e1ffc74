"""The gradients of the rows' losses at θ, summed into the means and matrices that the tests use.

A row's loss is −log p, or ∫p^(1+β) − (1 + 1/β) p^β. With s = ∇log p, its gradient is

    g = (1 + β)(∫p^(1+β) s − p^β s) / ∫p^(1+β),

which is −s under `kl`, where β = 0. All gradients are taken along the model's `axes`.

For rows in groups, V̂ is the sum of S Sᵀ/N, where S is a group's sum of gradients. That is the test
with each group as one row, multiplied through by the mean size of a group, so nothing else changes.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.models import Model, Sample
from sbi_rui.models.groups import Groups, summed

__all__ = ["GradientMoments", "Part", "Sums", "in_folds"]

# Past this a variance counts as infinite, as for the weight of an absent, heavy-tailed component.
# Larger would keep more directions, but leave too few digits beside R = 1/N.
_INFINITE = 1e10
_NUMBERS = 2**17  # of the gradients that are held at once: about a core's cache
_NODES = 150  # for each component, roughly, in the integrals behind V


class Part(NamedTuple):
    """Distinct rows, and each one's share of all N individuals."""

    x: Tensor
    weights: Tensor
    groups: Groups | None

    @classmethod
    def of(cls, sample: Sample, n: int, like: Tensor) -> "Part":
        return cls(like.new_tensor(sample.rows), like.new_tensor(sample.counts / n), sample.groups)


class Sums(NamedTuple):
    """Each has an entry for every part of the rows, and they add up to means over all rows."""

    gradient: Tensor  # ḡ: (parts, B, P)
    observed: Tensor  # V̂, the mean of g gᵀ, not centred: (parts, B, P, P)
    expected: Tensor  # V, the same under P_θ
    metric: Tensor  # G = ∫p^(1+β) s sᵀ / ∫p^(1+β), if it was asked for
    infinite: Tensor  # (B, P): the axes along which no step is taken. Their entries are all 0.


class GradientMoments:
    """Sums over the `parts` of the sample. Only a regression needs more than one."""

    def __init__(
        self,
        model: Model,
        beta: float,
        sample: Sample,
        parts: list[Part],
        axes: Array | None = None,
    ) -> None:
        self._model, self._beta, self._parts, self._n = model, beta, parts, sample.size
        self.axes = parts[0].x.new_tensor(model.axes(sample) if axes is None else axes)
        self.weights = torch.stack([part.weights.sum() for part in parts])
        self.nodes = _NODES * model.width if sample.rows.ndim == 1 else model.moment_nodes
        in_groups = len(sample.groups or ())
        rows = min(len(sample.rows), sum(len(part.x) for part in parts))
        self.numbers = (rows + self.nodes + in_groups) * len(self.axes)  # that one θ holds
        self.chunk = max(1, _NUMBERS // self.numbers)

    def gradients(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """For one θ: each row's or group's g up to its divisor, (n, P), and how many have it."""
        ((x, weights, groups),) = self._parts
        gradients = self._model.gradients(theta, x, self._beta, self.axes).neg_()
        if self._beta:
            gradients += self._model.moments(theta, self._beta, self.axes).first[:, None]
        if groups is None:
            return gradients[0], self._n * weights
        return summed(groups.matrix, gradients[0]), weights.new_ones(len(groups))

    def __call__(self, theta: Tensor, with_metric: bool) -> Sums:
        order = self._model.by_reach(theta) if len(theta) > self.chunk else torch.arange(len(theta))
        chunks = [self._undivided(chunk, with_metric) for chunk in theta[order].split(self.chunk)]
        mass, gradient, observed, expected, metric = (
            torch.cat(field, dim=1)[:, order.argsort()] for field in zip(*chunks, strict=True)
        )
        divisor = mass.sum(dim=0)[:, None]  # one number for all rows, or the target would move
        factor = (1 + self._beta) / divisor
        gradient, metric = gradient * factor, metric / divisor[..., None]
        observed, expected = (matrix * factor[..., None] ** 2 for matrix in (observed, expected))
        infinite = _unbounded(observed + expected)
        if (stiff := infinite | _unbounded(metric)).any():  # a side's step then all but stays
            gradient = gradient.masked_fill(infinite, 0)
            observed, expected = _without(observed, infinite), _without(expected, infinite)
            metric = _without(metric, stiff) + torch.diag_embed(_INFINITE * (stiff & ~infinite))
        return Sums(gradient, observed, expected, metric, infinite)

    def _undivided(self, theta: Tensor, with_metric: bool) -> tuple[Tensor, ...]:
        """∫p^(1+β), and then the fields of `Sums` before their division by it."""
        model, beta = self._model, self._beta
        ((x, weights, groups),) = self._parts
        gradients = model.gradients(theta, x, beta, self.axes).neg_()
        moments = model.moments(theta, beta, self.axes)
        expected = moments.second
        if beta:
            gradients += moments.first[:, None]
            if (squared := moments.doubled) is None:
                squared = model.moments(theta, 2 * beta, self.axes).second
            expected = squared - moments.first[:, :, None] * moments.first[:, None]
        weighted = (gradients * weights[:, None]).mT
        if groups is None:
            observed = weighted @ gradients
        else:
            sums = summed(groups.matrix, gradients.transpose(0, 1)).transpose(0, 1)
            observed = sums.mT @ sums / self._n
        fields = moments.mass, weighted.sum(dim=2), observed, expected, moments.second
        return tuple(field[None] for field in fields)


def _unbounded(matrices: Tensor) -> Tensor:
    return ~(matrices.diagonal(dim1=2, dim2=3).sum(dim=0) < _INFINITE)


def _without(matrices: Tensor, axes: Tensor) -> Tensor:
    return matrices.masked_fill(axes[:, :, None] | axes[:, None, :], 0)


def in_folds(sample: Sample, folds: int, rng: np.random.Generator, like: Tensor) -> list[Part]:
    """The individuals, or else whole groups, dealt at random into so many parts."""
    rows, counts, codes = sample.untallied()
    if codes is None:
        dealt = rng.multinomial(counts, np.full(folds, 1 / folds)).T
        parts = [
            Sample(rows[fold_counts > 0], fold_counts[fold_counts > 0])
            for fold_counts in dealt
            if fold_counts.any()
        ]
    else:
        fold = rng.permutation(codes.max() + 1)[codes] % folds
        parts = [Sample.tally(rows, counts * (fold == k), codes) for k in np.unique(fold)]
    return [Part.of(part, sample.size, like) for part in parts]
