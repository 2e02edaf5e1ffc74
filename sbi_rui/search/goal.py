"""What a search minimises, and what it brings back."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.search.sorting import Sorting

__all__ = ["Arrival", "Goal", "Objective"]

Objective = Callable[[Array], Array]  # (B, P) to (B,)

# Two searches agree if they end within this share of the objective's range. It is well under the
# half percent that an interval may err by, and well over an optimiser's own error.
_AGREEMENT = 2e-3
_OF_THE_WAY = 0.1
_TAIL = 10  # a range more than this many times its central 98% is taken to be a long tail


@dataclass(frozen=True)
class Goal:
    """Minimise `objective` over the set.

    Attributes:
        limit: The value that no θ of the model can pass. It may be −∞.
        far: A member at or below this value shows that the set runs on to the limit.
        floor: Only members at or above it count. It walls off one side of a gap.
        whole: Whether only its whole part is reported.
        sorting: How the objective depends on the order of a mixture's components, if it does.
        centre, unit: A typical value over the members, and how much it varies.
    """

    objective: Objective
    limit: float = -math.inf
    far: float = -math.inf
    floor: float = -math.inf
    whole: bool = False
    sorting: Sorting | None = None
    centre: float = 0.0
    unit: float = 1.0

    @property
    def tolerance(self) -> float:
        return _AGREEMENT * self.unit

    def tolerance_at(self, value: float) -> float:
        """Searches for a whole number may also differ by a little of the way to the next one."""
        return max(self.tolerance, _OF_THE_WAY * (value % 1)) if self.whole else self.tolerance

    def values(self, theta: Array) -> Array:
        """The objective, but +∞ below the floor and where it is undefined."""
        values = self.objective(theta) if len(theta) else np.empty(0)
        return np.where(values >= self.floor, values, np.inf)

    @property
    def enough(self) -> float:
        """The value from which searching on could gain nothing worth having."""
        return max(self.far, self.limit + 1e-6 * self.unit)

    def is_reached(self, value: float) -> bool:
        return value <= self.enough

    def scaled_to(self, members: Array, in_window: Array) -> "Goal":
        """Members beyond the window are left out, or they would make every difference look small.

        Where the set runs on at the other end, even the window's range says nothing of this one.
        The distance to the limit then does, as for a size that lies between 3 and ∞. A user's
        function has no known limit, so after a long tail the distance to its median serves.
        """
        every = self.objective(members)
        values = every[in_window] if in_window.sum() > 1 else every
        if not len(values := values[abs(values) < 1e300]):
            return self
        low, centre, high = np.quantile(values, [0.01, 0.5, 0.99])
        unit = min(np.ptp(values), _TAIL * (high - low) or math.inf)
        if np.nanmax(every) > values.max() + _TAIL * unit and self.floor == -math.inf:
            unit = np.clip(2 * (values.min() - self.limit), 1e-4 * unit, unit)
            centre = min(centre, values.min() + unit)
        is_free = self.limit == self.far == self.floor == -math.inf
        if is_free and 0 < _TAIL**2 * (centre - values.min()) < unit:
            unit = _TAIL * (centre - values.min())
        return replace(self, centre=centre, unit=float(unit or 1e-3 * abs(centre) or 1.0))


class Arrival(NamedTuple):
    """The best member that a search met. If it met none, `value` is +∞ and `theta` is its start."""

    theta: Array
    value: float
    converged: bool  # whether an optimiser with slopes was content, as it is not at a jump
    runs_on: bool = False  # whether the value was still falling at the horizon
