"""The quantities that a model knows by name."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.search.symmetry import Sorting, Steps

__all__ = ["NEEDS_ONE_VARIABLE", "Functional", "LinearInMixing", "sorted_functional"]

NEEDS_ONE_VARIABLE = "This needs a model with a density for one variable."


class LinearInMixing(NamedTuple):
    """A mixture's quantity that one linear constraint on the weights can hold.

    Attributes:
        excess: From the components' parameters, each (1, K, 1), and a value, to a number for each
            component. The quantity is at least that value if their weighted sum is positive.
        of_one: Each component's own value, if the quantity is the weighted sum of those.
    """

    excess: Callable[[list[Tensor], float], Tensor]
    of_one: Callable[[list[Tensor]], Tensor] | None = None

    @classmethod
    def averaging(cls, of_one: Callable[[list[Tensor]], Tensor]) -> "LinearInMixing":
        return cls(lambda parameters, value: of_one(parameters) - value, of_one)


class Functional(NamedTuple):
    """A quantity that needs no labels: a function from (B, P) to (B,) within limits."""

    function: Callable[[Tensor], Tensor]
    limits: tuple[float, float]
    is_default: bool = True
    sorting: Sorting | None = None
    is_quantile: bool = False
    in_mixing: LinearInMixing | None = None
    steps: Steps | None = None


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
