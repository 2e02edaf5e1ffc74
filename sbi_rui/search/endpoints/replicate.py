"""One independent search for one end."""

import math
from dataclasses import dataclass, field

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.search.endpoints.starts import Pool
from sbi_rui.search.optimize.objective import Objective, Result, Start, Status

__all__ = ["Replicate"]


@dataclass(eq=False)
class Replicate:
    """Replicate `number` toward the objective at `place`. Its `best` is a member, or None."""

    place: int
    number: int
    pool: Pool
    best: Result | None = None
    first_values: list[float] = field(default_factory=list)  # that its first starts reached
    _lent: set[bytes] = field(default_factory=set)

    @property
    def value(self) -> float:
        return math.inf if self.best is None else self.best.value

    @property
    def status(self) -> Status:
        return Status.STALLED if self.best is None else self.best.status

    def take(self, result: Result, objective: Objective) -> None:
        """Of two results that agree, it keeps the lower value and the better status."""
        if self.best is not None and abs(result.value - self.value) <= objective.tolerance:
            lower = result if result.value < self.value else self.best
            self.best = lower._replace(status=max(result.status, self.status))
        elif result.value < self.value:
            self.best = result

    def starts(self, theta: Array, tolerance: float) -> list[Start]:
        return [Start(row, self.place, 0, tolerance, self.value) for row in theta]

    def not_yet_lent(self, ends: list[Array]) -> Array:
        fresh = {row.tobytes(): row for row in ends if row.tobytes() not in self._lent}
        self._lent.update(fresh)
        return np.reshape(list(fresh.values()), (-1, self.pool.theta.shape[1]))
