"""What both kinds of moves are made of."""

from typing import NamedTuple

import numpy as np

from sbi_rui.core.arrays import Array

__all__ = ["Move", "crank_nicolson", "squares"]


class Move(NamedTuple):
    kind: str
    state: Array  # that is proposed
    log_ratio: Array  # of the backward to the forward density
    label: Array = np.empty(0, int)  # where a kind has several sizes, the one that each chain used


def squares(x: Array) -> Array:
    return np.einsum("ij,ij->i", x, x)


def crank_nicolson(x: Array, size: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """A step that keeps a standard normal as it is, and its `log_ratio`."""
    size = np.minimum(size, 1)
    after = np.sqrt(1 - size**2) * x + size * rng.standard_normal(x.shape)
    return after, (squares(after) - squares(x)) / 2
