"""An interval for each quantity by itself, from its profile."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import special

from sbi_rui.core.errors import InputError
from sbi_rui.core.threads import one_thread
from sbi_rui.models.quantities.links import TurningLink
from sbi_rui.models.quantities.named import Named
from sbi_rui.profile.intervals import Profile
from sbi_rui.report.findings import Focus
from sbi_rui.results import fit_cautions
from sbi_rui.results.exploration import diagnostics_of_ends
from sbi_rui.results.fitted import Fitted
from sbi_rui.results.profiling import Profiling
from sbi_rui.results.quantities import estimates_at
from sbi_rui.search.endpoints.projection import Projection

__all__ = ["Focusing"]


class Focusing:
    """Each part is worked out when it is first asked for. A function of one quantity, its *core*,
    takes its range over that one's interval."""

    def __init__(self, fitted: Fitted, quantities: Sequence[Named], alpha: float) -> None:
        quantities = [
            replace(q, core=None, link=None, may_turn=True)
            if _turns_between_twins(q, fitted)
            else q
            for q in quantities
        ]
        self._cores = [replace(q.core or q, name=q.name) for q in quantities]
        self.fitted = fitted = fitted.suited_to(self._cores)
        self.quantities, self._alpha = quantities, alpha
        self.estimates = estimates_at(quantities, fitted.estimate)
        for quantity, estimate in zip(quantities, self.estimates, strict=True):
            if not math.isfinite(estimate) and quantity.column is None and quantity.core is None:
                raise InputError(
                    f"{quantity.name} is {estimate} at the fit, so it has no interval."
                )
        self._maker = Profiling(fitted, alpha)

    @cached_property
    def _profiles(self) -> list[Profile]:
        with one_thread():
            profiles = self._maker.of(self._cores)
            for profile in profiles:
                for divisor in profile.quantity.divisors:
                    self._watch(divisor, profile)
        return profiles

    def _watch(self, divisor: Named, profile: Profile) -> None:
        """A divisor that may be 0 allows every value. One that needs the wider cut passes it on."""
        maker, (of_divisor,) = self._maker, self._maker.of([divisor.core or divisor])
        zeros = _unlinked(
            0.0, divisor, estimates_at([of_divisor.quantity], self.fitted.estimate)[0]
        )
        sides = (
            [maker.p_values([of_divisor], [zero], sign)[0] for sign in (-1, 1)] for zero in zeros
        )
        profile.at_a_pole = max(profile.at_a_pole, *map(min, sides), 0.0)
        reasons = (branch.why_widened for branch in of_divisor.branches)
        if reason := next(filter(None, reasons), None):
            for branch in [branch for branch in profile.branches if branch.why_widened is None]:
                maker.local.widen(profile.quantity, branch, reason)

    @cached_property
    def _of_cores(self) -> list[Projection]:
        with one_thread():
            return self._maker.intervals(self._profiles)

    @cached_property
    def intervals(self) -> list[Projection]:
        return list(map(_linked, self._of_cores, self.quantities))

    @cached_property
    def why_widened(self) -> list[str | None]:
        _ = self._of_cores
        return list(map(self._maker.why_widened, self._profiles))

    def may_turn(self, k: int) -> bool:
        """Whether the quantity may have a pole or a turn that its core's profile does not show."""
        has_a_pole = self._profiles[k].at_a_pole >= self._alpha
        if has_a_pole or (link := self.quantities[k].link) is None:
            return has_a_pole
        ends = self._of_cores[k].lower, self._of_cores[k].upper
        return not np.allclose(link.image(ends), sorted(link.at(*ends)), 1e-9, 0)

    def usual_error(self, k: int) -> float:
        """The sandwich's standard error of the quantity itself."""
        error, link = self._profiles[k].usual_error, self.quantities[k].link
        if link is None or not error > 0:
            return error
        at = estimates_at(self._cores[k : k + 1], self.fitted.estimate)[0]
        below, above = link.at(at - 1e-4 * error, at + 1e-4 * error)
        return abs(above - below) / 2e-4

    def depends_on_labels(self, k: int) -> bool:
        core = self._cores[k]
        return self.fitted.is_local(core) and len(self._maker.local.targets(core)) > 1

    @property
    def _is_local(self) -> bool:
        return any(map(self.fitted.is_local, self._cores))

    @cached_property
    def other_fits(self) -> str:
        """A sentence on there being no better fit, if that is known, and on any rivals."""
        if (best := self.fitted.certified) is None:
            return self.rivals
        used = f"{best.used} component{'s' * (best.used > 1)}"
        certificate = f"The fit uses {used}. No mixture of this family, of any size, fits better."
        return f"{certificate} {self.rivals}".strip()

    @cached_property
    def rivals(self) -> str:
        """A sentence on any rival fits that the intervals span."""
        if not self._is_local:
            return ""
        with np.errstate(all="ignore"):
            return fit_cautions.rivals_in_words(
                self.fitted, self._alpha, self.quantities, self.intervals
            )

    @cached_property
    def diagnostics(self) -> list[str]:
        fitted = self.fitted
        named = {q.name: ends for q, ends in zip(self.quantities, self.intervals, strict=True)}
        with one_thread(), np.errstate(all="ignore"):
            texts = fitted.warnings + fit_cautions.of_misfit(fitted)
            if self._is_local:
                texts += fit_cautions.of_lost_parts(fitted, self._alpha)
                texts += fit_cautions.of_twins(fitted)
            texts += fit_cautions.of_few_rows(fitted, self._profiles)
        texts += [
            f"The data cannot rule out that a divisor in {profile.quantity.name} is 0, so its "
            "interval is open."
            for profile in self._profiles
            if profile.at_a_pole >= self._alpha
        ]
        at_ends = (fitted.local_fits.problem.cautions_at(ends.witnesses) for ends in self.intervals)
        texts += next(filter(None, at_ends), [])
        return list(dict.fromkeys(texts + diagnostics_of_ends(named)))

    def p_values(self, asked: Sequence[tuple[int, float]]) -> list[float]:
        """For each quantity's place and a value, the least α at which its interval leaves that out.
        It is NaN for a value of NaN."""
        estimates = estimates_at(self._cores, self.fitted.estimate)
        places = [_unlinked(value, self.quantities[k], estimates[k]) for k, value in asked]
        of_cores = [(k, at) for (k, _), ats in zip(asked, places, strict=True) for at in ats]
        p_values = iter(self._p_values_of_cores(of_cores, estimates))
        return [max([next(p_values) for _ in ats], default=0.0) for ats in places]

    def _p_values_of_cores(
        self, asked: Sequence[tuple[int, float]], estimates: list[float]
    ) -> list[float]:
        p_values = [1.0 if value == estimates[k] else math.nan for k, value in asked]
        for sign in (-1, 1):
            places = [j for j, (k, value) in enumerate(asked) if sign * (value - estimates[k]) > 0]
            profiles = [self._profiles[asked[j][0]] for j in places]
            values = [_unrounded(self._cores[asked[j][0]], asked[j][1], sign) for j in places]
            with one_thread():
                of_profiles = self._maker.p_values(profiles, values, sign)
            for j, profile, p in zip(places, profiles, of_profiles, strict=True):
                p_values[j] = max(p, profile.at_a_pole)
        return p_values

    @cached_property
    def focused(self) -> list[Focus]:
        """With each p-value against 0, where that means something."""
        bounded, cut = self.fitted.model.given_bounds, -special.ndtri(self._alpha / 2)
        nulls = [0.0 if _may_be_zero(q, bounded) else math.nan for q in self.quantities]
        estimates, focuses = estimates_at(self._cores, self.fitted.estimate), []
        intervals, reasons = self.intervals, self.why_widened
        for k, p in enumerate(self.p_values(list(enumerate(nulls)))):
            error, link = cut * self._profiles[k].usual_error, self.quantities[k].link
            usual = estimates[k] - error, estimates[k] + error
            focuses.append(Focus(intervals[k], reasons[k], p, link.image(usual) if link else usual))
        return focuses


def _turns_between_twins(quantity: Named, fitted: Fitted) -> bool:
    """Its core's interval then spans the gap between them, as that of x in abs(x) may."""
    if not (isinstance(quantity.link, TurningLink) and fitted.model.components is None):
        return False
    return any(fit.is_a_twin for fit in fitted.counted.followed)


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
