"""Differences and ratios between two fits to independent samples.

The two losses are added, and the comparison is profiled as any quantity is, around each pair of the
fits that count. Where either fit or the comparison needs the wider cut, the interval instead spans
all the comparisons between the two fits' own intervals at α/2, which holds by Bonferroni's
inequality.
"""

import itertools
import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError, unknown_name, warn
from sbi_rui.core.threads import one_thread
from sbi_rui.fitting.summed import SummedLoss
from sbi_rui.models.quantities.named import Named
from sbi_rui.profile.counting import CountedFits, Fit
from sbi_rui.profile.influence import Point
from sbi_rui.profile.intervals import Profile, Profiles
from sbi_rui.report.findings import Focus
from sbi_rui.results.comparability import require_comparable
from sbi_rui.results.exploration import diagnostics_of_ends
from sbi_rui.results.fit_result import FitResult, as_table, fitted_of, observations_of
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
        fitted_of(fit).require_unchanged()
    if quantities is None:
        ours, theirs = ([q.name for q in fitted_of(f).named(None)] for f in fits)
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
        asked = [fitted_of(fit).named(quantities) for fit in fits]
        self._alone = [
            Focusing(fitted_of(fit), of_fit, fit.alpha)
            for fit, of_fit in zip(fits, asked, strict=True)
        ]
        self.joint = [self._joined(*pair) for pair in zip(*asked, strict=True)]
        first, second = (np.array(alone.estimates) for alone in self._alone)
        self.estimates = self._operator(first, second).tolist()
        self.diagnostics = [text for alone in self._alone for text in self._labelled(alone)]

    def _labelled(self, focusing: Focusing) -> list[str]:
        which = "first" if focusing.fitted is fitted_of(self._fits[0]) else "second"
        return [f"In the {which} fit: {text}" for text in focusing.diagnostics]

    def _joined(self, first: Named, second: Named) -> Named:
        widths = [len(fitted_of(fit).space.names) for fit in self._fits]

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

    @cached_property
    def _maker(self) -> Profiles:
        counted = [alone.fitted.counted for alone in self._alone]
        loss = SummedLoss([each.loss for each in counted], [each.best.minimum for each in counted])
        pairs = []
        for first, second in itertools.product(*(each.followed for each in counted)):
            minimum = loss.joined(first.minimum, second.minimum)
            point, z = Point(loss, minimum.x, minimum.bounds), math.hypot(first.z, second.z)
            pairs.append(Fit(minimum, point, z, min(first.cap, second.cap)))
        return Profiles(CountedFits(loss, pairs), self._alpha)

    def focused(self) -> list[Focus]:
        reasons = list(map(self._why_irregular, range(len(self.joint))))
        regular = [k for k, reason in enumerate(reasons) if reason is None]
        joint = self._maker.of([self.joint[k] for k in regular]) if regular else []
        profiles = dict(zip(regular, joint, strict=True))
        intervals = dict(zip(regular, self._maker.intervals(joint) if joint else [], strict=True))
        focuses = []
        for k, (at, reason) in enumerate(zip(self.estimates, reasons, strict=True)):
            reason = reason or self._maker.why_widened(profiles[k])
            interval, p = (
                self._spanning(k) if reason else self._profiled(k, profiles[k], intervals[k])
            )
            is_open = math.isinf(interval.lower) or math.isinf(interval.upper)
            interval = replace(interval, at_edge=interval.at_edge or is_open)
            error = -special.ndtri(self._alpha / 2) * self._usual_error(k)
            focuses.append(Focus(interval, reason, min(p, 1.0), (at - error, at + error)))
        return focuses

    def _usual_error(self, k: int) -> float:
        """By the delta method."""
        errors, second = (
            [alone.usual_error(k) for alone in self._alone],
            self._alone[1].estimates[k],
        )
        if self._how == "difference":
            return math.hypot(*errors)
        return float(np.hypot(errors[0], errors[1] * self.estimates[k]) / abs(second))

    def _why_irregular(self, k: int) -> str | None:
        for alone in self._alone:
            if alone.quantities[k].whole or alone.depends_on_labels(k):
                return "it is a whole number, or depends on the components' labels"
            if alone.may_turn(k):
                return "it has a pole, or rises and falls again near a fit"
        return next(filter(None, (alone.why_widened[k] for alone in self._alone)), None)

    def _profiled(self, k: int, profile: Profile, interval: Projection) -> tuple[Projection, float]:
        p = self._maker.p_values(
            [profile], [self._null], 1 if self._null > self.estimates[k] else -1
        )[0]
        low, high = self._alone[1].quantities[k].limits
        if self._how == "ratio" and low < 0 < high:
            p = max(p, p_of_zero := self._alone[1].p_values([(k, 0.0)])[0])
            if p_of_zero >= self._alpha:
                interval = replace(interval, pieces=[(-math.inf, math.inf)])
        return interval, p

    def _spanning(self, k: int) -> tuple[Projection, float]:
        halves = [
            Focusing(alone.fitted, [alone.quantities[k]], self._alpha / 2) for alone in self._alone
        ]
        self.diagnostics += [text for half in halves for text in self._labelled(half)]
        first, second = (half.intervals[0] for half in halves)
        low, high = self._spanned((first.lower, first.upper), (second.lower, second.upper))
        interval = Projection([(low, high)], np.empty((0, 0)), first.at_edge or second.at_edge)
        p, is_inside = _bonferroni(*halves), low <= self._null <= high
        return interval, max(p, self._alpha) if is_inside else min(p, self._alpha)


def _bonferroni(first: Focusing, second: Focusing) -> float:
    """Twice the most that both fits allow any one value, bounded from above."""
    near, far = first.estimates[0], second.estimates[0]
    p_near = p_far = 1.0
    for _ in range(_HALVINGS):
        middle = (near + far) / 2
        p, q = (half.p_values([(0, middle)])[0] for half in (first, second))
        near, p_near, far, p_far = (middle, p, far, p_far) if p > q else (near, p_near, middle, q)
    return 2 * min(p_near, p_far)
