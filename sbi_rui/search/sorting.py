"""Quantities that belong to the component of a given rank, and so jump where two ranks swap."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sbi_rui.core.arrays import Array

__all__ = ["Sorting"]


@dataclass(frozen=True)
class Sorting:
    """`parts` gives each component's key and value, both (B, K). The quantity is `sign` times the
    value of the component that has `rank` smaller keys below it."""

    parts: Callable[[Array], tuple[Array, Array]]
    rank: int
    sign: float = 1.0

    def __neg__(self) -> "Sorting":
        return replace(self, sign=-self.sign)

    def orders(self, theta: Array) -> Array:
        return self.parts(theta)[0].argsort(axis=1, kind="stable")

    def under(self, orders: Array, theta: Array) -> tuple[Array, Array]:
        """The quantity if the `orders` held, which is smooth, and the K − 1 gaps between keys that
        must be positive for that to be its real value."""
        keys, values = (np.take_along_axis(own, orders, axis=1) for own in self.parts(theta))
        gaps = np.delete(keys - keys[:, [self.rank]], self.rank, axis=1)
        gaps[:, : self.rank] *= -1
        return self.sign * values[:, self.rank], gaps
