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
        self._cores = [replace(q.core or q, name=q.name) for q in quantities]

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
        return [profile.failed_check_at(self._alpha) for profile in self._profiles[1]]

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
        followed = enumerate(zip(self._profiles[1], self._followed, strict=True))
        places = [
            k
            for k, (profile, at) in followed
            if profile.failed_check_at(self._alpha) and not _is_all(profile, at)
        ]
        if not (places and self._may_fall_back):
            return {}, []
        asked = [self._cores[k] for k in places]
        slabs, diagnostics = slabs_of(
            self.test, asked, self.test.boundary(self._alpha), self._effort
        )
        return dict(zip(places, slabs, strict=True)), diagnostics

    @cached_property
    def estimates(self) -> list[float]:
        return estimates_of(self.quantities, self.test)

    @cached_property
    def intervals(self) -> list[Projection | None]:
        intervals, slabs = list(self._followed), self._slabs[0]
        for k, profile in enumerate(self._profiles[1]):
            if profile.failed_check_at(self._alpha) and not _is_all(profile, intervals[k]):
                intervals[k] = _joined(slabs[k].interval, intervals[k]) if k in slabs else None
        return [
            interval and _linked(interval, q)
            for interval, q in zip(intervals, self.quantities, strict=True)
        ]

    @cached_property
    def diagnostics(self) -> list[str]:
        named = {
            q.name: ends for q, ends in zip(self.quantities, self.intervals, strict=True) if ends
        }
        texts = self._guard.warnings + self._of_lost_parts() + self._of_twins()
        texts += self._slabs[1] + self._of_few_rows()
        texts += [
            f"The data cannot rule out that a divisor in {profile.quantity.name} is 0, so its "
            "interval is open."
            for profile in self._profiles[1]
            if profile.at_a_pole >= self._alpha
        ]
        for interval in named.values():
            if cautions := self._guard.local_fits.problem.cautions_at(interval.witnesses):
                texts += cautions
                break
        texts += diagnostics_of_ends(named)
        return list(dict.fromkeys(texts))

    def _of_lost_parts(self) -> list[str]:
        maker, guard = self._profiles[0], self._guard
        kept = np.flatnonzero(maker.caps >= self._alpha)
        theta = np.array([minimum.theta for minimum in guard.minima])[kept]
        with one_thread(), np.errstate(all="ignore"):
            texts = self.test.model.lost_parts(theta, guard.sample)
            at_best, *others = (maker.run_off(k) for k in kept[:MOST_FOLLOWED])
        if at_best:
            texts.append(
                f"The fit only improves as {_running_off(at_best)}. Such an estimate means "
                "nothing, and its interval is open. The other intervals still hold."
            )
        elsewhere = [n for n in self.test.space.names if any(n in run_off for run_off in others)]
        if (names := [name for name in elsewhere if name not in at_best]) and not texts:
            texts.append(
                f"The data cannot reject a local fit in which {_running_off(names)}, so such an "
                "interval is open. The other intervals allow for that fit."
            )
        return texts

    def _of_twins(self) -> list[str]:
        """Another θ may give the best fit's very losses, as where a parameter is squared."""
        if self._profiles[0].run_off(0):  # such fits are stages on one way
            return []
        best, *others = self._guard.minima
        loss, names = self._guard.loss, self.test.space.names
        for other in [
            minimum for minimum in others if minimum.converged and minimum.value < best.value + _TIE
        ]:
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
            f"{profile.quantity.name} (about {profile.effective_rows:.0f})"
            for profile in self._profiles[1]
            if profile.effective_rows < _FEWEST
        ]
        if not few:
            return []
        listed = ", ".join(few[:8])
        listed += f" and {len(few) - 8} more" if len(few) > 8 else ""
        text = (
            f"Only a few {unit}s in effect decide {listed}. A sample may lack a {unit} that "
            "matters as much, so such an interval may cover too rarely."
        )
        if not self._guard.divergence.beta and (robust := self.test.model.divergences.robust):
            text += f" Use {robust!r}, which gives outliers less say, if its target suits you."
        return [text]

    def p_values(self, asked: Sequence[tuple[int, float]]) -> list[float]:
        """For each quantity's place and a value, the least α at which its interval leaves that out.
        It is NaN for a value of NaN."""
        estimates = estimates_of(self._cores, self.test)
        places = [_unlinked(value, self.quantities[k], estimates[k]) for k, value in asked]
        of_cores = [(k, at) for (k, _), ats in zip(asked, places, strict=True) for at in ats]
        p_values = iter(self._of_cores(of_cores, estimates))
        return [max([next(p_values) for _ in ats], default=0.0) for ats in places]

    def _of_cores(self, asked: Sequence[tuple[int, float]], estimates: list[float]) -> list[float]:
        maker, profiles = self._profiles
        p_values = [1.0 if value == estimates[k] else math.nan for k, value in asked]
        for sign in (-1, 1):
            aims = [
                (place, k, _unrounded(self._cores[k], value, sign))
                for place, (k, value) in enumerate(asked)
                if sign * (value - estimates[k]) > 0
            ]
            with one_thread():
                of_profiles = maker.p_values(
                    [profiles[k] for _, k, _ in aims], [a[2] for a in aims], sign
                )
                for (place, k, aim), p in zip(aims, of_profiles, strict=True):
                    p_values[place] = max(p, self._beside_the_profile(k, aim, sign, p))
        return p_values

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
        estimates, focuses = estimates_of(self._cores, self.test), list[Focus | None]()
        for k, p in enumerate(self.p_values(list(enumerate(nulls)))):
            profile, link = self._profiles[1][k], self.quantities[k].link
            usual = (
                estimates[k] - cut * profile.usual_error,
                estimates[k] + cut * profile.usual_error,
            )
            usual = usual if link is None else link.image(usual)
            interval = self.intervals[k]
            failed_check = profile.failed_check_at(self._alpha)
            focuses.append(None if interval is None else Focus(interval, failed_check, p, usual))
        return focuses


def _running_off(names: list[str]) -> str:
    return f"{', '.join(names)} {'runs' if len(names) == 1 else 'run'} off toward infinity"


def _watch_divisors(maker: Profiles, profile: Profile, fit: Array, alpha: float) -> None:
    """A divisor that may be 0 allows every value. One that fails a check fails it for both."""
    for divisor in profile.quantity.divisors:
        of_divisor = maker.of([divisor.core or divisor])[0]
        zeros = _unlinked(0.0, divisor, float(of_divisor.quantity.values(fit[None])[0]))
        sides = (
            [maker.p_values([of_divisor], [zero], sign)[0] for sign in (-1, 1)] for zero in zeros
        )
        p = max(map(min, sides), default=0.0)
        profile.at_a_pole, profile.failed_check = (
            max(profile.at_a_pole, p),
            profile.failed_check or of_divisor.failed_check,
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


def _is_all(profile: Profile, interval: Projection | None) -> bool:
    """Whether the profile alone holds every value, so that no fallback could add to it."""
    return interval is not None and (interval.lower, interval.upper) == tuple(
        profile.quantity.limits
    )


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
            b for end, interval in by_end.items() for b in interval.active_bounds if b.end == end
        ),
    )
