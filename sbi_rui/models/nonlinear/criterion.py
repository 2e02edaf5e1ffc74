"""What the fit of a user's function minimises under `kl`: a sum of terms, or of their squares."""

from dataclasses import dataclass, replace

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.models.nonlinear.differences import RowFunction
from sbi_rui.spaces import Cell

__all__ = ["Criterion"]


@dataclass(frozen=True)
class Criterion:
    """The sum over the rows of `weights` times `terms`, or times their squares, within a `cell`.

    The terms are NaN outside it. The weights are (n,), or (B, n) for each start's own. `sizes` are
    the parameters' rough magnitudes.
    """

    terms: RowFunction
    is_squared: bool
    weights: Array
    cell: Cell
    sizes: Array

    def losses(self, terms: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.nan_to_num(
                terms**2 / 2 if self.is_squared else terms, nan=np.inf, posinf=np.inf, neginf=np.inf
            )

    def values(self, theta: Array) -> Array:
        with np.errstate(over="ignore"):
            return self.losses(self.terms(theta)) @ self.weights

    def clip(self, theta: Array) -> Array:
        return replace(self.cell, lower=self.cell.floor, upper=self.cell.ceiling).clip(theta)
