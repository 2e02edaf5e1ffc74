"""The least value of a function over the exact set, with a member that attains it."""

import math

import numpy as np

from sbi_rui.arrays import Array
from sbi_rui.builder.labels import Exact
from sbi_rui.sampling.descent import descend, in_groups
from sbi_rui.sets.path import Frame, Goal, Objective, Path

__all__ = ["Extremes", "Objective"]

_STARTS = 4
_AGREE = 1e-4  # of the objective's range over the known members


class Extremes:
    """Searches from `members`, and adds to them each member that it ends at.

    Each cell is searched by SLSQP from several starts, with slopes from one batch of differences.
    Unless two starts agree on a point of the boundary, a descent that needs no slopes follows.
    """

    rough = False  # enough for a picture: two short runs, and no descent

    def __init__(
        self, exact: Exact, boundary: float, members: Array, rng: np.random.Generator
    ) -> None:
        self.exact, self.boundary, self.members, self.rng = exact, boundary, members, rng
        self._frames = [
            Frame(cell, own)
            for cell in exact.test.space.solids
            if len(own := members[cell.holds(members)])
        ]

    def stretch(
        self, function: Objective, bounds: tuple[float, float] = (-math.inf, math.inf)
    ) -> None:
        """Find both ends of a function that cannot pass `bounds`."""
        if len(self.members):
            self.lowest(function, bound=bounds[0])
            self.lowest(lambda theta: -function(theta), bound=-bounds[1])

    def lowest(
        self, objective: Objective, floor: float = -math.inf, bound: float = -math.inf
    ) -> None:
        """Find the member with the least objective at or above `floor`. None lies below `bound`."""
        values = objective(self.members)
        finite = values[np.isfinite(values)]
        spread = (
            float(np.subtract(*np.quantile(finite, [0.99, 0.01])) or np.ptp(finite))
            if len(finite)
            else 0
        )
        for frame in self._frames:
            values = objective(self.members)
            allowed = np.flatnonzero(frame.cell.holds(self.members) & (values >= floor))
            if len(allowed):
                ranked = allowed[values[allowed].argsort()]
                unit = spread or abs(values[ranked[0]]) * 1e-3 or 1.0
                self._search(
                    frame,
                    Goal(objective, floor, max(floor, bound), unit),
                    ranked,
                    values[ranked[0]],
                )

    def _search(self, frame: Frame, goal: Goal, ranked: Array, known: float) -> None:
        if known <= goal.bound or not math.isfinite(known):
            return
        ends: list[tuple[float, bool]] = []
        for k in range(_STARTS):  # the best member, then ones from ever farther down the ranking
            reach = max(1, int(len(ranked) ** (k / (_STARTS - 1))))
            start = self.members[ranked[self.rng.integers(reach // 2, reach)]]
            theta, converged = Path(self.exact, self.boundary, frame, goal, start).follow(
                self.rough
            )
            self.add(theta)
            ends.append((float(goal.objective(theta[None])[0]), converged))
            best = min(known, *(value for value, _ in ends))
            tied = sum(ok and value <= best + _AGREE * goal.unit for value, ok in ends)
            enough = k >= 1 if self.rough else k >= 2 and tied >= 2
            if enough or best <= goal.bound + 1e-6 * goal.unit:
                return
            if k >= 1 and not any(ok for _, ok in ends):
                break
        if tied < 2:
            self._squeeze(frame, goal)

    def _squeeze(self, frame: Frame, goal: Goal) -> None:
        space = self.exact.test.space

        def landscape(unit: Array) -> Array:
            theta = space.from_unit(unit)
            value = goal.objective(theta)
            worth = np.flatnonzero((value >= goal.floor) & frame.cell.holds(theta))
            result = np.full(len(theta), np.inf)
            inside = worth[self.exact(theta[worth]) <= self.boundary]
            result[inside] = value[inside]
            return result

        own = self.members[frame.cell.holds(self.members)]
        values = goal.objective(own)
        own = own[values >= goal.floor][values[values >= goal.floor].argsort()]
        count = in_groups(48 + 6 * space.dim)
        start = space.to_unit(self.rng.permutation(np.resize(own[:count], (count, own.shape[1]))))
        descent = descend(
            landscape,
            start,
            -math.inf,
            self.rng,
            steps=12,
            evaluations=count * 12 * (10 + 4 * space.dim),
            resolution=5 * _AGREE * goal.unit,
        )
        if np.isfinite(descent.walkers.value.min()):
            theta = space.from_unit(descent.walkers.unit[[descent.walkers.value.argmin()]])[0]
            self.add(theta)
            self.add(Path(self.exact, self.boundary, frame, goal, theta).follow()[0])

    def add(self, theta: Array) -> None:
        """Keep a member, and those of its relabellings that the exact test confirms."""
        twins = self.exact.test.relabelled(theta[None])
        twins = twins[self.exact.test.space.holds(twins)]
        self.members = np.vstack([self.members, theta, twins[self.exact(twins) <= self.boundary]])
