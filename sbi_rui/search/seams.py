"""The goals of a fleet's climbs, each made smooth by keeping its components in one order.

The end of a sorted quantity often lies just before two components swap ranks. A climb that met the
jump there unawares would stall, so the swap is given to it as one more constraint.
"""

from collections.abc import Sequence

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.search.goal import Goal

__all__ = ["Seams"]

_CLEARANCE = 2e-3  # in y. It keeps the differences that give slopes on one side of a swap.


class Seams:
    """Climb k pursues `goals[aims[k]]`, in the order that its components have at `starts[k]`."""

    def __init__(self, goals: Sequence[Goal], aims: Array, starts: Array) -> None:
        self._goals, self._aims = goals, aims
        sorting = next((goal.sorting for goal in goals if goal.sorting is not None), None)
        self._orders = np.zeros((len(aims), 1), int) if sorting is None else sorting.orders(starts)
        self._units = np.ones((len(aims), self._orders.shape[1] - 1))

    def scale(self, slopes: Array) -> None:
        """From the gaps' `slopes` in y, so that they weigh about as much as the test's rooms."""
        lengths = np.linalg.norm(slopes, axis=2)
        self._units = np.where(lengths > 0, lengths, 1)

    def at(self, theta: Array, which: Array) -> tuple[Array, Array, Array]:
        """Each one's real value, its smooth value, and its rooms before a swap."""
        real, aims = np.empty(len(theta)), self._aims[which]
        smooth, gaps = real.copy(), self._units[which]
        for aim in np.unique(aims):
            own, goal = aims == aim, self._goals[aim]
            smooth[own] = real[own] = goal.values(theta[own])
            if goal.sorting is not None:
                smooth[own], gaps[own] = goal.sorting.under(self._orders[which[own]], theta[own])
        return real, smooth, gaps / self._units[which] - _CLEARANCE
