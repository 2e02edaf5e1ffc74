"""The cell in which a local search from a given θ may move."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.hints import none_fixed
from sbi_rui.spaces import Cell, Space

__all__ = ["Windows"]


@dataclass(frozen=True)
class Windows:
    """Those of the `space`'s continuous cells: the pieces of the model that have volume."""

    space: Space
    fixed_entries: Callable[[Array], Array] = none_fixed

    def in_continuous_cells(self, theta: Array) -> Array:
        """Those θ that lie in one, within its window or not."""
        held = [cell.holds(theta, beyond_window=True) for cell in self.space.continuous_cells]
        return theta[np.any([np.zeros(len(theta), bool), *held], axis=0)]

    def into_continuous_cells(self, theta: Array) -> Array:
        """Each θ, clipped into each one."""
        theta = theta[np.isfinite(theta).all(axis=1)]
        return np.vstack(
            [theta[:0], *(cell.into_model(theta) for cell in self.space.continuous_cells)]
        )

    def of(self, theta: Array) -> Cell:
        *earlier, last = self.space.continuous_cells
        return next(
            (cell for cell in earlier if cell.holds(theta[None], beyond_window=True)[0]), last
        )

    def around(self, theta: Array) -> Cell:
        """Its window, widened to hold θ, with any fixed entry pinned."""
        cell = self.of(theta)
        if ((theta < cell.lower) | (theta > cell.upper)).any():
            cell = cell.including(theta[None])
        if not (fixed := self.fixed_entries(theta[None])[0]).any():
            return cell
        ends = np.where(fixed, theta, [cell.lower, cell.upper, cell.floor, cell.ceiling])
        return Cell(ends[0], ends[1], ends[2], ends[3], cell.simplices)
