"""An interval for each quantity by itself: the profile's where its checks pass, and otherwise the
range over the focused set, joined with the profile's."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError
from sbi_rui.core.threads import one_thread
from sbi_rui.models.quantities.named import Named
from sbi_rui.profile.intervals import MOST_FOLLOWED, NEGLIGIBLE_P, Profile, Profiles
from sbi_rui.report.findings import Focus
from sbi_rui.results.exploration import diagnostics_of_ends
from sbi_rui.results.quantities import estimates_of
from sbi_rui.results.slabs import Slab, slabs_of
from sbi_rui.search.endpoints.projection import Projection
from sbi_rui.sharp.guard import FoldTest
from sbi_rui.sharp.largest_p import largest_p
from sbi_rui.sharp.tests import SharpTest

__all__ = ["Focusing"]

# Rows or groups that must in effect decide a quantity. Clean data on 120 rows have about 14, and
# seldom under 5.
_FEWEST = 5.0
_TIE = 1e-3  # in loss, and as a share of a parameter


class Focusing:
    """Each part is worked out when it is first asked for. Unless `may_fall_back`, a quantity whose
    checks fail gets no interval. A function of one quantity takes its range over that one's."""

    def __init__(
        self,
        sharp: SharpTest,
        quantities: Sequence[Named],
        alpha: float,
        effort: float,
        may_fall_back: bool = True,
    ) -> None:
        assert isinstance(sharp.guard, FoldTest)
        self._guard = sharp.guard.with_effort(effort)
        self.test = sharp if self._guard is sharp.guard else SharpTest(self._guard)
        self.quantities, self._alpha, self._effort = quantities, alpha, effort
        self._may_fall_back = may_fall_back
        for quantity, estimate in zip(quantities, self.estimates, strict=True):
            if not math.isfinite(estimate) and quantity.column is None and quantity.core is None:
                raise InputError(
                    f"{quantity.name} is {estimate} at the fit, so it has no interval."
                )
        self._cores = [replace(own.core or own, name=own.name) for own in quantities]

    @cached_property
    def _profiles(self) -> tuple[Profiles, list[Profile]]:
        guard, model = self._guard, self._guard.model
        with one_thread():
            p_guard = np.r_[1.0, guard.p_value(guard.other_fits) if len(guard.minima) > 1 else []]
            maker = Profiles(
                guard.loss, guard.minima, p_guard, model.components, model.given_bounds
            )
            profiles = maker.of(self._cores)
            for profile in profiles:
                _watch_divisors(maker, profile, self.test.estimate, self._alpha)
            return maker, profiles

    @property
    def caps(self) -> Array:
        """The greatest p-value that each local fit allows."""
        return self._profiles[0].caps

    @property
    def failed_checks(self) -> list[str | None]:
        return [own.failed_check_at(self._alpha) for own in self._profiles[1]]

    def may_turn(self, k: int) -> bool:
        """Whether the quantity may have a pole or a turn that its core's profile does not show."""
        has_a_pole = self._profiles[1][k].at_a_pole >= self._alpha
        if has_a_pole or (link := self.quantities[k].link) is None or not self._followed[k]:
            return has_a_pole
        interval: Any = self._followed[k]
        ends = interval.lower, interval.upper
        return not np.allclose(link.image(ends), sorted(link.at(*ends)), 1e-9, 0)

    def depends_on_labels(self, k: int) -> bool:
        return self._profiles[0].depends_on_labels(self._cores[k])

    @property
    def plausible_fits(self) -> int:
        """The local fits that cannot be rejected, the best among them."""
        return int((self.caps >= self._alpha).sum())

    @cached_property
    def _followed(self) -> list[Projection | None]:
        maker, profiles = self._profiles
        with one_thread():
            return maker.intervals(profiles, self._alpha)

    @cached_property
    def _slabs(self) -> tuple[dict[int, Slab], list[str]]:
        """By their places, those of the quantities that fall back; and diagnostics of them."""
        each = enumerate(zip(self._profiles[1], self._followed, strict=True))
        places = [
            k for k, (own, at) in each if own.failed_check_at(self._alpha) and not _is_all(own, at)
        ]
        if not (places and self._may_fall_back):
            return {}, []
        asked = [self._cores[k] for k in places]
        found, diagnostics = slabs_of(
            self.test, asked, self.test.boundary(self._alpha), self._effort
        )
        return dict(zip(places, found, strict=True)), diagnostics

    @cached_property
    def estimates(self) -> list[float]:
        return estimates_of(self.quantities, self.test)

    @cached_property
    def intervals(self) -> list[Projection | None]:
        found, slabs = list(self._followed), self._slabs[0]
        for k, profile in enumerate(self._profiles[1]):
            if profile.failed_check_at(self._alpha) and not _is_all(profile, found[k]):
                found[k] = _joined(slabs[k].interval, found[k]) if k in slabs else None
        return [own and _linked(own, q) for own, q in zip(found, self.quantities, strict=True)]

    @cached_property
    def diagnostics(self) -> list[str]:
        named = {q.name: own for q, own in zip(self.quantities, self.intervals, strict=True) if own}
        found = self._guard.warnings + self._of_lost_parts() + self._of_twins()
        found += self._slabs[1] + self._of_few_rows()
        found += [
            f"The data cannot rule out that a divisor in {own.quantity.name} is 0, so its interval "
            "is open."
            for own in self._profiles[1]
            if own.at_a_pole >= self._alpha
        ]
        for own in named.values():
            if cautions := self.test.model.cautions_at(own.witnesses, self.test.sample):
                found += cautions
                break
        found += diagnostics_of_ends(named)
        return list(dict.fromkeys(found))

    def _of_lost_parts(self) -> list[str]:
        maker, guard = self._profiles[0], self._guard
        kept = np.flatnonzero(maker.caps >= self._alpha)
        theta = np.array([own.theta for own in guard.minima])[kept]
        with one_thread(), np.errstate(all="ignore"):
            found = guard.model.lost_parts(theta, guard.sample)
            at_best, *others = (maker.run_off(k) for k in kept[:MOST_FOLLOWED])
        if at_best:
            found.append(
                f"The fit only improves as {_running_off(at_best)}. Such an estimate means "
                "nothing, and its interval is open. The other intervals still hold."
            )
        elsewhere = [n for n in self.test.space.names if any(n in own for own in others)]
        if (names := [name for name in elsewhere if name not in at_best]) and not found:
            found.append(
                f"The data cannot reject a local fit in which {_running_off(names)}, so such an "
                "interval is open. The other intervals allow for that fit."
            )
        return found

    def _of_twins(self) -> list[str]:
        """Another θ may give the best fit's very losses, as where a parameter is squared."""
        if self._profiles[0].run_off(0):  # such fits are stages on one way
            return []
        best, *others = self._guard.minima
        loss, names = self._guard.loss, self.test.space.names
        for other in [own for own in others if own.converged and own.value < best.value + _TIE]:
            one, two = loss.values(np.array([best.x, other.x]))
            apart = abs(best.theta - other.theta) > _TIE * abs(best.theta)
            if (
                self.test.model.components is None
                and (one - two) ** 2 @ loss.counts < _TIE
                and apart.any()
            ):
                listed = ", ".join(
                    f"{names[j]}={other.theta[j]:.4g}" for j in np.flatnonzero(apart)
                )
                flipped = np.flatnonzero(apart & (best.theta * other.theta < 0))
                j = (
                    flipped[abs(best.theta + other.theta)[flipped].argmin()]
                    if len(flipped)
                    else apart.argmax()
                )
                middle = 0 if len(flipped) else (best.theta[j] + other.theta[j]) / 2
                side = "above" if best.theta[j] > middle else "below"
                return [
                    f"The same fit is given by other values ({listed}), which no data could tell "
                    f"from these. The intervals hold both. To choose, bound {names[j]} to lie "
                    f"{side} {middle:.3g}."
                ]
        return []

    def _of_few_rows(self) -> list[str]:
        unit = "row" if self.test.sample.groups is None else "group"
        few = [
            f"{own.quantity.name} (about {own.effective_rows:.0f})"
            for own in self._profiles[1]
            if own.effective_rows < _FEWEST
        ]
        robust = None if self._guard.divergence.beta else self.test.model.robust_divergence
        listed = ", ".join(few[:8]) + f" and {len(few) - 8} more" * (len(few) > 8)
        return [
            f"Only a few {unit}s in effect decide {listed}. A sample may lack a {unit} that "
            "matters as much, so such an interval may cover too rarely."
            + f" Use {robust!r}, which gives outliers less say, if its target suits you."
            * bool(robust)
        ] * bool(few)

    def p_values(self, asked: Sequence[tuple[int, float]]) -> list[float]:
        """For each quantity's place and a value, the least α at which its interval leaves that out.
        It is NaN for a value of NaN."""
        estimates = estimates_of(self._cores, self.test)
        places = [_unlinked(value, self.quantities[k], estimates[k]) for k, value in asked]
        each = zip(asked, places, strict=True)
        of_cores = iter(self._of_cores([(k, at) for (k, _), ats in each for at in ats], estimates))
        return [max([next(of_cores) for _ in ats], default=0.0) for ats in places]

    def _of_cores(self, asked: Sequence[tuple[int, float]], estimates: list[float]) -> list[float]:
        maker, profiles = self._profiles
        found = [1.0 if value == estimates[k] else math.nan for k, value in asked]
        for sign in (-1, 1):
            aims = [
                (place, k, _unrounded(self._cores[k], value, sign))
                for place, (k, value) in enumerate(asked)
                if sign * (value - estimates[k]) > 0
            ]
            with one_thread():
                own = maker.p_values([profiles[k] for _, k, _ in aims], [a[2] for a in aims], sign)
                for (place, k, aim), p in zip(aims, own, strict=True):
                    found[place] = max(p, self._beside_the_profile(k, aim, sign, p))
        return found

    def _beside_the_profile(self, k: int, value: float, sign: int, known: float) -> float:
        """What the focused set allows, where a check has failed or a fit was not followed."""
        profile = self._profiles[1][k]
        if sign * (value - profile.quantity.limits[sign > 0]) > 0:
            return 0.0
        if profile.failed_check_at(self._alpha) and _is_all(profile, self._followed[k]):
            return 1.0
        if k not in self._slabs[0]:
            return math.nan if profile.failed_check_at(self._alpha) else profile.least_p
        slab, most = self._slabs[0][k], 1.0 if profile.failed_check else profile.unfollowed
        if most <= known:
            return known
        p = max(largest_p(slab.test, slab.members, value, sign), NEGLIGIBLE_P)
        reaches = sign * ((slab.interval.upper if sign > 0 else slab.interval.lower) - value) >= 0
        return max(min(max(p, self._alpha * reaches), most), profile.at_a_pole)

    @cached_property
    def focused(self) -> list[Focus | None]:
        """With each p-value against 0, where that means something."""
        bounded, cut = self.test.model.given_bounds, -special.ndtri(self._alpha / 2)
        nulls = [
            0.0 if interval and _may_be_zero(q, bounded) else math.nan
            for q, interval in zip(self.quantities, self.intervals, strict=True)
        ]
        estimates, found = estimates_of(self._cores, self.test), list[Focus | None]()
        for k, p in enumerate(self.p_values(list(enumerate(nulls)))):
            own, link = self._profiles[1][k], self.quantities[k].link
            usual = estimates[k] - cut * own.usual_error, estimates[k] + cut * own.usual_error
            usual = usual if link is None else link.image(usual)
            interval = self.intervals[k]
            failed_check = own.failed_check_at(self._alpha)
            found.append(None if interval is None else Focus(interval, failed_check, p, usual))
        return found


def _running_off(names: list[str]) -> str:
    return f"{', '.join(names)} run{'s' * (len(names) == 1)} off toward infinity"


def _watch_divisors(maker: Profiles, profile: Profile, fit: Array, alpha: float) -> None:
    """A divisor that may be 0 allows every value. One that fails a check fails it for both."""
    for divisor in profile.quantity.divisors:
        own = maker.of([divisor.core or divisor])[0]
        zeros = _unlinked(0.0, divisor, float(own.quantity.values(fit[None])[0]))
        sides = ([maker.p_values([own], [zero], sign)[0] for sign in (-1, 1)] for zero in zeros)
        p = max(map(min, sides), default=0.0)
        profile.at_a_pole, profile.failed_check = (
            max(profile.at_a_pole, p),
            profile.failed_check or own.failed_check,
        )
    if profile.at_a_pole >= alpha:
        profile.failed_check, profile.unfollowed = None, 0.0


def _unlinked(value: float, quantity: Named, estimate: float) -> list[float]:
    """The nearest values of its core, from that one's `estimate`, at which it reaches the value."""
    if quantity.core is None or quantity.link is None or math.isnan(value):
        return [value]
    if value == quantity.link.at(estimate)[0]:
        return [estimate]
    return quantity.link.places(value, estimate, quantity.core.limits)


def _linked(of_core: Projection, quantity: Named) -> Projection:
    if (link := quantity.link) is None or quantity.core is None or not of_core.pieces:
        return of_core
    ends, sides = link.image((of_core.lower, of_core.upper)), link.sides(quantity.core.limits)
    unsettled = {side for end in of_core.unsettled for side in sides[end]}
    return replace(
        of_core,
        pieces=[ends],
        witnesses=of_core.witnesses[:: 1 if "lower" in sides["lower"] else -1],
        at_edge=of_core.at_edge or any(map(math.isinf, ends)),
        unsettled=tuple(sorted(unsettled)),
        active_bounds=tuple(
            bound._replace(end=side) for bound in of_core.active_bounds for side in sides[bound.end]
        ),
    )


def _is_all(profile: Profile, found: Projection | None) -> bool:
    """Whether the profile alone holds every value, so that no fallback could add to it."""
    return found is not None and (found.lower, found.upper) == tuple(profile.quantity.limits)


def _may_be_zero(quantity: Named, bounded: dict[str, tuple[float, float]]) -> bool:
    """Not where 0 is a natural limit, as it is for an sd or a weight."""
    if quantity.is_constant:
        return quantity.limits[0] == 0
    natural = bounded.get(str(quantity.asked), quantity.limits)
    return natural[0] < 0 < natural[1] and quantity.limits[0] <= 0 <= quantity.limits[1]


def _unrounded(quantity: Named, value: float, sign: int) -> float:
    """The nearest value of its function at which a quantity that is rounded up reaches `value`."""
    if not quantity.whole or math.isinf(value):
        return value
    return math.ceil(value) - 1 + 1e-9 if sign > 0 else math.floor(value)


def _joined(slab: Projection, profile: Projection | None) -> Projection:
    if profile is None or not slab.pieces:
        return profile or slab
    lower = slab if slab.lower <= profile.lower else profile
    upper = slab if slab.upper >= profile.upper else profile
    by_end = {"lower": lower, "upper": upper}
    return replace(
        slab,
        pieces=[(lower.lower, upper.upper)],
        witnesses=np.array([lower.witnesses[0], upper.witnesses[-1]]),
        at_edge=lower.at_edge or upper.at_edge,
        unsettled=tuple(end for end in by_end if end in slab.unsettled),
        active_bounds=tuple(
            b for end, own in by_end.items() for b in own.active_bounds if b.end == end
        ),
    )
