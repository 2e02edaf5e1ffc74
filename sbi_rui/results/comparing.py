"""Differences and ratios between two fits to independent samples.

The two losses are added, and the comparison is profiled as any quantity is. Each sample's guard
keeps its tenth of α. Where a check fails, the interval also spans all the comparisons between the
two fits' own intervals at α/2, which holds by Bonferroni's inequality.
"""

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError, unknown_name, warn
from sbi_rui.core.threads import one_thread
from sbi_rui.fitting.summed import SummedLoss
from sbi_rui.models.quantities.named import Named, all_named
from sbi_rui.profile.intervals import GUARDS_SHARE, NEGLIGIBLE_P, Profile, Profiles
from sbi_rui.report.findings import Focus
from sbi_rui.results.comparability import require_comparable
from sbi_rui.results.exploration import diagnostics_of_ends
from sbi_rui.results.fit_result import FitResult, as_table, observations_of
from sbi_rui.results.focusing import Focusing
from sbi_rui.results.shared_rows import share_rows
from sbi_rui.search.endpoints.projection import Projection

__all__ = ["compare"]

_HOWS = {
    "difference": (np.subtract, 0.0),
    "ratio": (np.divide, 1.0),
}  # and its value if all is equal
_HALVINGS = 5  # of the range between two estimates, for the value that both fits allow best


def compare(
    first: FitResult, second: FitResult, quantities: Any = None, *, how: str = "difference"
) -> pd.DataFrame:
    """Each quantity in the `first` fit against the same in the `second`, as a fit's `table`.

    The p-value is for the hypothesis that the two are equal: a difference of 0, or a ratio of 1.

    Args:
        first: From `fit`. A coefficient must have the same baseline and scale in both fits.
        second: The same, for a sample that is independent of the first. Its model may differ.
        quantities: As for `table`. By default, those of the first's table that the second has.
        how: "difference" or "ratio".
    """
    if not isinstance(how, str) or how not in _HOWS:
        raise unknown_name("comparison", how, _HOWS)
    fits = first, second
    if not all(isinstance(fit, FitResult) for fit in fits):
        raise InputError("compare takes two results of fit.")
    if first.alpha != second.alpha:
        raise InputError(f"The fits have alpha={first.alpha:g} and {second.alpha:g}. Use one.")
    if first is second or share_rows(observations_of(first), observations_of(second)):
        raise InputError(
            "These are one fit, or fits that share their data, and compare needs independent "
            "samples. Within a sample, fit one model and ask its table for 'a - b'."
        )
    for fit in fits:
        fit.test.require_unchanged()
    if quantities is None:
        ours, theirs = ([q.name for q in all_named(None, f.test.model, f.test.space)] for f in fits)
        if not (quantities := [name for name in ours if name in theirs]):
            raise InputError("The fits share no quantity by default. Name some that both have.")
    require_comparable(first, second, quantities)
    require_comparable(second, first, quantities)
    comparison = _Comparison(fits, quantities, how)
    with one_thread(), np.errstate(all="ignore"):
        focused = comparison.focused()
    named = {q.name: focus.interval for q, focus in zip(comparison.joint, focused, strict=True)}
    for text in dict.fromkeys(comparison.diagnostics + diagnostics_of_ends(named)):
        warn(text)
    return as_table(list(named), comparison.estimates, focused)


class _Comparison:
    def __init__(self, fits: tuple[FitResult, FitResult], quantities: Any, how: str) -> None:
        self._fits, self._alpha, self._how = fits, fits[0].alpha, how
        self._operator, self._null = _HOWS[how]
        asked = [all_named(quantities, fit.test.model, fit.test.space) for fit in fits]
        self._alone = [
            Focusing(fit.test, of_fit, fit.alpha, fit.effort, may_fall_back=False)
            for fit, of_fit in zip(fits, asked, strict=True)
        ]
        self.joint = [self._joined(*pair) for pair in zip(*asked, strict=True)]
        first, second = (np.array(alone.estimates) for alone in self._alone)
        self.estimates = self._operator(first, second).tolist()
        self.diagnostics = [text for alone in self._alone for text in self._labelled(alone)]

    def _labelled(self, focusing: Focusing) -> list[str]:
        which = "first" if focusing.test.sample is self._fits[0].test.sample else "second"
        return [f"In the {which} fit: {text}" for text in focusing.diagnostics]

    def _joined(self, first: Named, second: Named) -> Named:
        widths = [len(fit.test.space.names) for fit in self._fits]

        def function(theta: Array) -> Array:
            left, right = np.split(theta, widths[:1], axis=1)
            return self._operator(first.values(left), second.values(right))

        ends = self._spanned(first.limits, second.limits)
        joint = Named(first.name, None, function, ends, is_smooth=True)
        joint = replace(joint, may_turn=first.may_turn or second.may_turn)
        gradients = [
            quantity.gradient_if_linear(w)
            for quantity, w in zip((first, second), widths, strict=True)
        ]
        if self._how == "ratio" or gradients[0] is None or gradients[1] is None:
            return joint
        return replace(joint, linear=np.r_[gradients[0], -gradients[1]])

    def _spanned(
        self, first: tuple[float, float], second: tuple[float, float]
    ) -> tuple[float, float]:
        """The range of the comparison, as each value runs over its own."""
        if self._how == "ratio" and second[0] < 0 <= second[1]:
            return -math.inf, math.inf
        with np.errstate(all="ignore"):
            corners = self._operator(np.array(first)[:, None], np.array(second) + 0.0)
        return float(np.nanmin(corners)), float(np.nanmax(corners))

    def _profiles(self) -> Profiles:
        guards: list[Any] = [alone.test.guard for alone in self._alone]
        loss = SummedLoss([guard.loss for guard in guards], [guard.minima[0] for guard in guards])
        kept = [
            [
                (m, cap)
                for m, cap in zip(guard.minima, alone.caps, strict=True)
                if cap >= NEGLIGIBLE_P
            ]
            for guard, alone in zip(guards, self._alone, strict=True)
        ]
        pairs = [(loss.joined(a, b), min(p, q)) for (a, p), (b, q) in itertools.product(*kept)]
        minima, caps = zip(*sorted(pairs, key=lambda pair: pair[0].value), strict=True)
        return Profiles(loss, minima, GUARDS_SHARE * np.array(caps), None, {})

    def focused(self) -> list[Focus]:
        maker = self._profiles()
        profiles = maker.of(self.joint)
        each = enumerate(zip(profiles, maker.intervals(profiles, self._alpha), strict=True))
        return [self._focus(k, maker, profile, interval) for k, (profile, interval) in each]

    def _failed_check(self, k: int, profile: Profile) -> str | None:
        for alone in self._alone:
            if alone.quantities[k].whole or alone.depends_on_labels(k):
                return "it is a whole number, or depends on the components' labels"
            if alone.may_turn(k):
                return "it has a pole, or rises and falls again near a fit"
        failed_checks = [
            *(alone.failed_checks[k] for alone in self._alone),
            profile.failed_check_at(self._alpha),
        ]
        return next(filter(None, failed_checks), None)

    def _focus(
        self, k: int, maker: Profiles, profile: Profile, interval: Projection | None
    ) -> Focus:
        at, failed_check, alpha = self.estimates[k], self._failed_check(k, profile), self._alpha
        p = maker.p_values([profile], [self._null], 1 if self._null > at else -1)[0]
        p = (
            max(p, profile.unfollowed) if failed_check is None else p
        )  # else the fallback speaks for those
        ends = [] if interval is None else [interval.lower, interval.upper]
        interval = interval or Projection([], np.empty((0, 0)), False)
        if failed_check is not None:
            halves = [
                Focusing(fit.test, [alone.quantities[k]], alpha / 2, fit.effort)
                for fit, alone in zip(self._fits, self._alone, strict=True)
            ]
            self.diagnostics += [text for half in halves for text in self._labelled(half)]
            of_halves: list[Any] = [half.intervals[0] for half in halves]
            ends += self._spanned(*((half.lower, half.upper) for half in of_halves))
            interval = replace(
                interval, at_edge=any(half.at_edge for half in of_halves), unsettled=()
            )
            p = max(p, _bonferroni(*halves), alpha * (min(ends) <= self._null <= max(ends)))
        elif (
            self._how == "ratio"
            and (limits := self._alone[1].quantities[k].limits)[0] < 0 < limits[1]
        ):
            p_of_zero = self._alone[1].p_values([(k, 0.0)])[0]
            ends, p = (
                ends + ([-math.inf, math.inf] if p_of_zero >= alpha else []),
                max(p, p_of_zero),
            )
        ends = [min(ends), max(ends)]
        interval = replace(
            interval,
            pieces=[(ends[0], ends[1])],
            at_edge=interval.at_edge or any(map(math.isinf, ends)),
        )
        error = -special.ndtri(alpha / 2) * profile.usual_error
        return Focus(interval, failed_check, min(p, 1.0), (at - error, at + error))


def _bonferroni(first: Focusing, second: Focusing) -> float:
    """Twice the most that both fits allow any one value, bounded from above."""
    near, far = first.estimates[0], second.estimates[0]
    p_near = p_far = 1.0
    for _ in range(_HALVINGS):
        middle = (near + far) / 2
        p, q = (half.p_values([(0, middle)])[0] for half in (first, second))
        near, p_near, far, p_far = (middle, p, far, p_far) if p > q else (near, p_near, middle, q)
    return 2 * min(p_near, p_far)
