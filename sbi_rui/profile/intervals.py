"""The profile interval of a quantity ψ, and its p-values.

1. Keep the best local fit, and each other one whose p_guard is at least α/10.
2. From each, follow the profile on both sides to where z first passes the cut: Student's quantile
   at 1 − 0.4α, with 2m degrees of freedom, for the m rows or groups that in effect decide ψ.
3. The interval is the hull over those fits. So a value's p-value is the largest, over the fits, of
   min(1, p_z/0.8, p_guard/0.1), or more if it lies between two fits.

The checks are made once for each quantity, at the fits and ends of its 95% interval. In a model
with one minimum, a linear function of θ needs none: any bias is added to its cut instead. An
average effect there keeps the other checks, and its bias is added where that check would fail.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
from scipy import special

from sbi_rui.core.arrays import Array
from sbi_rui.fitting.base import RowLoss
from sbi_rui.fitting.minima import Minimum
from sbi_rui.models.components import Components
from sbi_rui.models.quantities.named import Named
from sbi_rui.profile.checks import MOST_BIAS, NOT_CURVED, Surface, why_too_rough
from sbi_rui.profile.influence import Influence, Point, Target
from sbi_rui.profile.paths import Outcome, Path, follow, path
from sbi_rui.profile.remote_fits import against_the_best
from sbi_rui.profile.turns import is_passed
from sbi_rui.search.endpoints.active_bounds import ActiveBound
from sbi_rui.search.endpoints.projection import Projection

__all__ = ["GUARDS_SHARE", "MOST_FOLLOWED", "NEGLIGIBLE_P", "Profile", "Profiles"]

GUARDS_SHARE, _PROFILES_SHARE = 0.1, 0.8  # of α
NEGLIGIBLE_P = 1e-4  # a fit that can raise no p-value above this is not followed
_CHECKED_ALPHA = 0.05
MOST_FOLLOWED, _MOST_ORDERS = 8, 24  # local fits; labellings of each
_LEAST_P, _HIGHEST_Z = 1e-17, 40.0  # at which the path to a p-value stops
_NO_BIAS = 0.02  # in standard errors. Where the leverages bound it by this, it is not worked out.
_SIDES = {-1: "lower", 1: "upper"}


@dataclass(eq=False)
class _Branch:
    """One quantity around one local fit, which allows p-values up to `cap`."""

    influence: Influence
    minimum: Minimum
    cap: float
    limits: tuple[float, float]
    biases: dict[int, float] = field(default_factory=lambda: dict.fromkeys(_SIDES, 0.0))
    ends: dict[tuple[float, int], Outcome] = field(default_factory=dict)  # by α and side

    def cut(self, alpha: float, sign: int) -> float:
        quantile = -special.stdtrit(2 * self.influence.effective_rows, _PROFILES_SHARE * alpha / 2)
        return float(quantile) + self.biases[sign]

    def p_value(self, z: float, sign: int) -> float:
        tail = special.stdtr(2 * self.influence.effective_rows, self.biases[sign] - z)
        return min(2 * float(tail) / _PROFILES_SHARE, self.cap, 1.0)

    def distance_to(self, value: float, sign: int) -> float:
        return sign * (self.influence.target.measured(value) - self.influence.estimate)

    def to_the_end(self, alpha: float, sign: int) -> Path:
        target = self.distance_to(self.limits[sign > 0], sign)
        return path(self.influence, sign, self.cut(alpha, sign), target)

    def end(self, alpha: float, sign: int, has_fallback: bool) -> float:
        """A path that failed leaves its side open, unless the fallback answers for the rest."""
        outcome, influence = self.ends[alpha, sign], self.influence
        if outcome.stop in ("cut", "bound") or (outcome.stop == "failed" and has_fallback):
            end = influence.target.reported(influence.estimate + sign * outcome.distance)
            return float(np.clip(end, *self.limits))
        return self.limits[sign > 0]


@dataclass(eq=False)
class Profile:
    """One quantity's branches. A `failed_check` says why the profile may not be used alone.

    `unfollowed` is the greatest p-value that is allowed by a local fit that has no branch.
    """

    quantity: Named
    branches: list[_Branch] = field(default_factory=list)
    failed_check: str | None = None
    unfollowed: float = 0.0
    usual_error: float = np.nan  # the sandwich's standard error
    effective_rows: float = np.nan
    at_a_pole: float = 0.0  # the p-value of a divisor's being 0

    @property
    def least_p(self) -> float:
        return max(self.unfollowed, self.at_a_pole)

    def failed_check_at(self, alpha: float) -> str | None:
        if self.failed_check is None and self.unfollowed >= alpha:
            return "a degenerate fit cannot be rejected at this level"
        return self.failed_check


class Profiles:
    """`minima` are the local fits, the best first, and `p_guard` has the guard's p-value of each.

    `given_bounds` are the natural ranges of the parameters that the user has bounded.
    """

    def __init__(
        self,
        loss: RowLoss,
        minima: Sequence[Minimum],
        p_guard: Array,
        components: Components | None,
        given_bounds: dict[str, tuple[float, float]],
    ) -> None:
        self._loss, self._components, self._given_bounds = loss, components, given_bounds
        self._minima = minima
        self._points = {
            minimum: Point(
                loss, minimum.x, loss.coordinates.bounds(minimum.cell), minimum is minima[0]
            )
            for minimum in minima
        }
        self._rough: dict[Minimum, str | None] = {}
        p_values = [
            min(p, self._in_sample_p(minimum)) for minimum, p in zip(minima, p_guard, strict=True)
        ]
        self.caps = np.minimum(np.r_[1, p_values[1:]] / GUARDS_SHARE, 1)  # on each fit's p-values

    def run_off(self, k: int) -> list[str]:
        """The parameters that have run off at a local fit."""
        names = np.array(self._loss.coordinates.space.names)
        return names[self._points[self._minima[k]].has_run_off].tolist()

    def _in_sample_p(self, minimum: Minimum) -> float:
        if minimum.lacks_a_component:  # no χ² law holds for the gain from one more
            return 1.0
        points = self._points[minimum], self._points[self._minima[0]]
        return against_the_best(*points, minimum.converged)

    def of(self, quantities: Sequence[Named]) -> list[Profile]:
        with np.errstate(all="ignore"):
            profiles = [self.branched(quantity) for quantity in quantities]
            self._find_ends(profiles, _CHECKED_ALPHA)
            for profile in profiles:
                if not profile.failed_check:
                    profile.failed_check = self._failed_check_at_the_ends(profile)
        return profiles

    def _needs_no_checks(self, quantity: Named) -> bool:
        return self._loss.has_one_minimum and Target.of(quantity, self._loss.coordinates).is_linear

    def _allows_bias(self, quantity: Named) -> bool:
        return self._loss.has_one_minimum and quantity.derivative is not None

    def branched(self, quantity: Named) -> Profile:
        """With the checks at the fits, but no ends yet."""
        if quantity.is_constant:
            return Profile(quantity, usual_error=0.0)
        profile = Profile(quantity)
        targets = self._targets(quantity)
        if len(targets) > _MOST_ORDERS:
            profile.failed_check = "it depends on the labels of many components"
            targets = targets[:1]
        for k, (minimum, cap) in enumerate(zip(self._minima, self.caps, strict=True)):
            failed_check = "many local fits cannot be rejected" if k >= MOST_FOLLOWED else None
            if failed_check is None and cap >= NEGLIGIBLE_P:
                influences = [Influence(self._points[minimum], target) for target in targets]
                if (failed_check := self._why_not_followed(minimum, influences, quantity)) is None:
                    profile.branches += [
                        self._branch(profile, influence, minimum, cap) for influence in influences
                    ]
                    continue
            profile.unfollowed = max(profile.unfollowed, cap)
            profile.failed_check = profile.failed_check or (
                failed_check if cap >= _CHECKED_ALPHA else None
            )
        if profile.branches and profile.branches[0].minimum is self._minima[0]:
            best = profile.branches[0].influence
            if best.is_identified or self._loss.interior is None:
                profile.effective_rows = best.effective_rows
            if (
                best.is_identified
                and profile.failed_check != NOT_CURVED
                and not (best.is_pinned or quantity.whole)
            ):
                scale = best.target.reported(best.estimate) if best.target.is_log else 1
                profile.usual_error = scale * best.sandwich**0.5
        return profile

    def depends_on_labels(self, quantity: Named) -> bool:
        return len(self._targets(quantity)) > 1

    def _targets(self, quantity: Named) -> list[Target]:
        """The quantity, and what it becomes under each labelling that changes it."""
        coordinates = self._loss.coordinates
        targets = [Target.of(quantity, coordinates)]
        if self._components is None or not (quantity.column is not None or quantity.has_labels):
            return targets
        if quantity.column is not None:
            columns = self._components.columns
            twins = columns[:, (columns == quantity.column).any(axis=0)].ravel()
            return targets + [
                Target(quantity.function, j, coordinates) for j in twins if j != quantity.column
            ]
        theta = np.array([minimum.theta for minimum in self._minima])
        seen = [quantity.function(theta)]
        for order in self._orders:
            if not any(
                np.allclose(quantity.function(theta[:, order]), values, 1e-9, 0, True)
                for values in seen
            ):
                seen.append(quantity.function(theta[:, order]))
                relabelled = partial(_relabelled, quantity.function, order)
                targets.append(Target(relabelled, None, coordinates))
        if len(targets) == 1 or len(self._components.parameters) <= 4:
            return targets
        return targets * _MOST_ORDERS  # not all labellings were tried, so count them as too many

    @cached_property
    def _orders(self) -> list[Array]:
        """θ's columns under each relabelling; or for many components, a swap and a rotation."""
        assert self._components is not None
        columns = self._components.columns
        labels = list(range(len(self._components.parameters)))
        few = [[1, 0, *labels[2:]], [*labels[1:], 0]]
        orders = []
        for permutation in itertools.permutations(labels) if len(labels) <= 4 else few:
            orders.append(order := np.arange(len(self._minima[0].x)))
            order[columns] = columns[list(permutation)]
        return orders

    def _why_not_followed(
        self, minimum: Minimum, influences: list[Influence], quantity: Named
    ) -> str | None:
        point = self._points[minimum]
        if self._needs_no_checks(quantity) or not point.allowed.size:
            return None
        if minimum.lacks_a_component:
            return "a fit with fewer components cannot be rejected"
        if self._loss.may_jump and minimum not in self._rough:
            self._rough[minimum] = why_too_rough(point)
        if failed_check := self._rough.get(minimum):
            return failed_check
        if not minimum.converged or (point.spectrum[0] < -point.flat).any():
            return NOT_CURVED
        may_run_off = self._loss.interior is not None and influences[0].target.is_linear
        is_exempt = self._loss.has_one_minimum or (may_run_off and self._loss.has_model)
        if not is_exempt and not all(influence.is_identified for influence in influences):
            return "the loss is flat in a direction that changes it"
        if quantity.column is None and any(influence.is_constant for influence in influences):
            return "it has no gradient at the fit"
        if not self._loss.has_model and any(influence.is_unvarying for influence in influences):
            return "the rows' losses hardly differ, as when there are no events"
        return None

    def _branch(
        self, profile: Profile, influence: Influence, minimum: Minimum, cap: float
    ) -> _Branch:
        point, quantity, column = influence.fit, profile.quantity, influence.target.column
        limits = (
            quantity.limits
            if column is None
            else tuple(float(end[column]) for end in minimum.cell.limits)
        )
        branch = _Branch(influence, minimum, cap, limits)  # type: ignore[arg-type]
        is_exempt = self._needs_no_checks(quantity)
        if is_exempt and self._most_bias(point) < _NO_BIAS:
            return branch
        surface = Surface(point, influence.target)
        allows_bias = self._allows_bias(quantity)
        if not is_exempt and cap >= _CHECKED_ALPHA:
            profile.failed_check = profile.failed_check or surface.failed_check(allows_bias)
        if is_exempt or (allows_bias and surface.bias >= MOST_BIAS):
            branch.biases = dict.fromkeys(_SIDES, float(np.nan_to_num(surface.bias)))
        if abs(surface.shift) > MOST_BIAS:
            side = -1 if surface.shift > 0 else 1
            branch.biases[side] = max(branch.biases[side], abs(surface.shift))
        return branch

    def _most_bias(self, point: Point) -> float:
        """By Cauchy and Schwarz, where each row's Hessian is positive."""
        return float(np.sqrt(self._loss.unit_counts @ self._loss.by_unit(point.leverage) ** 2) / 2)

    def _find_ends(self, profiles: Sequence[Profile], alpha: float) -> None:
        kept = (
            branch for profile in profiles for branch in profile.branches if branch.cap >= alpha
        )
        wanted = [
            (branch, sign) for branch in kept for sign in _SIDES if (alpha, sign) not in branch.ends
        ]
        outcomes = follow(self._loss, [branch.to_the_end(alpha, sign) for branch, sign in wanted])
        for (branch, sign), outcome in zip(wanted, outcomes, strict=True):
            branch.ends[alpha, sign] = outcome

    def _failed_check_at_the_ends(self, profile: Profile) -> str | None:
        if self._needs_no_checks(profile.quantity):
            return None
        for branch in profile.branches:
            for outcome in branch.ends.values():
                is_lost = outcome.stop == "open" and not branch.influence.target.is_linear
                if outcome.stop == "failed" or (is_lost and np.isinf(branch.limits).all()):
                    return "its profile could not be followed to an end"
                if outcome.stop == "open":
                    continue
                point = Point(self._loss, outcome.x, branch.influence.fit.bounds)
                surface = Surface(point, branch.influence.target)
                if failed_check := surface.failed_check(self._allows_bias(profile.quantity)):
                    return failed_check
        if profile.quantity.may_turn and self._is_passed(profile):
            return "it rises and falls again near the fit"
        return None

    def _is_passed(self, profile: Profile) -> bool:
        kept = [branch for branch in profile.branches if branch.cap >= _CHECKED_ALPHA]
        for branch, sign in itertools.product(kept, _SIDES):
            end = sign * max(sign * rival.end(_CHECKED_ALPHA, sign, False) for rival in kept)
            held = branch.ends[_CHECKED_ALPHA, sign].x
            if np.isfinite(end) and is_passed(branch.influence, sign, end, held):
                return True
        return False

    def intervals(self, profiles: Sequence[Profile], alpha: float) -> list[Projection | None]:
        """None where no fit could be followed."""
        with np.errstate(all="ignore"):
            self._find_ends(profiles, alpha)
            return [self._hull(profile, alpha) for profile in profiles]

    def _hull(self, profile: Profile, alpha: float) -> Projection | None:
        at_the_fit = np.array([self._minima[0].theta] * 2)
        if profile.quantity.is_constant:
            return Projection([profile.quantity.limits], at_the_fit, False)
        if profile.at_a_pole >= alpha:
            return Projection([(-np.inf, np.inf)], at_the_fit, True)
        if not (kept := [branch for branch in profile.branches if branch.cap >= alpha]):
            return None
        ends, witnesses, unsettled, active = [], [], [], []
        at_edge = False
        has_fallback = profile.failed_check is not None
        for sign, name in _SIDES.items():
            branch = max(kept, key=lambda branch: sign * branch.end(alpha, sign, has_fallback))
            outcome = branch.ends[alpha, sign]
            bounds = self._active_bounds(branch, alpha, sign)
            ends.append(branch.end(alpha, sign, has_fallback))
            witnesses.append(self._loss.coordinates.theta(outcome.x))
            if outcome.stop == "failed" and has_fallback:
                continue
            if outcome.stop == "failed":
                unsettled.append(name)
            active += bounds
            at_edge |= outcome.stop != "cut" or bool(bounds)
        lower, upper = profile.quantity.reported(np.array(ends)).tolist()
        return Projection(
            [(lower, upper)], np.array(witnesses), at_edge, tuple(unsettled), tuple(active)
        )

    def _active_bounds(self, branch: _Branch, alpha: float, sign: int) -> list[ActiveBound]:
        """The user's bounds on which the held fit rests, or the fit that it is compared with."""
        outcome, fit = branch.ends[alpha, sign], branch.influence.fit
        space = self._loss.coordinates.space
        if outcome.stop not in ("cut", "bound"):
            return []
        resting = self._loss.coordinates.resting(np.array([outcome.x, fit.x]), fit.bounds).any(
            axis=0
        )
        limits = branch.minimum.cell.floor, branch.minimum.cell.ceiling
        active = []
        for side, j in np.argwhere(resting & (fit.bounds[0] < fit.bounds[1])):
            natural = self._given_bounds.get(space.names[j])
            if natural and limits[side][j] != natural[side] and j != branch.influence.target.column:
                active.append(ActiveBound(_SIDES[sign], space.names[j], float(limits[side][j])))
        return active

    def p_values(
        self, profiles: Sequence[Profile], values: Sequence[float], sign: int
    ) -> list[float]:
        """The largest α at which each interval reaches its value, on one side. The fits that are
        not followed are left to the caller."""
        pairs = list(enumerate(zip(profiles, values, strict=True)))
        asked = [(k, branch, value) for k, (profile, value) in pairs for branch in profile.branches]
        paths = []
        for _, branch, value in asked:
            decisive = min(branch.cut(_LEAST_P, sign), _HIGHEST_Z)
            target = min(
                branch.distance_to(value, sign), branch.distance_to(branch.limits[sign > 0], sign)
            )
            paths.append(path(branch.influence, sign, decisive, target, is_exact=False))
        with np.errstate(all="ignore"):
            outcomes = follow(self._loss, paths)
        p_values = [0.0] * len(profiles)
        for (k, branch, value), outcome in zip(asked, outcomes, strict=True):
            p = branch.p_value(outcome.z, sign) if outcome.distance else branch.cap
            has_fallback = profiles[k].failed_check is not None
            if (_CHECKED_ALPHA, sign) in branch.ends:  # this path may stray, or miss a peak
                is_beyond = sign * (value - branch.end(_CHECKED_ALPHA, sign, has_fallback)) > 0
                p = min(p, _CHECKED_ALPHA) if is_beyond else max(p, _CHECKED_ALPHA)
            is_stopped = outcome.stop == "bound" or (outcome.stop == "failed" and has_fallback)
            is_short = branch.distance_to(value, sign) > outcome.distance + 1e-9 * abs(value)
            if not (sign * (value - branch.limits[sign > 0]) > 0 or (is_stopped and is_short)):
                p_values[k] = max(p_values[k], p)
        return p_values


def _relabelled(function: Callable[[Array], Array], order: Array, theta: Array) -> Array:
    return function(theta[:, order])
