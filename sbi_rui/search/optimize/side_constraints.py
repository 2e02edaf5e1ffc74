"""Constraints that come from the objectives, and make each one smooth where its solve may go.

The end of a sorted quantity often lies just before two components swap ranks. A solve that met the
jump there unawares would stall, so it is held to the order that its components have at its start.
Likewise, each component keeps its side of a step. An objective's floor is one more constraint.
"""

from collections.abc import Sequence

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.search.optimize.objective import Objective

__all__ = ["SideConstraints"]

_CLEARANCE = 2e-3  # in y. It keeps the differences that give gradients on one side of a swap.


class SideConstraints:
    """Solve k minimises `objectives[which[k]]` from `starts[k]`."""

    def __init__(self, objectives: Sequence[Objective], which: Array, starts: Array) -> None:
        self._objectives, self._which, self._starts = objectives, which, starts
        used = [objectives[k] for k in np.unique(which)]
        sorting = next(filter(None, (objective.sorting for objective in used)), None)
        steps = next(filter(None, (objective.steps for objective in used)), None)
        self._orders = np.zeros((len(which), 1), int) if sorting is None else sorting.orders(starts)
        gaps = self._orders.shape[1] - 1 if steps is None else steps.means(starts[:1]).shape[1]
        has_floor = any(objective.floor > -np.inf for objective in used)
        self._clearances = np.r_[[_CLEARANCE] * gaps, [0] if has_floor else []]
        self._units = np.ones((len(which), len(self._clearances)))

    def __len__(self) -> int:
        return len(self._clearances)

    def scale(self, gradients: Array) -> None:
        """From their gradients in y, so that they weigh about as much as the test's slacks."""
        lengths = np.linalg.norm(gradients, axis=2)
        self._units = np.where(lengths > 0, lengths, 1)

    def at(self, theta: Array, solves: Array) -> tuple[Array, Array, Array]:
        """Each one's real value, its smooth value, and the slacks of these constraints."""
        real, smooth = np.empty((2, len(theta)))
        which, slacks = self._which[solves], self._units[solves]
        for k in np.unique(which):
            rows, objective = which == k, self._objectives[k]
            smooth[rows] = values = objective.function(theta[rows])
            real[rows] = np.where(values >= objective.floor, values, np.inf)
            if objective.sorting is not None:
                orders = self._orders[solves[rows]]
                smooth[rows], gaps = objective.sorting.under(orders, theta[rows])
                slacks[rows, : gaps.shape[1]] = gaps
            elif objective.steps is not None:
                gaps = objective.steps.gaps(self._starts[solves[rows]], theta[rows])
                slacks[rows, : gaps.shape[1]] = gaps
            if objective.floor > -np.inf:
                slacks[rows, -1] = smooth[rows] - objective.floor
        smooth[np.isnan(smooth)] = np.inf
        return real, smooth, slacks / self._units[solves] - self._clearances
