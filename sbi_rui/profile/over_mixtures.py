"""The profile of a quantity over all mixtures, of any size.

One linear constraint on the weights holds such a quantity, so its held fit is convex too, and is
the best one. z is as in `statistic.py`, with no leverage.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import optimize

from sbi_rui.core.arrays import Array
from sbi_rui.fitting.convex import held_mixing
from sbi_rui.fitting.correlation import Correlation, DesignEffect
from sbi_rui.fitting.mixing_loss import Mixing, MixingLoss
from sbi_rui.models.functionals import LinearInMixing
from sbi_rui.profile.cuts import Cut
from sbi_rui.profile.statistic import Evidence, less_large_shares

__all__ = ["OverMixtures"]

_FIRST_STEP, _MOST_GROWTH = 0.5, 5.0  # of the estimate over √N; of the distance in one step
_OPEN = 1e6  # times the estimate, or 1: where z is still under the cut, the end is infinite
_INSIDE = 1e-7  # of the way to a limit: where that limit is tried
_PRECISION = 1e-4  # of an end's distance
_ROUNDING = 1e-12  # an estimate this near a limit lies on it
_VAST_Z = 100.0


class OverMixtures:
    """Of one quantity, whose value at the best of all mixtures, the `fit`, is the `estimate`.

    Args:
        directions: k, as `Cut` has it.
        steps: The means of a component at which the quantity jumps.
    """

    def __init__(
        self,
        loss: MixingLoss,
        fit: Mixing,
        form: LinearInMixing,
        estimate: float,
        limits: tuple[float, float],
        directions: int,
        steps: Sequence[float] = (),
    ) -> None:
        self._loss, self._fit, self._form = loss, fit, form
        self.estimate, self._limits, self._directions = estimate, limits, directions
        self._losses, self._grid = loss.by_row(fit.density), loss.on_the_grid
        for mean in steps:
            grid = self._grid.joined(loss.at(self._astride(mean)))
            self._grid = grid.kept(grid.places.argsort())
        self._held: dict[int, dict[float, tuple[Mixing | None, float, float]]] = {-1: {}, 1: {}}

    def _astride(self, mean: float) -> Array:
        """The places just below and just above that of a component with this mean."""
        loss = self._loss

        def gap(place: float) -> float:
            return float(loss.model.part_mean(*loss.parameters(np.array([place])))) - mean

        if not gap(loss.grid[0]) <= 0 < gap(loss.grid[-1]):
            return loss.grid[:1]
        place = optimize.brentq(gap, loss.grid[0], loss.grid[-1], xtol=1e-13, maxiter=500)
        return (place + 1e-7 * np.array([-1, 1])).clip(loss.grid[0], loss.grid[-1])

    def _constraint(self, sign: int, value: float, places: Array) -> Array:
        return sign * self._form.excess(self._loss.parameters(places), value).flatten().numpy()

    def _room(self, sign: int) -> float:
        return sign * (self._limits[sign > 0] - self.estimate)

    def held(self, sign: int, distance: float) -> tuple[Mixing | None, float, float]:
        """The held fit, its z, and the degrees of freedom of its cut."""
        if not distance > 0:
            return self._fit, 0.0, np.inf
        known = self._held[sign]
        if (distance := min(distance, (1 - _INSIDE) * self._room(sign))) not in known:
            nearest = min(known, key=lambda other: abs(other - distance), default=None)
            near = self._fit if nearest is None else known[nearest][0] or self._fit
            constraint = partial(self._constraint, sign, self.estimate + sign * distance)
            held = held_mixing(self._loss, constraint, self._grid, self._fit, near)
            known[distance] = held, *((_VAST_Z, np.inf) if held is None else self._evidence(held))
        return known[distance]

    def _evidence(self, held: Mixing) -> tuple[float, float]:
        loss, groups = self._loss, self._loss.sample.groups
        terms = loss.by_row(held.density) - self._losses
        if not (rise := terms @ loss.counts) > 0:
            return 0.0, np.inf
        squares, design = terms**2 @ loss.counts, DesignEffect()
        if groups is not None:
            alike, scores = np.ones((len(terms), 1)), terms - rise / loss.sample.size
            design = Correlation(loss.sample, scores, alike).effect_on(alike[:, 0])
            squares = np.square(
                less_large_shares(groups.matrix @ terms[:, None], design.shares)
            ).sum()
        dispersion = loss.dispersion(held.density, held.density - self._fit.density)
        evidence = Evidence(rise, 2 * rise / squares**0.5, np.array(dispersion))
        return float(evidence.z(design.factor)), max(design.freedom, 2)

    def _over_the_cut(self, sign: int, alpha: float, distance: float) -> float:
        _, z, freedom = self.held(sign, distance)
        return z / Cut(freedom, directions=self._directions).at(alpha) - 1

    def end(self, sign: int, alpha: float) -> float:
        """Where z first passes the cut."""
        room, scale = self._room(sign), max(abs(self.estimate), 1)
        excess = partial(self._over_the_cut, sign, alpha)
        if not room > _ROUNDING * scale:
            return self._limits[sign > 0]
        inner, outer = 0.0, min(_FIRST_STEP * scale / self._loss.sample.size**0.5, room / 8)
        while (over := excess(outer)) < 0:
            if outer >= min(room, _OPEN * scale):
                return self._limits[sign > 0]
            growth = 1.15 / (1 + over) if over > -0.99 else _MOST_GROWTH
            inner, outer = outer, min(outer * min(growth, _MOST_GROWTH), room)
        distance = optimize.brentq(excess, inner, outer, xtol=_PRECISION * outer)
        return self.estimate + sign * distance

    def p_value(self, value: float, sign: int) -> float:
        """By the greatest z that is known on the way there."""
        if (distance := sign * (value - self.estimate)) > self._room(sign):
            return 0.0
        self.held(sign, distance := min(distance, _OPEN * max(abs(self.estimate), 1)))
        z, freedom = max(
            ((z, freedom) for at, (_, z, freedom) in self._held[sign].items() if at <= distance),
            default=(0.0, np.inf),
        )
        return Cut(freedom, directions=self._directions).p_value(z)
