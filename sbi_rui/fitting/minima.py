"""The distinct local minima of a row loss, by the Newton step."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.fitting.base import RowLoss
from sbi_rui.fitting.collapse import has_collapsed
from sbi_rui.fitting.multistart import Plan, Solution, Step, multistart
from sbi_rui.fitting.newton import Gaps, minimise
from sbi_rui.fitting.order import Order
from sbi_rui.fitting.sameness import distinct
from sbi_rui.models import Sample
from sbi_rui.models.components import Components
from sbi_rui.spaces import Cell, Space

__all__ = ["Minimum", "Search", "best_by_cell"]

_WEIGHTLESS = 1e-4  # rows that a component stands for
_SENIORITY = 1e-4  # in loss: a new fit must gain this much to take the place of its like


@dataclass(frozen=True, eq=False)
class Minimum:
    """`bounds`, (2, P), are those of x within its `cell`, with a floor under each scale."""

    x: Array
    theta: Array
    value: float
    cell: Cell
    bounds: Array
    converged: bool
    lacks_a_part: bool


def best_by_cell(minima: list[Minimum]) -> Array:
    """The best θ in each cell, the best of all first."""
    best = {minimum.cell: minimum for minimum in reversed(minima)}.values()
    return np.array([minimum.theta for minimum in sorted(best, key=minima.index)])


class Search:
    """Descents of one loss. They begin on the `subsample`, a smaller stand-in for its sample.

    `floored` is the space with floors that keep a component from collapsing onto one row. A fit
    that rests on one is no minimum of the loss, and is left out unless there is no other.
    """

    def __init__(
        self, loss: RowLoss, floored: Space, components: Components | None, subsample: Sample
    ) -> None:
        self.loss, self.components, self.subsample = loss, components, subsample
        self._cells = loss.coordinates.space.cells
        self._bounds = np.array([loss.coordinates.bounds(cell) for cell in floored.cells])
        self.rough = loss
        if subsample is not loss.sample:
            share = subsample.size / loss.sample.size
            self.rough = loss.on(Sample(subsample.rows, subsample.counts / share))

    def from_starts(self, theta: Array, known: Array | None = None) -> list[Minimum]:
        """The best first. Fits that are `known` to be good also descend on all rows at once."""
        starts = theta if known is None else np.vstack([known, theta])
        minima = self._minima(self._solved(*self._placed(starts), self._bounds, self.rough))
        if known is None or self.rough is self.loss:
            return minima
        more = self._solved(*self._placed(known), self._bounds, self.loss)
        return self.joined(minima, self._minima(more))

    def near(self, fit: Minimum, starts: Array) -> list[Minimum]:
        """The minima in that fit's cell, from starts that are given as x."""
        problem = np.full(len(starts), self._cells.index(fit.cell))
        return self._minima(self._solved(starts, problem, self._bounds, self.rough))

    def within(
        self, fit: Minimum, starts: Array, problem: Array, bounds: Array, order: Order | None = None
    ) -> dict[int, Minimum]:
        """The best fit of each problem that has one. Each has narrower `bounds` than the `fit`."""
        best = self._solved(starts, problem, bounds, self.rough, order, is_apart=True).best()
        in_cell = replace(best, problem=np.full(len(best), self._cells.index(fit.cell)))
        return dict(zip(best.problem.tolist(), self._minima(in_cell), strict=True))

    def joined(self, old: Sequence[Minimum], new: Sequence[Minimum]) -> list[Minimum]:
        """The distinct ones among both, the best first."""
        values = [m.value - _SENIORITY for m in old] + [m.value for m in new]
        if not (minima := [[*old, *new][k] for k in np.argsort(values, kind="stable")]):
            return []
        x, bounds = np.array([m.x for m in minima]), np.array([m.bounds for m in minima])
        solution = Solution(
            x,
            np.array([m.value for m in minima]),
            np.array([self._cells.index(m.cell) for m in minima]),
            np.array([m.converged for m in minima]),
            has_collapsed(self.loss, x, bounds),
        )
        return [minima[k] for k in _NewtonStep(self.loss, bounds, self.components).kept(solution)]

    def _placed(self, theta: Array) -> tuple[Array, Array]:
        """These θ as starts in every cell, and the cell of each."""
        coordinates = self.loss.coordinates
        starts = [
            np.unique(coordinates.clip(coordinates.of(cell.into_model(theta)), bounds), axis=0)
            for cell, bounds in zip(self._cells, self._bounds, strict=True)
        ]
        return np.vstack(starts), np.arange(len(starts)).repeat([len(x) for x in starts])

    def _solved(
        self,
        starts: Array,
        problem: Array,
        bounds: Array,
        first: RowLoss,
        order: Order | None = None,
        is_apart: bool = False,
    ) -> Solution:
        kind = _BestOnly if is_apart else _NewtonStep
        step = kind(self.loss, bounds, self.components, order)
        rough = step if first is self.loss else kind(first, bounds, self.components, order)
        return multistart(step, starts, problem, on_subsample=rough)

    def _minima(self, solution: Solution) -> list[Minimum]:
        coordinates, minima = self.loss.coordinates, []
        lacking = _lacks_a_component(solution.points, self.components, self.loss.sample)
        for j, (x, k) in enumerate(zip(solution.points, solution.problem, strict=True)):
            cell, theta = self._cells[k], coordinates.theta(x[None])
            theta = (cell.into_model(theta) if cell.dim else theta)[0]
            theta = np.where(x <= coordinates.bounds(cell)[0], cell.floor, theta)
            state = solution.converged[j], lacking[j]
            minima.append(Minimum(x, theta, solution.values[j], cell, self._bounds[k], *state))
        return minima


def _lacks_a_component(x: Array, components: Components | None, sample: Sample) -> Array:
    weights = x[:, components.weights if components else []]
    return np.asarray((weights * sample.size < _WEIGHTLESS).any(axis=1))


class _NewtonStep(Step[Solution]):
    """Points are x. Each problem has its `bounds`, and all keep the components in any `order`."""

    plan = Plan(trial=200, kept=8, polish=200)

    def __init__(
        self,
        loss: RowLoss,
        bounds: Array,
        components: Components | None,
        order: Order | None = None,
    ) -> None:
        self._loss, self._bounds, self._components, self._order = loss, bounds, components, order

    def descend(self, starts: Array, problem: Array, iterations: int) -> Solution:
        loss, bounds, order = self._loss, self._bounds[problem], self._order
        gaps = Gaps(order.gaps, np.tile(order.least, (len(starts), 1))) if order else None
        x, values, _, _, converged = minimise(loss, starts, bounds, iterations, gaps=gaps)
        return Solution(x, values, problem, converged, has_collapsed(loss, x, bounds))

    def distinct(self, solution: Solution) -> Solution:
        ranked = solution[np.lexsort([~solution.converged, solution.values])]
        return ranked[self.kept(ranked)]

    def kept(self, ranked: Solution) -> Array:
        loss, components = self._loss, self._components
        is_finite = np.isfinite(ranked.values)
        has_another = np.isin(ranked.problem, ranked.problem[is_finite & ~ranked.has_collapsed])
        usable = np.flatnonzero(is_finite & ~(ranked.has_collapsed & has_another))
        ranked = ranked[usable]
        kinds = 2 * ranked.problem + _lacks_a_component(ranked.points, components, loss.sample)
        return usable[distinct(ranked, kinds, loss.values, loss.counts, components is not None)]


class _BestOnly(_NewtonStep):
    plan = Plan(trial=60, polish=60)

    def distinct(self, solution: Solution) -> Solution:
        return solution[np.isfinite(solution.values)].best()
