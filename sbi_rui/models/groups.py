"""Rows that belong together, such as those of one person. Only whole groups are independent."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError, RowError

__all__ = ["Groups", "as_codes", "summed"]


@dataclass(frozen=True, eq=False)
class Groups:
    """Group `group[k]` has `count[k]` individuals with a sample's distinct row `row[k]`.

    Groups are numbered from 0, and none is empty.
    """

    group: Array
    row: Array
    count: Array

    @classmethod
    def of(cls, codes: Array, row: Array, count: Array) -> "Groups":
        return cls(np.unique(codes, return_inverse=True)[1], row, count)

    def __len__(self) -> int:
        return self.matrix.shape[0]

    @property
    def sizes(self) -> Array:
        return np.bincount(self.group, self.count)

    @cached_property
    def matrix(self) -> Any:
        """Sparse, (groups, distinct rows): its product with a value for each row gives the sums."""
        from scipy import sparse

        return sparse.csr_array((self.count.astype(float), (self.group, self.row)))


def summed(matrix: Any, values: Tensor) -> Tensor:
    """A SciPy sparse matrix times the `values` along their first axis."""
    sums = matrix @ values.reshape(len(values), -1).numpy()
    return torch.from_numpy(sums).reshape(-1, *values.shape[1:])


def as_codes(labels: Sequence[Any] | Array | None, length: int) -> Array | None:
    """Each row's group as a number, in the order of first appearance, whatever the labels' type."""
    if labels is None:
        return None
    import pandas as pd

    column: Any = labels.cpu().numpy() if torch.is_tensor(labels) else labels
    if isinstance(column, list | tuple):
        column = pd.Series(column, dtype=object)
    if (shape := getattr(column, "shape", None)) not in ((length,), (length, 1)):
        raise InputError(
            f"groups must be a column's name, or one label for each of the {length} rows; "
            f"this has shape {shape or ()}."
        )
    try:
        codes = pd.factorize(np.asarray(column).ravel())[0]
    except TypeError as error:
        raise InputError(f"Each label in groups must be a word or a number: {error}.") from None
    for row in np.flatnonzero(codes < 0)[:1]:
        raise RowError(int(row), "has a missing label in groups. Fill it in, or remove the row.")
    return codes
