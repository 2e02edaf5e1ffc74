"""The same sums for a regression, where a row's slope is one number times its covariates.

Each matrix is then a weighted sum of fixed products of covariates, and a whole batch of θ costs one
matrix product. That is some twenty times as fast as forming every row's slope.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from sbi_rui.models import Sample
from sbi_rui.models.groups import summed
from sbi_rui.models.regression import Regression
from sbi_rui.sharp.sums import Part, Summer

__all__ = ["RegressionSummer"]

_MOST_PRODUCTS = 2**24  # that are kept: 128 MiB. Beyond it they are formed anew for each θ.
_PRODUCTS_A_NUMBER = 4  # sparse ones that take as long as one of a θ's other numbers
_NUMBERS = 2**18  # in a chunk of θ × rows. Fewer would read the products from memory more often.


class RegressionSummer(Summer):
    """The parts are padded to one length with rows of no weight, and lie along the first axis."""

    _model: Regression

    def __init__(self, model: Regression, beta: float, sample: Sample, parts: list[Part]) -> None:
        super().__init__(model, beta, sample, parts)
        x = pad_sequence([part.x for part in parts], batch_first=True)
        self._shares = pad_sequence([part.shares for part in parts], batch_first=True)
        x[self._shares == 0] = parts[0].x[0]
        self._x = x.flatten(0, 1).T.contiguous().T  # each column lies along memory
        design = model.coefficients.design(self._x)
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
        self._to_groups = None if sample.groups is None else self._group_matrices()
        if self._to_groups is not None:
            self.numbers += len(self._x) * free // _PRODUCTS_A_NUMBER
            self.chunk = max(1, min(self.chunk, _NUMBERS // self._to_groups[0].shape[0]))

    def _group_matrices(self) -> tuple[Any, Any]:
        """Sparse ones that sum a value for each row over its group: times each of its covariates,
        and plain. Every part is padded to as many groups."""
        from scipy import sparse

        blocks = [part.groups.matrix.copy() for part in self._parts if part.groups is not None]
        most = max(block.shape[0] for block in blocks)
        for block in blocks:
            block.resize(most, self._shares.shape[1])
        plain, design = sparse.block_diag(blocks, "csr"), self._design.flatten(0, 1).cpu().numpy()
        by_column = [plain @ sparse.diags_array(column) for column in design.T]
        return sparse.vstack([plain[:0], *by_column], "csr"), plain

    def _group_sums(self, slopes: list[Tensor]) -> Tensor:
        """(parts, B, P, groups of a part)."""
        assert self._to_groups is not None
        sums = [summed(matrix, own.T) for matrix, own in zip(self._to_groups, slopes, strict=False)]
        sums[1:] = [self.axes[-1, -1] * own for own in sums[1:]]
        return (
            torch.cat(sums)
            .reshape(len(self.axes), len(self._parts), -1, len(slopes[0]))
            .permute(1, 3, 0, 2)
        )

    def slopes(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        own, *extras = slopes = self._by_row(theta)[0]
        if self._to_groups is not None:
            sums = self._group_sums(slopes)[:, 0].mT.flatten(0, 1)
            return sums, sums.new_ones(len(sums))
        columns = [own[0, :, None] * self._design.flatten(0, 1), *(e[0, :, None] for e in extras)]
        return torch.cat(columns, dim=1), self._n * self._shares.flatten()

    def _by_row(
        self, theta: Tensor
    ) -> tuple[list[Tensor], list[Tensor], tuple[Tensor, list[Tensor]]]:
        """g for the predictor and any extra; their expected products; ∫p^(1+β); and G."""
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
        pairs = zip(model.row_moments(theta, self._x, 2 * beta)[2], _products(first), strict=False)
        return slopes, [product - of_means for product, of_means in pairs], (mass, second)

    def _undivided(self, theta: Tensor, with_metric: bool) -> tuple[Tensor, ...]:
        slopes, squares, (mass, second) = self._by_row(theta)
        slope = [self._folded(slopes[0]) @ self._weighted]
        slope += [self.axes[-1, -1] * self._total(extra)[..., None] for extra in slopes[1:]]
        if self._to_groups is None:
            observed = self._matrix(_products(slopes))
        else:
            sums = self._group_sums(slopes).contiguous()
            observed = sums @ sums.mT / self._n
        expected = self._matrix(squares)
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
        """From the squares for the predictor and any extra, and their product if it is not 0."""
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
        for extra in squares[1:2]:
            matrix[..., -1, -1] = self.axes[-1, -1] ** 2 * self._total(extra)
        for product in squares[2:]:
            across = self.axes[-1, -1] * self._folded(product) @ self._weighted
            matrix[..., -1, :free] = matrix[..., :free, -1] = across
        return matrix


def _products(slopes: list[Tensor]) -> list[Tensor]:
    """Each one's square, and then the product of two."""
    return [own**2 for own in slopes] + [slopes[0] * extra for extra in slopes[1:]]
