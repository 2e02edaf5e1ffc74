"""What a search minimises, and what it brings back."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.search.optimize.windows import Windows
from sbi_rui.search.symmetry import Sorting, Steps
from sbi_rui.spaces import Cell

__all__ = ["Function", "Objective", "Result", "SearchProblem", "Start", "Status"]

Function = Callable[[Array], Array]  # (B, P) to (B,)

# Two searches agree if they end within this share of the objective's range. It is well under the
# half percent that an interval may err by, and well over an optimiser's own error.
_AGREEMENT = 2e-3
_OF_THE_WAY = 0.1  # to the next whole number, by which searches for one may also differ
_AT_THE_LIMIT = 1e-6  # of the range: a value this near its limit counts as there
_TAIL = 10  # a range more than this many times its central 98% is taken to be a long tail
_PRICE_OF_SLACK = 0.1  # in ranking starts, a unit of score is worth this much of the range


@dataclass(frozen=True)
class Objective:
    """Minimise `function` over the set.

    Attributes:
        limit: The value that no θ of the model can pass. It may be −∞.
        far: A member at or below this value shows that the set is unbounded, up to the limit.
        floor: Only members at or above it count. It walls off one side of a gap.
        whole: Whether only its whole part is reported.
        sorting: How the function depends on the order of a mixture's components, if it does.
        steps: Where else it jumps, if it does.
        centre, unit: A typical value over the members, and how much it varies.
    """

    function: Function
    limit: float = -math.inf
    far: float = -math.inf
    floor: float = -math.inf
    whole: bool = False
    sorting: Sorting | None = None
    steps: Steps | None = None
    centre: float = 0.0
    unit: float = 1.0

    @property
    def tolerance(self) -> float:
        return _AGREEMENT * self.unit

    def tolerance_at(self, value: float) -> float:
        is_whole = self.whole and math.isfinite(value)
        return max(self.tolerance, _OF_THE_WAY * (value % 1)) if is_whole else self.tolerance

    def values(self, theta: Array) -> Array:
        """The function, but +∞ below the floor and where it is undefined."""
        values = self.function(theta) if len(theta) else np.empty(0)
        return np.where(values >= self.floor, values, np.inf)

    def is_reached(self, value: float) -> bool:
        """Whether searching on could gain nothing worth having."""
        return value <= max(self.far, self.limit + _AT_THE_LIMIT * self.unit)

    def merit(self, theta: Array, slack: Array, beside: float) -> Array:
        """About how much higher than the value `beside` a local solve from θ would end, in units.

        Only a member may count a lower value: any θ can have one, and the score levels off.
        """
        with np.errstate(over="ignore"):
            loss = (self.values(theta) - beside).clip(-1e300) / self.unit
        return np.where(slack >= 0, loss, loss.clip(0)) - _PRICE_OF_SLACK * slack.clip(max=3)

    def scaled_to(self, members: Array, in_window: Array) -> "Objective":
        """Members beyond the window are left out, or they would make every difference look small.

        After a long upper tail, even the window's range says nothing of the lower end. The distance
        from that end to the median then serves, or to the limit, as for a size between 3 and ∞.
        """
        all_values = self.function(members) if len(members) else np.empty(0)
        values = all_values[in_window] if in_window.sum() > 1 else all_values
        if not len(values := values[abs(values) < 1e300]):
            return self
        least, low, centre, high = np.quantile(values, [0, 0.01, 0.5, 0.99])
        unit = min(np.ptp(values), _TAIL * (high - low) or math.inf)
        if (
            0 < centre - least < (np.nanmax(all_values) - centre) / _TAIL**2
            and self.floor == -math.inf
        ):
            unit = min(
                unit, _TAIL * (centre - least), max(2 * (least - self.limit), unit / _TAIL**4)
            )
            centre = min(centre, least + unit)
        return replace(self, centre=centre, unit=float(unit or 1e-3 * abs(centre) or 1.0))


class SearchProblem(NamedTuple):
    """Several objectives, each over its own set, whose tests answer in one batch.

    Attributes:
        objectives: They are referred to by their places.
        slacks: From θ and each one's objective to the slacks of that set's constraints, (B, C).
        windows: Where solves may move.
        bulk_around: Members of a θ's piece of the model, which show the shape of the sets there.
    """

    objectives: Sequence[Objective]
    slacks: Callable[[Array, Array], Array]
    windows: Windows
    bulk_around: Callable[[Array], Array]


class Start(NamedTuple):
    """Where one local solve sets out. It need not be a member.

    Attributes:
        objective: Its place in the `SearchProblem`.
        group: Solves of one group compete: one that lags hopelessly behind another is stopped.
        tolerance: It stops when a step is expected to gain less, in sixths of the range.
        to_beat: A value that the group has reached already.
        cell: Where it may go, if not in the cell around θ.
        bulk: Members that show the set's shape there, if the problem's own do not.
    """

    theta: Array
    objective: int
    group: int
    tolerance: float
    to_beat: float = math.inf
    cell: Cell | None = None
    bulk: Array | None = None


class Status(IntEnum):
    STALLED = 0  # as at a jump, or out of iterations
    EXHAUSTED = 1  # chains closed in on it from behind, and found nothing lower
    CONVERGED = 2  # the conditions of a constrained minimum hold
    UNBOUNDED = 3  # the value was still falling at the cutoff


class Result(NamedTuple):
    """The best member that a search met within its `cell`. If it met none, `value` is +∞."""

    theta: Array
    value: float
    status: Status
    cell: Cell
