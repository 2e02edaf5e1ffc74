"""The distinct local minima of a row loss, by the Newton step.

A mixture with one component fewer counts too, although the loss may fall away from it. Unless it
can be rejected, the data leave a component undetermined.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.fitting.base import RowLoss
from sbi_rui.fitting.multistart import Plan, Solution, Step, multistart
from sbi_rui.fitting.newton import minimise
from sbi_rui.fitting.sameness import distinct
from sbi_rui.models import Sample
from sbi_rui.models.components import Components
from sbi_rui.spaces import Cell, Space

__all__ = ["Minimum", "best_by_cell", "local_minima"]

_MERGES = 6  # pairs of components that are merged, the likeliest first
_WEIGHTLESS = 1e-4  # rows that a component stands for


@dataclass(frozen=True, eq=False)
class Minimum:
    x: Array
    theta: Array
    value: float
    cell: Cell
    converged: bool
    lacks_a_component: bool


def best_by_cell(minima: list[Minimum]) -> Array:
    """The best θ in each cell, the best of all first."""
    best = {minimum.cell: minimum for minimum in reversed(minima)}.values()
    return np.array([minimum.theta for minimum in sorted(best, key=minima.index)])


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
    cells = np.arange(len(floored.cells))
    bounds = np.array([loss.coordinates.bounds(cell) for cell in floored.cells])
    step, rough = _NewtonStep(loss, bounds, cells, components), None
    if subsample is not loss.sample:
        scaled = Sample(subsample.rows, subsample.counts * loss.sample.size / subsample.size)
        rough = _NewtonStep(loss.on(scaled), bounds, cells, components)
    solution = multistart(step, *step.placed(np.vstack([known, starts])), on_subsample=rough)
    if rough is not None and len(known):
        solution = step.distinct(solution + multistart(step, *step.placed(known)))
    if len(solution) and components is not None and len(components.weights):
        solution = step.distinct(solution + step.merged(solution[:1]))
    return step.minima(solution)


class _NewtonStep(Step[Solution]):
    """Each problem has its `bounds`, (2, P), within one of the space's `cells`. Points are x."""

    plan = Plan(trial=200, kept=8, polish=200)

    def __init__(
        self, loss: RowLoss, bounds: Array, cells: Array, components: Components | None
    ) -> None:
        self._loss, self._coordinates, self._components = loss, loss.coordinates, components
        self._bounds, self._cells = bounds, [loss.coordinates.space.cells[k] for k in cells]
        natural = np.array([self._coordinates.bounds(cell) for cell in self._cells])
        self._is_raised = (bounds[:, 0] > natural[:, 0]) & loss.may_collapse

    def placed(self, theta: Array) -> tuple[Array, Array]:
        """These θ as starts in every problem."""
        coordinates = self._coordinates
        starts = [
            np.unique(coordinates.clip(coordinates.of(cell.into_model(theta)), bounds), axis=0)
            for cell, bounds in zip(self._cells, self._bounds, strict=True)
        ]
        return np.vstack(starts), np.arange(len(starts)).repeat([len(x) for x in starts])

    def descend(self, starts: Array, problem: Array, iterations: int) -> Solution:
        bounds = self._bounds[problem]
        x, values, _, _, converged = minimise(self._loss, starts, bounds, iterations)
        on_floor = self._coordinates.resting(x, bounds)[:, 0] & self._is_raised[problem]
        return Solution(x, values, problem, converged, np.asarray(on_floor.any(axis=1)))

    def _lacks_a_component(self, x: Array) -> Array:
        weights = x[:, self._components.weights if self._components else []]
        return np.any(weights * self._loss.sample.size < _WEIGHTLESS, axis=1)

    def distinct(self, solution: Solution) -> Solution:
        solution = solution[np.isfinite(solution.values)]
        has_another = np.isin(solution.problem, solution.problem[~solution.has_collapsed])
        solution = solution[~(solution.has_collapsed & has_another)]
        solution = solution[np.lexsort([~solution.converged, solution.values])]
        kinds = 2 * solution.problem + self._lacks_a_component(solution.points)
        loss, has_labels = self._loss, self._components is not None
        return solution[distinct(solution, kinds, loss.values, loss.counts, has_labels)]

    def merged(self, best: Solution) -> Solution:
        """The best fit in which one component has given all its weight to another."""
        assert self._components is not None
        weights, columns = self._components.weights, self._components.parameters
        k, starts, bounds = int(best.problem[0]), [], []
        for first, second in itertools.combinations(range(len(weights)), 2):
            x, limits = best.points[0].copy(), self._bounds[k].copy()
            pair = weights[[first, second]]
            parameters = columns[[first, second]]
            x[parameters] = np.average(x[parameters], 0, x[pair] + 1e-300)
            x[pair] = x[pair].sum(), 0
            limits[1, pair[1]] = 0
            starts.append(x)
            bounds.append(limits)
        likeliest = (self._loss.values(np.array(starts)) @ self._loss.counts).argsort()[:_MERGES]
        cells = np.full(len(likeliest), k)
        pinned = _NewtonStep(self._loss, np.array(bounds)[likeliest], cells, self._components)
        merged = multistart(pinned, np.array(starts)[likeliest], np.arange(len(likeliest)))
        merged = merged[np.lexsort([merged.values, merged.has_collapsed])[:1]]
        return replace(merged, problem=cells[: len(merged)])

    def minima(self, solution: Solution) -> list[Minimum]:
        coordinates, minima = self._coordinates, []
        for j, lacking in enumerate(self._lacks_a_component(solution.points)):
            x, cell = solution.points[j], self._cells[solution.problem[j]]
            theta = coordinates.theta(x[None])
            theta = (cell.into_model(theta) if cell.dim else theta)[0]
            theta = np.where(x <= coordinates.bounds(cell)[0], cell.floor, theta)
            value, converged = solution.values[j], solution.converged[j]
            minima.append(Minimum(x, theta, value, cell, converged, lacking))
        return minima
