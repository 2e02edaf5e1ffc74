"""The other θ that a profile knows of. One that is accepted lies in every interval, so a path may
begin there. Some are also starts for the held fit at an end.

They are the local fits; a fit without a part, with whatever that leaves free moved anywhere; fits
in which two components have just swapped ranks; and where the loss jumps, the fits at each place.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.fitting.collapse import is_spurious
from sbi_rui.fitting.minima import Minimum
from sbi_rui.fitting.places import moved_along
from sbi_rui.models.nonlinear.roughness import Roughness
from sbi_rui.profile.counting import CountedFits, Fit
from sbi_rui.profile.statistic import Evidence, against

__all__ = ["Known", "Starts"]

_FAR, _FAR_IN_LOGS = 1e15, 60.0  # along an axis: where a free parameter is sent
_INSIDE = 1e-14  # of an axis: how near it comes to a bound
_LIGHT = 1e-4  # rows that a spare component then stands for
_BESIDE = 3e-4  # of an axis: how far from another component a spare one is put, to rank beside it
_MOST_SWAPS, _SWAPPABLE_Z = 24, 6.0  # fits; the z of one from which a further swap is tried
_SWAPPED_FITS = 2  # other local fits whose swaps the best one's profile knows of
_ZOOMS = 4  # on each end of the accepted places


@dataclass(frozen=True, eq=False)
class Known:
    """Some x with their `bounds`, and the three fields of the `Evidence` against each.

    Attributes:
        floors: How little a held fit from it could rise. That is ∞ if it is no start.
        floor_z: The z of the fit that it was made from.
        is_a_witness: Whether it lies in an interval if its own z is low enough.
    """

    x: Array
    bounds: Array
    floors: Array
    floor_z: Array
    is_a_witness: Array
    rises: Array
    studentized: Array
    dispersions: Array

    def z(self, factor: float = 1.0) -> Array:
        z = Evidence(self.rises, self.studentized, self.dispersions).z(max(factor, 1))
        return np.where(self.is_a_witness, z, np.inf)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(
            *(np.concatenate([getattr(p, field.name) for p in parts]) for field in fields(cls))
        )


class Starts:
    """Each part is worked out when it is first asked for."""

    def __init__(self, counted: CountedFits) -> None:
        self._counted, self._loss, self._order = counted, counted.loss, counted.order
        self._coordinates, self._landscape = counted.loss.coordinates, counted.landscape
        self._swaps: dict[Fit, tuple[Known, Array]] = {}
        self._places: dict[float, Known] = {}

    def around(self, fit: Fit, is_ordered: bool, cut: float) -> Known:
        """A rival's profile stays in its own basin, and so has only its swaps."""
        parts = [self._known(fit, fit.point.x[None], fit.point.bounds)]
        if is_ordered:
            parts.append(self._swapped(fit)[0])
        if fit is self._counted.best and self._landscape is not None:
            parts += self._beside_the_best + (self._swaps_of_others if is_ordered else [])
            if self._landscape.places is not None:
                parts.append(self._at_places(cut))
        return Known.joined(parts)

    def moved(self, x: Array, bounds: Array, held: int | None) -> Array:
        """The model's own moves from a held fit: of a component, or else of a place. The parameter
        that is `held` stays."""
        if self._landscape is None:
            return x[None][:0]
        if self._counted.components is not None and (regrouping := self._landscape.regrouping):
            moved = regrouping.moved(x, bounds)
            return moved if self._order is None else self._order.sorted(moved)
        is_free = (bounds[0] < bounds[1]) & (np.arange(len(x)) != held) & self._loss.may_jump
        return moved_along(self._loss, x, bounds, is_free)

    @cached_property
    def _near_without_a_part(self) -> list[Minimum]:
        cut = 2 * self._counted.wider_cut()
        return [f.minimum for f in self._counted.fits if f.minimum.lacks_a_part and f.z < cut]

    @property
    def has_side_valleys(self) -> bool:
        """Whether a held fit may lie in a valley that no local fit shows: a mixture's components
        are near enough to regroup, or the loss has kinks."""
        if self._counted.components is not None:
            return bool(self._near_without_a_part)
        return self._counted.best.roughness is not Roughness.SMOOTH

    def swap_z(self, fit: Fit) -> Array:
        """For each two neighbours, the evidence against their swapping ranks."""
        return self._swapped(fit)[1]

    def _known(self, fit: Fit, x: Array, bounds: Array) -> Known:
        x = x if self._order is None else self._order.sorted(x)
        evidence, bounds = (
            against(fit.point, x),
            np.broadcast_to(bounds, (len(x), *bounds.shape[-2:])),
        )
        return Known(x, bounds, evidence.rises, evidence.z(), np.ones(len(x), bool), *evidence)

    def _made_from(self, parent: Minimum, x: Array, is_a_start: bool, is_a_witness: bool) -> Known:
        best = self._counted.best
        known, of_parent = self._known(best, x, parent.bounds), self._of_minima(best, [parent])
        return replace(
            known,
            floors=np.full(len(x), of_parent.rises[0] if is_a_start else np.inf),
            floor_z=of_parent.floor_z.repeat(len(x)),
            is_a_witness=np.full(len(x), is_a_witness),
        )

    def _of_minima(self, fit: Fit, minima: Sequence[Minimum]) -> Known:
        x, bounds = np.array([m.x for m in minima]), np.array([m.bounds for m in minima])
        return self._known(fit, x, bounds)

    @cached_property
    def _beside_the_best(self) -> list[Known]:
        assert self._landscape is not None
        best, *others = self._counted.fits
        parts = []
        if (plausible := self._loss.plausible) is not None:
            known = self._known(best, plausible, best.point.bounds)
            parts.append(replace(known, floors=known.floors + np.inf))
        if others:
            known = self._of_minima(best, [fit.minimum for fit in others])
            parts.append(
                replace(known, is_a_witness=np.array([not fit.is_a_variant for fit in others]))
            )
        for fit in [fit for fit in others if fit.why_degenerate and fit.run_off]:
            parts.append(
                self._made_from(
                    fit.minimum, fit.point.off_the_plateau(fit.point.x)[None], True, False
                )
            )
        if (regrouping := self._landscape.regrouping) is None:
            return parts
        parts += [
            self._made_from(smaller, starts, True, False)
            for smaller, starts in regrouping.starts.items()
        ]
        for smaller in self._near_without_a_part:
            beside, far = self._left_free(smaller)
            parts += [
                self._made_from(smaller, beside, True, True),
                self._made_from(smaller, far, False, True),
            ]
        return parts

    @cached_property
    def _swaps_of_others(self) -> list[Known]:
        best, *others = self._counted.fits
        near = [
            fit for fit in others if fit.z <= self._counted.wider_cut() and not fit.why_degenerate
        ]
        swaps = [self._swapped(fit)[0] for fit in near[:_SWAPPED_FITS] if not fit.is_a_variant]
        return [self._known(best, known.x, known.bounds) for known in swaps]

    def _left_free(self, fit: Minimum) -> tuple[Array, Array]:
        """The fit with its lost part in each rank, and those with each free parameter far out."""
        part, components, units = (
            self._counted.part,
            self._counted.components,
            self._coordinates.units,
        )
        assert part is not None
        far = np.where(self._coordinates.is_log, _FAR_IN_LOGS, _FAR * units)
        if components is None:
            beside, free, gone = fit.x[None], part.free, fit.x.copy()
            gone[part.switch] = -1e3 * far.max()
            bases = gone[None]
        else:
            beside, free = self._in_each_rank(fit.x)
            rising = np.sign(self._rising(free))
            ends = np.tile(beside[0], (2, 1))
            ends[:, free] += np.outer([-1, 1], rising * far[free])
            bases = np.vstack([beside, ends])
        moves = np.diag(far)[free]
        points = (bases[:, None] + np.vstack([0 * far, moves, -moves])).reshape(-1, len(far))
        inside = fit.bounds + _INSIDE * np.outer([1, -1], units) * (fit.bounds[0] < fit.bounds[1])
        bounds = np.where(np.isin(np.arange(len(far)), free), inside, fit.bounds)
        return self._coordinates.clip(beside, fit.bounds), self._coordinates.clip(points, bounds)

    def _rising(self, free: Array) -> Array:
        """How the key of the component with these columns changes with each."""
        return np.zeros(len(free)) if self._order is None else self._order.keys[:, free].sum(axis=0)

    def _in_each_rank(self, x: Array) -> tuple[Array, Array]:
        """With the lightest component just below and just above each other one; and its columns."""
        components = self._counted.components
        assert components is not None
        weights, parameters = components.weights, components.parameters
        free = parameters[spare := x[weights].argmin()]
        nudge = (
            _BESIDE * np.sign(self._rising(free)) * self._coordinates.units[parameters].max(axis=0)
        )
        points = []
        for other, side in itertools.product(np.delete(parameters, spare, axis=0), (-1, 1)):
            points.append(point := x.copy())
            point[free], point[weights[spare]] = (
                x[other] + side * nudge,
                _LIGHT / self._loss.sample.size,
            )
        return np.array(points), free

    def _swapped(self, fit: Fit) -> tuple[Known, Array]:
        """Each swap, and further ones from those that come near to being accepted."""
        if fit in self._swaps:
            return self._swaps[fit]
        order, bounds = self._order, fit.point.bounds
        assert order is not None and self._landscape is not None
        gaps = range(len(order.least))
        pending, parts, first_z = (
            [(fit.point.x, gap) for gap in gaps],
            list[Known](),
            np.full(len(gaps), np.inf),
        )
        for depth in gaps:
            if not (pending := pending[: max(_MOST_SWAPS - sum(len(p.x) for p in parts), 0)]):
                break
            starts = np.array(
                [order.swapped(x, gap, self._coordinates, bounds) for x, gap in pending]
            )
            each = np.arange(len(starts)), np.tile(bounds, (len(starts), 1, 1))
            swaps = self._landscape.search.within(fit.minimum, starts, *each, order)
            swaps = {k: swap for k, swap in swaps.items() if self._is_a_tie(swap, pending[k][1])}
            if not swaps:
                break
            parts.append(known := self._of_minima(fit, list(swaps.values())))
            made, z = [pending[k][1] for k in swaps], known.z()
            if not depth:
                first_z[made] = z
            pending = [
                (known.x[k], gap)
                for k in z.argsort()
                for gap in gaps
                if z[k] < _SWAPPABLE_Z and abs(gap - made[k]) == 1
            ]
        self._swaps[fit] = (
            Known.joined(parts or [self._known(fit, fit.point.x[None], bounds)]),
            first_z,
        )
        return self._swaps[fit]

    def _is_a_tie(self, swap: Minimum, gap: int) -> bool:
        """Otherwise it has gone on to some local fit, which is known in its own right."""
        order, components = self._order, self._counted.components
        assert order is not None
        is_sound = not is_spurious(self._loss, components, swap.x, swap.bounds)
        return (
            is_sound and not swap.lacks_a_part and order.gaps[gap] @ swap.x < 2 * order.least[gap]
        )

    def _at_places(self, cut: float) -> Known:
        """With a closer look where the accepted places end. Of several parameters, each is swept
        again from the ends of the others."""
        if cut in self._places:
            return self._places[cut]
        assert self._landscape is not None and self._landscape.places is not None
        places, best = self._landscape.places, self._counted.best
        fits = list(places.first_fits)
        z = self._of_minima(best, fits).z()

        def add(more: list[Minimum]) -> None:
            nonlocal z
            if more:
                fits.extend(more)
                z = np.r_[z, self._of_minima(best, more).z()]

        def farthest(j: int, sign: int) -> Minimum:
            return max(
                itertools.compress(fits, z <= cut), key=lambda fit: (sign * fit.x[j], -fit.value)
            )

        sides = list(itertools.product(places.columns, (-1, 1)))
        for (j, sign), k in itertools.product(sides, places.columns if len(sides) > 2 else ()):
            add(places.swept(farthest(j, sign), k))
        for j in places.columns:
            add(places.between(best.minimum, j, farthest(j, -1).x[j], farthest(j, 1).x[j]))
        for j, sign in sides * _ZOOMS:
            end = farthest(j, sign)
            if beyond := [gap for fit in fits if (gap := sign * (fit.x[j] - end.x[j])) > 0]:
                add(places.between(end, j, *sorted([end.x[j], end.x[j] + sign * min(beyond)])))
        self._places[cut] = self._of_minima(best, fits)
        return self._places[cut]
