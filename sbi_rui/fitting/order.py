"""The order of a mixture's components, as linear inequalities in x.

A sorted quantity jumps where two components swap ranks. So a point is relabelled to put them in
order, and a fit then keeps them so. Under that constraint the quantity is smooth.
"""

from dataclasses import dataclass

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.fitting.coordinates import Coordinates
from sbi_rui.models import Model
from sbi_rui.search.symmetry import permuted

__all__ = ["Order"]

_PROBES = 32  # θ at which the linear keys must give the model's own order
_PUSHES = 12
_APART = 1e-4  # of an axis: the least gap, so that no difference of a quantity crosses a swap


@dataclass(frozen=True, eq=False)
class Order:
    """The `keys`, (K, P), give a number for each component from x. `columns` are the components'.

    Attributes:
        least: What each of the K − 1 `gaps` between neighbours must keep.
    """

    keys: Array
    columns: Array
    least: Array

    @classmethod
    def of(cls, model: Model, coordinates: Coordinates) -> "Order | None":
        """None if the model sorts nothing, or by no key that is linear in x or rises with one."""
        sortings = (each.sorting for each in model.functionals().values() if each.sorting)
        if model.components is None or (sorting := next(sortings, None)) is None:
            return None
        theta, roles = coordinates.space.sample(_PROBES), model.components.parameters
        x = coordinates.of(theta)
        nudged = np.tile(x[0], (1 + roles.shape[1], 1))
        nudges = 1e-6 * coordinates.units[roles[0]]
        nudged[1:, roles[0]] += np.diag(nudges)
        first = sorting.parts(coordinates.theta(nudged))[0][:, 0]
        keys = np.zeros((len(roles), x.shape[1]))
        np.put_along_axis(keys, roles, (first[1:] - first[0])[None] / nudges, axis=1)
        if not np.array_equal((x @ keys.T).argsort(axis=1, kind="stable"), sorting.orders(theta)):
            return None
        least = _APART * np.linalg.norm(np.diff(keys, axis=0) @ coordinates.moves, axis=1)
        return cls(keys, model.components.columns, least)

    @property
    def gaps(self) -> Array:
        return np.diff(self.keys, axis=0)

    def ranks(self, x: Array) -> Array:
        """(B, K): the components, from the lowest key up."""
        return (x @ self.keys.T).argsort(axis=1, kind="stable")

    def sorted(self, x: Array) -> Array:
        return permuted(x, self.columns, self.ranks(x))

    def swapped(self, x: Array, gap: int, coordinates: Coordinates, bounds: Array) -> Array:
        """A sorted x, moved until two neighbours have just swapped, and relabelled."""
        row = self.gaps[gap]
        for _ in range(_PUSHES):  # a bound may stop part of a move
            way = coordinates.moves @ (row @ coordinates.moves)
            x = coordinates.clip(
                x - way * max(row @ x + 2 * self.least[gap], 0) / (row @ way), bounds
            )
        return self.sorted(x[None])[0]

    def kept(self, start: Array, stop: Array) -> Array:
        """The point nearest to `stop`, on the way from `start`, at which the order still holds."""
        room = (self.gaps @ start - self.least).clip(0)
        closing = self.gaps @ (start - stop)
        shares = np.divide(room, closing, np.ones(len(room)), where=closing > room + self.least / 2)
        return start + shares.min() * (stop - start)
