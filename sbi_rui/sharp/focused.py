"""The focused test of one quantity, and those of several quantities asked at once."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.models.quantities.named import Named
from sbi_rui.sharp.conditions import guarantee_of
from sbi_rui.sharp.tests import SharpTest
from sbi_rui.splitting.base import ModelTest

__all__ = ["FocusedBatch", "FocusedTest"]


class FocusedTest(SharpTest):
    """p = min(1, p_guard/0.1, p_local/0.2, p_side/0.7), with p_side two-sided. From `focus`.

    Its set is a thin slab, over which the range of `quantity` is that quantity's interval.
    """

    shares: tuple[float, ...] = (0.1, 0.2, 0.35, 0.35)
    _folds = 10  # of a regression's rows. With fewer, each step would rest on too few of them.

    def __init__(self, guard: ModelTest, quantity: Named) -> None:
        super().__init__(guard)
        self.aim_at(quantity)

    def aim_at(self, quantity: Named) -> None:
        self.quantity = quantity
        self.guarantee = guarantee_of(self.divergence, quantity.name)
        self._tests_sd = False
        if self.spares_sd and self.gradient(self.pilot_law.theta.numpy())[0, -1]:
            self._tests_sd = True
        vars(self).pop("_planes", None)

    @property
    def runs_users_code(self) -> bool:
        return super().runs_users_code or callable(self.quantity.asked)

    def refocused(self, quantity: Named) -> "FocusedTest":
        """The test of another quantity, which shares this one's work on the rows."""
        _ = self.moments, self._tail_correction
        test = copy.copy(self)
        test.aim_at(quantity)
        return test

    def with_guard(self, guard: ModelTest) -> "FocusedTest":
        return FocusedTest(guard, self.quantity)

    def gradient(self, theta: Array) -> Array:
        units = self.moments.axes.norm(dim=1).numpy()
        return self.quantity.gradient(theta, self.space, units)

    @property
    def details(self) -> dict[str, Any]:
        return super().details | {"method": "focused", "quantity": self.quantity.name}


class FocusedBatch:
    """Focused `tests` that answer in one batch. The set of the `envelope` holds all of theirs."""

    def __init__(self, sharp: SharpTest, quantities: Sequence[Named]) -> None:
        self.envelope = copy.copy(sharp)
        first = FocusedTest(sharp.guard, quantities[0]).within(sharp.space)
        self.envelope.shares = first.shares[:2]
        self.tests = [first.refocused(quantity) for quantity in quantities]

    def constraints(self, theta: Array, which: Array, boundary: float) -> Array:
        """Each θ's slacks under the test `which`."""
        if self.envelope.is_guard_alone:
            return self.envelope.constraints(theta, boundary)
        gradient = np.empty_like(theta)
        slacks = np.empty((len(theta), len(FocusedTest.shares)))
        for k in np.unique(which):
            gradient[which == k] = self.tests[k].gradient(theta[which == k])
        spared = np.array([test.spares_sd for test in self.tests])[which]
        for spares_sd in np.unique(spared):
            chosen = spared == spares_sd
            slacks[chosen] = self.tests[which[chosen][0]].constraints(
                theta[chosen], boundary, gradient[chosen]
            )
        return slacks
