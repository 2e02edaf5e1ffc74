"""Coordinates in which a cell is a plain box, for optimisers."""

from collections.abc import Sequence

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.spaces.cell import Cell

__all__ = ["Chart"]

_TOUCHING = 1e-4  # an optimiser may stop this far short of a bound that it presses against


class Chart:
    """Maps z in [0, 1]^P onto cells of one shape, smoothly up to their faces.

    Weights are divided by their sum. A positive range that spans decades is taken in logarithms.
    """

    def __init__(self, cells: Sequence[Cell]) -> None:
        self._cells, self._simplices = cells, cells[0].simplices
        self._lower = np.array([cell.lower for cell in cells])
        self._upper = np.array([cell.upper for cell in cells])
        self._log = (self._lower > 0) & (self._upper / 100 > self._lower)
        all_cells = np.arange(len(cells))
        self._origin = self._bend(self._lower, all_cells)
        self._width = self._bend(self._upper, all_cells) - self._origin

    def _bend(self, theta: Array, cell: Array | int) -> Array:
        return np.log(theta, out=theta.copy(), where=self._log[cell])

    def encode(self, theta: Array, cell: Array | int = 0) -> Array:
        """`cell` gives the position of each row's cell."""
        bent = self._bend(theta.clip(self._lower[cell], self._upper[cell]), cell)
        return ((bent - self._origin[cell]) / np.maximum(self._width[cell], 1e-300)).clip(0, 1)

    def decode(self, z: Array, cell: Array | int = 0) -> Array:
        theta = self._origin[cell] + z * self._width[cell]
        np.exp(theta, out=theta, where=self._log[cell])
        theta = np.minimum(np.maximum(theta, self._lower[cell]), self._upper[cell])
        for block in self._simplices:
            weights = theta[:, block] + 1e-300
            theta[:, block] = weights / np.einsum("ij->i", weights)[:, None]
        return theta

    def at_window_edge(self, theta: Array) -> Array:
        """(2, P): where one θ touches a lower or an upper bound beyond which the model goes on."""
        z = self.encode(theta[None])[0]
        return np.array([z < _TOUCHING, z > 1 - _TOUCHING]) & self._cells[0].open_sides
