"""The same sums for a regression, where a row's slope is one number times its covariates.

Each matrix is then a weighted sum of fixed products of covariates, and a whole batch of θ costs one
matrix product. That is some twenty times as fast as forming every row's slope.
"""

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from sbi_rui.models import Sample
from sbi_rui.models.regression import Regression
from sbi_rui.sharp.sums import Part, Summer

__all__ = ["RegressionSummer"]

_MOST_PRODUCTS = 2**24  # that are kept: 128 MiB. Beyond it they are formed anew for each θ.
_NUMBERS = 2**18  # in a chunk of θ × rows. Fewer would read the products from memory more often.


class RegressionSummer(Summer):
    """The parts are padded to one length with rows of no weight, and lie along the first axis."""

    _model: Regression

    def __init__(self, model: Regression, beta: float, sample: Sample, parts: list[Part]) -> None:
        super().__init__(model, beta, sample, parts)
        x, self._shares = (
            pad_sequence(list(own), batch_first=True) for own in zip(*parts, strict=True)
        )
        x[self._shares == 0] = parts[0].x[0]
        self._x = x.flatten(0, 1).T.contiguous().T  # each column lies along memory
        design = model.free_design(self._x)
        self._free = free = design.shape[1]
        self._design = (design @ self.axes[:free, :free]).unflatten(0, x.shape[:2])
        self._weighted = self._design * self._shares[..., None]
        self._products, pairs = None, torch.triu_indices(free, free)
        if len(self._x) * pairs.shape[1] <= _MOST_PRODUCTS:
            self._products = self._weighted[..., pairs[0]] * self._design[..., pairs[1]]
            self._place = torch.zeros(free, free, dtype=torch.long)
            self._place[pairs[0], pairs[1]] = self._place[pairs[1], pairs[0]] = torch.arange(
                pairs.shape[1]
            )
            self.numbers = 2 * len(self._x)
            self.chunk = max(1, _NUMBERS // len(self._x))

    def slopes(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        (own, *extras), _, _ = self._by_row(theta)
        columns = [own[0, :, None] * self._design.flatten(0, 1), *(e[0, :, None] for e in extras)]
        return torch.cat(columns, dim=1), self._shares.flatten()

    def _by_row(
        self, theta: Tensor
    ) -> tuple[list[Tensor], list[Tensor], tuple[Tensor, list[Tensor]]]:
        """g and its expected square, for the predictor and then each extra; ∫p^(1+β); and G."""
        model, beta = self._model, self._beta
        slopes = model.row_slopes(theta, self._x)
        mass, first, second = model.row_moments(theta, self._x, beta)
        if not beta:
            return [slope.neg_() for slope in slopes], second, (mass, second)
        power = model.log_density(theta, self._x).mul_(beta).exp_()
        slopes = [
            mean - slope.mul_(power).masked_fill_(power == 0, 0)
            for mean, slope in zip(first, slopes, strict=True)
        ]
        squares = zip(model.row_moments(theta, self._x, 2 * beta)[2], first, strict=True)
        return slopes, [square - mean**2 for square, mean in squares], (mass, second)

    def _undivided(self, theta: Tensor, with_metric: bool) -> tuple[Tensor, ...]:
        slopes, squares, (mass, second) = self._by_row(theta)
        slope = [self._folded(slopes[0]) @ self._weighted]
        observed, expected = self._matrix([own**2 for own in slopes]), self._matrix(squares)
        for j, extra in enumerate(slopes[1:], start=self._free):  # at most one, so no pair of them
            unit = self.axes[j, j]
            slope.append(unit * self._total(extra)[..., None])
            across = unit * self._folded(slopes[0] * extra) @ self._weighted
            observed[..., j, : self._free] = observed[..., : self._free, j] = across
        metric = self._matrix(second) if with_metric and self._beta else expected
        return self._total(mass), torch.cat(slope, dim=2), observed, expected, metric

    def _folded(self, by_row: Tensor) -> Tensor:
        """(B, n or 1) as (parts, B, rows of a part)."""
        return by_row.expand(-1, len(self._x)).unflatten(1, self._shares.shape).transpose(0, 1)

    def _total(self, by_row: Tensor) -> Tensor:
        if by_row.shape[1] == 1:
            return self._shares.sum(dim=1)[:, None] * by_row.T
        return (self._folded(by_row) @ self._shares[..., None])[..., 0]

    def _matrix(self, squares: list[Tensor]) -> Tensor:
        """From the squares for the predictor and for each extra, with 0 between them."""
        own, free = squares[0], self._free
        if own.shape[1] == 1:
            block = own[..., None] * (self._weighted.mT @ self._design)[:, None]
        elif self._products is not None:
            block = (self._folded(own) @ self._products)[..., self._place]
        else:
            block = (self._weighted.mT[:, None] * self._folded(own)[:, :, None]) @ self._design[
                :, None
            ]
        matrix = block.new_zeros(*block.shape[:2], *self.axes.shape)
        matrix[..., :free, :free] = block
        for j, extra in enumerate(squares[1:], start=free):
            matrix[..., j, j] = self.axes[j, j] ** 2 * self._total(extra)
        return matrix
