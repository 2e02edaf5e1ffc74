"""The gradients' sums for a regression. A row's gradient is a few numbers times its covariates.

Each matrix is then a weighted sum of fixed products of covariates, and a whole batch of θ costs one
matrix product. That is some twenty times as fast as forming every row's gradient.
"""

from itertools import combinations_with_replacement
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from sbi_rui.fitting.in_predictors import InPredictors, Pairs
from sbi_rui.fitting.moments import GradientMoments, Part
from sbi_rui.models import Sample
from sbi_rui.models.groups import summed
from sbi_rui.models.regression.base import Regression
from sbi_rui.models.regression.law import RowMoments

__all__ = ["RegressionMoments"]

_MOST_PRODUCTS = 2**24  # that are kept: 128 MiB. Beyond it they are formed anew for each θ.
_PRODUCTS_A_NUMBER = 4  # sparse ones that take as long as one of a θ's other numbers
_NUMBERS = 2**18  # in a chunk of θ × rows. Fewer would read the products from memory more often.


class RegressionMoments(GradientMoments):
    """The parts are padded to one length with rows of no weight, and lie along the first axis."""

    _model: Regression

    def __init__(self, model: Regression, beta: float, sample: Sample, parts: list[Part]) -> None:
        super().__init__(model, beta, sample, parts, model.axes(sample))
        x = pad_sequence([part.x for part in parts], batch_first=True)
        self._shares = pad_sequence([part.weights for part in parts], batch_first=True)
        x[self._shares == 0] = parts[0].x[0]
        self._x = x.flatten(0, 1).T.contiguous().T  # each column lies along memory
        self._y = self._x[:, -1].contiguous()
        self._blocks = model.predictors.blocks
        width = len(self.axes)
        self._designs = [
            (predictor.design(self._x) @ self.axes[block, block]).unflatten(0, x.shape[:2])
            for predictor, block in zip(model.predictors.members, self._blocks, strict=True)
        ]
        self._weighted = [design * self._shares[..., None] for design in self._designs]
        self._pairs = list(combinations_with_replacement(range(len(self._blocks)), 2))
        self._products = {}
        if len(self._x) * width * (width + 1) // 2 <= _MOST_PRODUCTS:
            self._products = {pair: self._products_of(*pair) for pair in self._pairs}
            self.numbers = 2 * len(self._x)
            self.chunk = max(1, _NUMBERS // len(self._x))
        self._to_groups = None if sample.groups is None else self._group_matrices()
        if self._to_groups is not None:
            self.numbers += len(self._x) * width // _PRODUCTS_A_NUMBER
            sums = sum(matrix.shape[0] for matrix in self._to_groups)
            self.chunk = max(1, min(self.chunk, _NUMBERS // sums))

    def _products_of(self, j: int, k: int) -> tuple[Tensor, Tensor]:
        """The distinct products of two designs' columns, and the place of each entry among them."""
        left, right = self._weighted[j], self._designs[k]
        first, second = torch.meshgrid(
            *(torch.arange(z.shape[2]) for z in (left, right)), indexing="ij"
        )
        if j == k:
            first, second = first.minimum(second), first.maximum(second)
        width = max(right.shape[2], 1)
        codes, place = (first * width + second).unique(return_inverse=True)
        return left[..., codes // width] * right[..., codes % width], place

    def _group_matrices(self) -> list[Any]:
        """For each predictor, a sparse one that sums a value for each row over its group, times
        each column of the design. Every part is padded to as many groups."""
        from scipy import sparse

        blocks = [part.groups.matrix.copy() for part in self._parts if part.groups is not None]
        most = max(block.shape[0] for block in blocks)
        for block in blocks:
            block.resize(most, self._shares.shape[1])
        plain = sparse.block_diag(blocks, "csr")
        columns = (design.flatten(0, 1).numpy().T for design in self._designs)
        return [
            sparse.vstack(
                [plain[:0], *(plain @ sparse.diags_array(column) for column in design_columns)],
                "csr",
            )
            for design_columns in columns
        ]

    def _group_sums(self, gradients: list[Tensor]) -> Tensor:
        """(parts, B, P, groups of a part)."""
        assert self._to_groups is not None
        pairs = zip(self._to_groups, gradients, strict=True)
        sums = torch.cat([summed(matrix, gradient.T) for matrix, gradient in pairs])
        return sums.reshape(len(self.axes), len(self._parts), -1, sums.shape[1]).permute(1, 3, 0, 2)

    def gradients(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        gradients = self._by_row(theta)[0]
        if self._to_groups is not None:
            sums = self._group_sums(gradients)[:, 0].mT.flatten(0, 1)
            return sums, sums.new_ones(len(sums))
        pairs = zip(gradients, self._designs, strict=True)
        columns = [gradient[0, :, None] * design.flatten(0, 1) for gradient, design in pairs]
        return torch.cat(columns, dim=1), self._n * self._shares.flatten()

    def _by_row(self, theta: Tensor) -> tuple[list[Tensor], Pairs, RowMoments]:
        """g in each predictor, the expected products of those, and the model's own moments."""
        at = self._model.predictors.at(theta, self._x)
        rows = InPredictors(self._model, self._beta, at, self._x, self._y)
        moments = rows.moments()
        return rows.gradients(moments), rows.covariances(moments), moments

    def _undivided(self, theta: Tensor, with_metric: bool) -> tuple[Tensor, ...]:
        gradients, products, moments = self._by_row(theta)
        pairs = zip(gradients, self._weighted, strict=True)
        mean = torch.cat([self._folded(gradient) @ weighted for gradient, weighted in pairs], dim=2)
        if self._to_groups is None:
            observed = self._matrix({(j, k): gradients[j] * gradients[k] for j, k in self._pairs})
        else:
            sums = self._group_sums(gradients).contiguous()
            observed = sums @ sums.mT / self._n
        expected = self._matrix(products)
        metric = self._matrix(moments.second) if with_metric and self._beta else expected
        return self._total(moments.mass), mean, observed, expected, metric

    def _folded(self, by_row: Tensor) -> Tensor:
        """(B, n or 1) as (parts, B, rows of a part)."""
        return by_row.expand(-1, len(self._x)).unflatten(1, self._shares.shape).transpose(0, 1)

    def _total(self, by_row: Tensor) -> Tensor:
        if by_row.shape[1] == 1:
            return self._shares.sum(dim=1)[:, None] * by_row.T
        return (self._folded(by_row) @ self._shares[..., None])[..., 0]

    def _matrix(self, products: Pairs) -> Tensor:
        """(parts, B, P, P)."""
        matrix = self.axes.new_zeros(len(self._parts), len(products[0, 0]), *self.axes.shape)
        for (j, k), product in products.items():
            left, right = self._weighted[j].mT, self._designs[k]
            if product.shape[1] == 1:
                block = product[..., None] * (left @ right)[:, None]
            elif self._products:
                columns, place = self._products[j, k]
                block = (self._folded(product) @ columns)[..., place]
            else:
                block = (left[:, None] * self._folded(product)[:, :, None]) @ right[:, None]
            matrix[..., self._blocks[j], self._blocks[k]] = block
            if j != k:
                matrix[..., self._blocks[k], self._blocks[j]] = block.mT
        return matrix
