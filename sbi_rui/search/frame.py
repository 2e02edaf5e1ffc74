"""Coordinates around a start in which the set is about round, so that an optimiser can work."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.protocol import InvertibleTest
from sbi_rui.spaces import Cell
from sbi_rui.spaces.chart import Chart

__all__ = ["Frame", "home_of", "narrow"]

_DIFFERENCE = 1e-5  # a slope's step, in units of the set's own thickness along that coordinate
_LOOSE_RIDGE = 0.05  # keeps weights, which sum to 1, or too few members from giving a flat shape
_TIGHT_RIDGE = 1e-12  # otherwise the shape is trusted, since a thin ridge may be real
_BLIND_SD = 0.01  # of the window, along a coordinate in which the members do not vary
_PROBES = 10.0 ** -np.arange(1, 6)  # steps that look for a feature finer than the members' shape
_SHARP = 0.3  # a bend of the score over one such step that shows one; a plain set's is near 0.01


def home_of(test: InvertibleTest, cell: Cell, start: Array) -> Cell:
    """The window, widened to hold the start, with any rigid coordinate pinned."""
    home = cell.including(start[None])
    if not (rigid := test.fixed_entries(start[None])[0]).any():
        return home
    bounds = np.where(rigid, start, [home.lower, home.upper, home.floor, home.ceiling])
    return Cell(bounds[0], bounds[1], bounds[2], bounds[3], home.simplices)


class Frame:
    """A point y stands for z = `origin` + `axes` y in the cell's `chart`. The start is y = 0."""

    def __init__(self, cell: Cell, members: Array, start: Array) -> None:
        self.cell, self.chart = cell, Chart([cell])
        self.origin = self.chart.encode(start[None])[0]
        self.axes = np.linalg.cholesky(self._covariance(cell, members))

    @cached_property
    def steps(self) -> Array:
        """Of a slope's differences. Ask for them only after any narrowing."""
        return np.maximum(_DIFFERENCE * self.thickness, 1e-14)

    @property
    def thickness(self) -> Array:
        """The shape's sd along each coordinate, with the others held still."""
        return 1 / np.linalg.norm(np.linalg.inv(self.axes), axis=0)

    def _covariance(self, cell: Cell, members: Array) -> Array:
        """The members' shape, stretched toward a start that lies far from them."""
        z = np.vstack([self.chart.encode(members), self.origin])
        centred = z - z.mean(axis=0)
        covariance = centred.T @ centred / len(z)
        covariance += np.outer(centred[-1], centred[-1]) / (10 + z.shape[1])
        variance, few = np.diag(covariance), len(z) < 4 * z.shape[1]
        ridge = np.where(cell.is_weight | few, _LOOSE_RIDGE, _TIGHT_RIDGE) * variance
        return covariance + np.diag(np.where(variance > 1e-24, ridge, _BLIND_SD**2))

    def shrink(self, reach: Array) -> None:
        """Add 1/reach² to the precision along each coordinate, without forming an inverse."""
        root = np.linalg.qr(np.vstack([np.eye(len(reach)), self.axes / reach[:, None]]), mode="r")
        self.axes = self.axes @ np.linalg.inv(root)

    def point(self, y: Array) -> Array:
        """z, which rounding must not keep off a face."""
        z = self.origin + self.axes @ np.nan_to_num(y)
        return np.where(z < 1e-13, 0, np.where(z > 1 - 1e-13, 1, z))

    def walls(self) -> tuple[Array, Array]:
        """The cell's faces, as `room` + `normals` y ≥ 0."""
        lengths = np.tile(np.linalg.norm(self.axes, axis=1), 2)
        normals = np.vstack([self.axes, -self.axes]) / lengths[:, None]
        return np.r_[self.origin, 1 - self.origin] / lengths, normals


def narrow(frames: Sequence[Frame], score: Callable[[Array], Array]) -> None:
    """Shrink each shape where the score bends sharply, as along a narrow component's mean."""
    chart = Chart([frame.cell for frame in frames])
    origins, thickness = np.array([(frame.origin, frame.thickness) for frame in frames]).swapaxes(
        0, 1
    )
    reach = np.full(origins.shape, np.inf)
    which, column = np.nonzero(reach)
    for probe in _PROBES:
        moves = probe * thickness[which] * np.eye(reach.shape[1])[column]
        own, place = np.unique(which, return_inverse=True)
        z = np.vstack([origins[own], origins[which] + moves, origins[which] - moves]).clip(0, 1)
        found = np.arcsinh(score(chart.decode(z, np.r_[own, which, which])).clip(-1e30, 1e30))
        sharp = abs(found[len(own) :].reshape(2, -1).sum(axis=0) - 2 * found[place]) > _SHARP
        if not sharp.any():
            break
        which, column = which[sharp], column[sharp]
        reach[which, column] = probe * thickness[which, column]
    for k in np.flatnonzero(np.isfinite(reach).any(axis=1)).tolist():
        frames[k].shrink(reach[k])
