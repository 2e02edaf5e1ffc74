"""The gradients of the rows' losses at θ, summed into the means and matrices of a sharp test.

A row's loss is −log p, or ∫p^(1+β) − (1 + 1/β) p^β. With s = ∇log p, its gradient is

    g = (1 + β)(∫p^(1+β) s − p^β s) / ∫p^(1+β),

which is −s under `kl`, where β = 0. All gradients are taken along the model's `axes`.

For rows in groups, V̂ is the sum of S Sᵀ/N, where S is a group's sum of gradients. That is the test
with each group as one row, multiplied through by the mean size of a group, so nothing else changes.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.models import Sample
from sbi_rui.models.conditional import ConditionalModel
from sbi_rui.models.groups import Groups, summed
from sbi_rui.models.moments import Moments
from sbi_rui.models.smooth import SmoothModel

__all__ = ["GradientMoments", "MomentsByRow", "Part", "Scores", "Sums"]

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
    def of(cls, sample: Sample, n: int) -> "Part":
        return cls(torch.tensor(sample.rows), torch.tensor(sample.counts / n), sample.groups)


class Scores(NamedTuple):
    """What a row loss gives for some θ and rows.

    Attributes:
        gradients: ∫p^(1+β) s − p^β s, (B, n, P).
        moments: The model's, or None for a bare loss. Each field starts with (B, n) if they depend
            on the rows' covariates, and else with (B,).
    """

    gradients: Tensor
    moments: Moments | None


class Sums(NamedTuple):
    """Each has an entry for every part of the rows, and they add up to means over all rows."""

    gradient: Tensor  # ḡ: (parts, B, P)
    observed: Tensor  # V̂, the mean of g gᵀ, not centred: (parts, B, P, P)
    expected: Tensor  # V, the same under P_θ
    metric: Tensor  # G = ∫p^(1+β) s sᵀ / ∫p^(1+β), if it was asked for
    infinite: Tensor  # (B, P): the axes along which no step is taken. Their entries are all 0.


class GradientMoments(ABC):
    """Sums over the `parts` of the sample. Only a model with covariates needs more than one.

    Attributes:
        nodes: That the integrals of one θ take.
        numbers: That one θ holds.
        chunk: The θ to evaluate at once.
    """

    def __init__(
        self,
        model: SmoothModel,
        beta: float,
        sample: Sample,
        parts: list[Part],
        axes: Array,
    ) -> None:
        self._model, self._beta, self._parts = model, beta, parts
        self._n, self.axes = sample.size, torch.tensor(axes)
        self.weights = torch.stack([part.weights.sum() for part in parts])
        work = model.work
        self.nodes = _NODES * work.width if sample.rows.ndim == 1 else work.moment_nodes
        rows = min(len(sample.rows), sum(len(part.x) for part in parts))
        self.numbers = (rows + self.nodes + len(sample.groups or ())) * len(self.axes)
        is_closed = work.has_closed_moments and beta == 1
        held = rows * len(self.axes) + work.width**3 if is_closed else self.numbers
        self.chunk = max(1, _NUMBERS // held)

    @abstractmethod
    def gradients(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """For one θ: each row's or group's g up to its divisor, (n, P), and how many have it."""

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

    @abstractmethod
    def _undivided(self, theta: Tensor, with_metric: bool) -> tuple[Tensor, ...]:
        """∫p^(1+β), and then the fields of `Sums` before their division by it."""


class MomentsByRow(GradientMoments):
    """From the `scores` of each row, for some θ, the rows and the axes."""

    def __init__(
        self,
        scores: Callable[[Tensor, Tensor, Tensor], Scores],
        model: SmoothModel,
        beta: float,
        sample: Sample,
        parts: list[Part],
        axes: Array,
    ) -> None:
        super().__init__(model, beta, sample, parts, axes)
        self._scores = scores
        self._x = parts[0].x if len(parts) == 1 else torch.cat([part.x for part in parts])
        if isinstance(model, ConditionalModel):  # each row has integrals of its own
            self.numbers = len(self._x) * len(axes) * (2 + model.work.moment_nodes)
            self.chunk = max(1, 4 * _NUMBERS // (len(self._x) * len(axes) ** 2))

    def gradients(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        by_row = self._scores(theta, self._x, self.axes).gradients
        gradients, shares = zip(*self._by_unit(by_row), strict=True)
        return torch.cat(gradients, dim=1)[0], self._n * torch.cat(shares)

    def _by_unit(self, gradients: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """For each part, its rows' or groups' gradients, and each one's share of N."""
        sizes = [len(part.x) for part in self._parts]
        for part, by_row in zip(self._parts, gradients.split(sizes, dim=1), strict=True):
            if part.groups is None:
                yield by_row, part.weights
            else:
                sums = summed(part.groups.matrix, by_row.transpose(0, 1)).transpose(0, 1)
                yield sums, sums.new_full((sums.shape[1],), 1 / self._n)

    def _undivided(self, theta: Tensor, with_metric: bool) -> tuple[Tensor, ...]:
        gradients, moments = self._scores(theta, self._x, self.axes)
        weighted = [(by_unit, by_unit.mT * shares) for by_unit, shares in self._by_unit(gradients)]
        mean = torch.stack([left.sum(dim=2) for _, left in weighted])
        observed = torch.stack([left @ by_unit for by_unit, left in weighted])
        if moments is None:  # V̂ stands in for V. It then only shapes the first θ of a search.
            return self.weights[:, None].expand(-1, len(theta)), mean, observed, observed, observed
        of_the_model = moments.mass, moments.variance, moments.second
        if moments.mass.ndim == 1:  # such a model's rows are in one part
            mass, expected, metric = (field[None] for field in of_the_model)
        else:
            mass, expected, metric = map(self._total, of_the_model)
        return mass, mean, observed, expected, metric

    def _total(self, by_row: Tensor) -> Tensor:
        """(B, n, …) to (parts, B, …)."""
        shares = torch.block_diag(*(part.weights[None] for part in self._parts))
        totals = shares @ by_row.reshape(*by_row.shape[:2], -1)
        return totals.transpose(0, 1).reshape(len(shares), len(by_row), *by_row.shape[2:])


def _unbounded(matrices: Tensor) -> Tensor:
    return ~(matrices.diagonal(dim1=2, dim2=3).sum(dim=0) < _INFINITE)


def _without(matrices: Tensor, axes: Tensor) -> Tensor:
    return matrices.masked_fill(axes[:, :, None] | axes[:, None, :], 0)
