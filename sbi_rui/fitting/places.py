"""A parameter that may be a place among the rows, as a break or a threshold is.

Along such a parameter the loss has many dips, and may jump as it passes each row. No gradient leads
from one to the next, so its values are tried one by one.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.fitting.base import RowLoss
from sbi_rui.fitting.minima import Minimum, Search

__all__ = ["Places", "moved_along", "pinned"]

_EVEN, _AMONG_ROWS = 40, 160  # places on an even grid, and the most between rows, in a first sweep
_COMPARED = 1000  # the most places at which the loss is looked at, to choose those
_CLOSER = 12  # places of each kind, for each look at a part of the range
_ZOOMS, _ROUNDS = 3, 4  # on the best place; of sweeping every parameter from the best fit
_DIPS, _SPREAD = 4, 7  # the lowest, that become starts; and even places, that do so too


def pinned(bounds: Array, x: Array, columns: Array) -> Array:
    """Bounds, (…, 2, P), that hold these columns of each x where they are."""
    return np.where(columns, x[..., None, :], bounds)


def _edges(loss: RowLoss, x: Array, j: int) -> Array:
    """The values of each column of the rows that parameter j lies within, in the units of x."""
    coordinates, rows = loss.coordinates, loss.sample.rows.reshape(len(loss.counts), -1)
    value = coordinates.theta(x)[j]
    values = np.unique(rows[:, (rows.min(axis=0) <= value) & (value <= rows.max(axis=0))])
    return np.log(values[values > 0]) if coordinates.is_log[j] else values


def _line(loss: RowLoss, x: Array, bounds: Array, j: int) -> Array:
    """Its values all over the window and the rows, and just beyond those."""
    coordinates, edges = loss.coordinates, _edges(loss, x, j)
    low, high = coordinates.of(np.array([coordinates.space.lower, coordinates.space.upper]))[:, j]
    middles = _one_a_plateau(loss, x, j, (edges[1:] + edges[:-1]) / 2)
    beyond = edges[[0, -1]] + np.ptp(edges) * np.array([-0.01, 0.01]) if len(edges) else edges
    line = np.r_[x[j], np.linspace(low, high, _EVEN), _thinned(middles, _AMONG_ROWS), beyond]
    return np.unique(line.clip(*bounds[:, j]))


def _one_a_plateau(loss: RowLoss, x: Array, j: int, values: Array) -> Array:
    """Of the values that give one loss, only the first. Most come from a column that the parameter
    is no place in, and would crowd out those that count."""
    if not _AMONG_ROWS < len(values) <= _COMPARED:
        return values
    along = np.tile(x, (len(values), 1))
    along[:, j] = values
    return values[np.diff(loss.values(along) @ loss.counts, prepend=np.inf) != 0]


def _thinned(values: Array, most: int) -> Array:
    return values[np.unique(np.linspace(0, len(values) - 1, min(most, len(values))).astype(int))]


def moved_along(loss: RowLoss, x: Array, bounds: Array, is_free: Array) -> Array:
    """x with one of the free parameters moved to another dip of the loss along it. A dip may show
    only once the rest are fitted anew, so one that lies among the rows also goes to even places."""
    points, depths, spread = [x[None][:0]], [np.empty(0)], []
    for j in np.flatnonzero(is_free & ~loss.coordinates.space.cells[0].is_weight).tolist():
        along = np.tile(x, (len(line := _line(loss, x, bounds, j)), 1))
        along[:, j] = line
        values = np.r_[np.inf, np.nan_to_num(loss.values(along) @ loss.counts, nan=np.inf), np.inf]
        is_dip = (values[1:-1] < values[:-2]) & (values[1:-1] <= values[2:])
        is_dip[max((here := line.searchsorted(x[j])) - 1, 0) : here + 2] = False
        if len(edges := _edges(loss, x, j)):
            spread.append(_thinned(along[(line > edges[0]) & (line < edges[-1])], _SPREAD))
        points.append(along[is_dip])
        depths.append(values[1:-1][is_dip])
    return np.vstack([np.vstack(points)[np.concatenate(depths).argsort()[:_DIPS]], *spread])


class Places:
    """Fits with each parameter in which the loss jumps held at a place, and the rest at their best.

    Attributes:
        first_fits: Those that were made in the search for the best.
    """

    def __init__(self, search: Search, starts: Sequence[Minimum]) -> None:
        self._search, self._loss, self._first = search, search.loss, starts[0]
        self.columns = np.flatnonzero(search.loss.jumps).tolist()
        self.first_fits = [self._held(fit) for fit in starts if fit.cell is self._first.cell]
        self._edges = {j: _edges(self._loss, self._first.x, j) for j in self.columns}
        for _ in range(_ROUNDS):
            before = self.best.value
            for j in self.columns:
                self._zoom(j, self.swept(self.best, j))
            if len(self.columns) == 1 or self.best.value > before - 1e-6:
                break

    @property
    def best(self) -> Minimum:
        """Of those that tie, as the places between two rows do, the earliest."""
        least = min(fit.value for fit in self.first_fits)
        return next(fit for fit in self.first_fits if fit.value <= least + 1e-6)

    def _held(self, fit: Minimum) -> Minimum:
        return replace(fit, bounds=pinned(self._first.bounds, fit.x, self._loss.jumps))

    def _zoom(self, j: int, fits: list[Minimum]) -> None:
        self.first_fits += fits
        for _ in range(_ZOOMS):
            k = int(np.argmin([fit.value for fit in fits]))
            low, high = fits[max(k - 2, 0)], fits[min(k + 2, len(fits) - 1)]
            if not (closer := self.between(fits[k], j, low.x[j], high.x[j])):
                return
            self.first_fits += closer
            fits = sorted([low, fits[k], high, *closer], key=lambda fit: fit.x[j])

    def swept(self, fit: Minimum, j: int) -> list[Minimum]:
        """With parameter j at every place, in order."""
        fits = self.at(fit, j, _line(self._loss, fit.x, self._first.bounds, j))
        return fits or [fit]

    def between(self, fit: Minimum, j: int, low: float, high: float) -> list[Minimum]:
        """The same at some places within these two: on the rows, on each side of them, and even."""
        edges = self._edges[j]
        edges = _thinned(edges[(edges > low) & (edges < high)], _CLOSER)
        beside = edges[:, None] + 1e-9 * (high - low) * np.array([-1, 0, 1])
        line = np.unique(np.r_[beside.ravel(), np.linspace(low, high, _CLOSER)[1:-1]])
        return self.at(fit, j, line[(line > low) & (line < high)])

    def at(self, fit: Minimum, j: int, values: Array) -> list[Minimum]:
        if not len(values):
            return []
        starts = np.tile(fit.x, (len(values), 1))
        starts[:, j] = values
        bounds = pinned(self._first.bounds, starts, self._loss.jumps)
        fits = self._search.within(fit, starts, np.arange(len(starts)), bounds).values()
        return list(map(self._held, fits))
