"""The quantities that a model knows by name."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.search.symmetry import Sorting

__all__ = ["NEEDS_ONE_VARIABLE", "Functional", "sorted_functional"]

NEEDS_ONE_VARIABLE = "This needs a model with a density for one variable."


class Functional(NamedTuple):
    """A quantity that needs no labels: a function from (B, P) to (B,) within limits."""

    function: Callable[[Tensor], Tensor]
    limits: tuple[float, float]
    is_default: bool = True
    sorting: Sorting | None = None
    is_quantile: bool = False


def sorted_functional(
    keys_and_values: Callable[[Tensor], tuple[Tensor, ...]],
    rank: int,
    limits: tuple[float, float],
    is_default: bool = True,
) -> Functional:
    """The value of the component whose key has that `rank`. Keys and values are each (B, K)."""

    def function(theta: Tensor) -> Tensor:
        keys, values = keys_and_values(theta)
        return values.gather(1, keys.argsort(dim=1, stable=True))[:, rank]

    def as_arrays(theta: Array) -> tuple[Array, Array]:
        keys, values = keys_and_values(torch.tensor(theta))
        return keys.numpy(), values.numpy()

    return Functional(function, limits, is_default, Sorting(as_arrays, rank))
