"""The distinct local minima of the loss on all rows, from many starts.

A mixture with one component fewer counts too, although the loss may fall away from it. Unless it
can be rejected, the data leave a component undetermined.
"""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.fitting.base import RowLoss
from sbi_rui.fitting.solver import minimise
from sbi_rui.models import Sample
from sbi_rui.models.components import Components
from sbi_rui.spaces import Cell, Space

__all__ = ["Minimum", "local_minima"]

_ITERATIONS = 200
_POLISHED = 8  # minima of a subsample that go on to all rows, besides the best in each cell
_MERGES = 6  # pairs of components that are merged, the likeliest first
_SAME = 0.01  # in loss: two fits this close are a seventh of a standard error apart
_WEIGHTLESS = 1e-4  # rows that a component stands for


@dataclass(frozen=True, eq=False)
class Minimum:
    x: Array
    theta: Array
    value: float
    cell: Cell
    converged: bool
    lacks_a_component: bool


def local_minima(
    loss: RowLoss,
    known: Array,
    starts: Array,
    floored: Space,
    components: Components | None,
    subsample: Sample,
) -> list[Minimum]:
    """The best first, from `known` good fits and from `starts`. Those first descend on the
    `subsample`, a smaller stand-in for the sample.

    `floored` is the space with floors that keep a component from collapsing onto one row. A fit
    that rests on one is no minimum of the loss, and is left out unless there is no other.
    """
    search = _Search(loss, floored, components)
    rough = search
    if subsample is not loss.sample:
        scaled = Sample(subsample.rows, subsample.counts * loss.sample.size / subsample.size)
        rough = _Search(loss.on(scaled), floored, components)
    cells = range(len(floored.cells))
    minima = rough.distinct(
        [minimum for k in cells for minimum in rough.descended(np.vstack([known, starts]), k)]
    )
    if rough is not search:
        best_by_cell = {minimum.cell: minimum for minimum in minima[::-1]}
        promising = {*minima[:_POLISHED], *best_by_cell.values()}
        minima = [minimum for minimum in minima if minimum in promising]
        minima = search.distinct(
            [minimum for k in cells for minimum in search.descended(known, k, minima)]
        )
    return search.distinct(minima + search.merged(minima[0])) if minima else []


class _Search:
    def __init__(self, loss: RowLoss, floored: Space, components: Components | None) -> None:
        self._loss, self._coordinates, self._components = loss, loss.coordinates, components
        self._cells = loss.coordinates.space.cells
        self._bounds = [self._coordinates.bounds(cell) for cell in floored.cells]

    def descended(
        self, starts: Array, k: int, earlier: list[Minimum] | None = None
    ) -> list[Minimum]:
        """In cell k, from these θ and from any `earlier` minima there."""
        cell, coordinates = self._cells[k], self._coordinates
        theta = np.vstack(
            [starts, *(minimum.theta for minimum in earlier or () if minimum.cell is cell)]
        )
        x = np.unique(
            coordinates.clip(coordinates.of(cell.into_model(theta)), self._bounds[k]), axis=0
        )
        return self._solved(x, np.tile(self._bounds[k], (len(x), 1, 1)), k)

    def _solved(self, x: Array, bounds: Array, k: int) -> list[Minimum]:
        coordinates, cell = self._coordinates, self._cells[k]
        solution = minimise(self._loss, x, bounds, _ITERATIONS)
        theta = coordinates.theta(solution.x)
        if cell.dim:
            theta = cell.into_model(theta)
        theta = np.where(solution.x <= coordinates.bounds(cell)[0], cell.floor, theta)
        raised = self._bounds[k][0] > coordinates.bounds(cell)[0]
        usable = np.isfinite(solution.value)
        on_floor = coordinates.resting(solution.x, self._bounds[k])[:, 0]
        collapsed: Any = (on_floor & raised).any(axis=1)
        collapsed &= self._loss.may_collapse
        weights = theta[:, self._components.weights if self._components else []]
        lacking: Any = (weights * self._loss.sample.size < _WEIGHTLESS).any(axis=1)
        usable &= ~collapsed | (collapsed | ~usable).all()
        return [
            Minimum(
                solution.x[j], theta[j], solution.value[j], cell, solution.converged[j], lacking[j]
            )
            for j in np.flatnonzero(usable)
        ]

    def merged(self, best: Minimum) -> list[Minimum]:
        """The best fit in which one component has given all its weight to another."""
        if self._components is None or not len(weights := self._components.weights):
            return []
        k = self._cells.index(best.cell)
        columns = self._components.parameters
        starts, bounds = [], []
        for first, second in itertools.combinations(range(len(weights)), 2):
            x, limits = best.x.copy(), self._bounds[k].copy()
            pair = weights[[first, second]]
            parameters = columns[[first, second]]
            x[parameters] = np.average(x[parameters], 0, x[pair] + 1e-300)
            x[pair] = x[pair].sum(), 0
            limits[1, pair[1]] = 0
            starts.append(x)
            bounds.append(limits)
        likeliest = (self._loss.values(np.array(starts)) @ self._loss.counts).argsort()[:_MERGES]
        minima = self._solved(np.array(starts)[likeliest], np.array(bounds)[likeliest], k)
        return sorted(minima, key=lambda minimum: minimum.value)[:1]

    def distinct(self, minima: list[Minimum]) -> list[Minimum]:
        kept: list[Minimum] = []
        for minimum in sorted(minima, key=lambda minimum: (minimum.value, not minimum.converged)):
            if not any(self._is_same(minimum, better) for better in kept[::-1]):
                kept.append(minimum)
        return kept

    def _is_same(self, first: Minimum, second: Minimum) -> bool:
        """Two fits with one distribution differ if a ridge parts them, unless by labels alone."""
        if first.cell is not second.cell or abs(first.value - second.value) > _SAME:
            return False
        if first.lacks_a_component != second.lacks_a_component:
            return False
        at_first, at_second, between = self._loss.values(
            np.array([first.x, second.x, (first.x + second.x) / 2])
        )
        is_joined = self._components is not None or (between - at_first) @ self._loss.counts < _SAME
        return bool(is_joined and (at_first - at_second) ** 2 @ self._loss.counts < 2 * _SAME)
