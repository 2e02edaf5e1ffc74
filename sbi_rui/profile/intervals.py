"""The profile interval of a quantity ψ, and its p-values.

1. Keep the best local fit, and each rival that cannot be rejected.
2. Check whether the other parameters are known well enough for the plain cut: at each fit, and at
   the ends of its 95% interval. If not, take the wider cut. That choice serves every level.
3. From each fit, follow the profile on both sides to where z first passes the cut.
4. The interval is the hull over those fits. A value's p-value is the least α that leaves it out.

In a model with one minimum, a linear function of θ needs no checks: any bias is added to its cut
instead. An average effect there keeps the other checks, and its bias is added if that one fails.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from sbi_rui.models.nonlinear.roughness import Roughness
from sbi_rui.models.quantities.named import Named
from sbi_rui.profile.checks import MOST_BIAS, NOT_CURVED, Surface
from sbi_rui.profile.counting import CHECKED_ALPHA, CountedFits, Fit
from sbi_rui.profile.cuts import FOR_A_JUMP, FOR_THE_LAW, Cut, directions_for
from sbi_rui.profile.ends import Branch, End, find_ends, least_cuts
from sbi_rui.profile.influence import Influence, Point
from sbi_rui.profile.starts import Starts
from sbi_rui.profile.target import Target, under_each_labelling
from sbi_rui.search.endpoints.active_bounds import ActiveBound
from sbi_rui.search.endpoints.projection import Projection

__all__ = ["Profile", "Profiles"]

_NO_BIAS = 0.02  # in standard errors. Where the leverages bound it by this, it is not worked out.
_NEAR_A_SWAP = 2.33  # the z past which a true order is lost for a fifth of α
_SIDES = {-1: "lower", 1: "upper"}


@dataclass(eq=False)
class Profile:
    """One quantity's branches. The first is the best fit's."""

    quantity: Named
    branches: list[Branch] = field(default_factory=list)
    usual_error: float = np.nan  # the sandwich's standard error
    effective_rows: float = np.nan
    at_a_pole: float = 0.0  # the p-value of a divisor's being 0


class Profiles:
    """At the level `alpha`."""

    def __init__(self, fits: CountedFits, alpha: float) -> None:
        self._fits, self._loss, self._alpha, self._starts = fits, fits.loss, alpha, Starts(fits)

    @np.errstate(all="ignore")
    def of(self, quantities: Sequence[Named]) -> list[Profile]:
        """With their cuts chosen."""
        profiles = [self._branched(quantity) for quantity in quantities]
        checked = [
            (profile.quantity, branch)
            for profile in profiles
            for branch in profile.branches
            if not branch.is_of_a_rival
            and branch.why_widened is None
            and not self._needs_no_checks(branch.influence.target)
        ]
        self._find_ends([branch for _, branch in checked], CHECKED_ALPHA)
        for quantity, branch in checked:
            self._check_the_ends(quantity, branch)
        for branch in [branch for profile in profiles for branch in profile.branches]:
            self._allow_for_many_fits(branch)
        return profiles

    def _needs_no_checks(self, target: Target) -> bool:
        return self._loss.has_one_minimum and target.is_linear

    def _allows_bias(self, quantity: Named) -> bool:
        return self._loss.has_one_minimum and quantity.derivative is not None

    def _branched(self, quantity: Named) -> Profile:
        if quantity.is_constant:
            return Profile(quantity, usual_error=0.0)
        fits, targets = self._fits.followed, self.targets(quantity)
        profile = Profile(
            quantity, [self._branch(quantity, fit, t) for fit in fits for t in targets]
        )
        best, fit = profile.branches[0].influence, fits[0]
        if best.is_identified or self._loss.interior is None:
            profile.effective_rows = best.effective_rows
        is_curved = self._loss.has_one_minimum or (
            fit.is_a_minimum and not fit.minimum.lacks_a_part
        )
        is_regular = is_curved and best.is_identified and fit.roughness < Roughness.CORNER
        if is_regular and not (best.is_pinned or quantity.whole):
            scale = best.target.reported(best.estimate) if best.target.is_log else 1
            profile.usual_error = scale * best.sandwich**0.5
        return profile

    def targets(self, quantity: Named) -> list[Target]:
        fits, coordinates = self._fits, self._loss.coordinates
        theta = coordinates.theta(np.array([fit.point.x for fit in fits.followed]))
        target = Target.of(quantity, coordinates, fits.order)
        return under_each_labelling(quantity, target, fits.components, theta)

    def _branch(self, quantity: Named, fit: Fit, target: Target) -> Branch:
        """With the checks at the fit."""
        influence, limits = Influence(fit.point, target), quantity.limits
        if (column := target.column) is not None:
            limits = (
                float(fit.minimum.cell.limits[0][column]),
                float(fit.minimum.cell.limits[1][column]),
            )
        may_turn = quantity.may_turn or (quantity.sorting is not None and target.order is None)
        cuts = dict.fromkeys(_SIDES, Cut(influence.freedom))
        branch = Branch(
            influence, fit, self._starts, limits, may_turn, fit is not self._fits.best, cuts
        )
        if self._needs_no_checks(target):
            if self._most_bias(fit.point) >= _NO_BIAS:
                self._shift(branch, Surface(fit.point, target), adds_bias=True)
        elif fit.point.allowed.size or self._fits.jumps:
            self._check_the_fit(quantity, branch)
        return branch

    def _most_bias(self, point: Point) -> float:
        """By Cauchy and Schwarz, where each row's Hessian is positive."""
        return float(np.sqrt(self._loss.unit_counts @ self._loss.by_unit(point.leverage) ** 2) / 2)

    def _shift(self, branch: Branch, surface: Surface, adds_bias: bool) -> None:
        """Add to the plain cut what the estimate is known to be biased by."""
        shifts = dict.fromkeys(_SIDES, float(np.nan_to_num(surface.bias)) if adds_bias else 0.0)
        if abs(surface.shift) > MOST_BIAS:
            side = -1 if surface.shift > 0 else 1
            shifts[side] = max(shifts[side], abs(surface.shift))
        branch.cuts = {side: replace(cut, shift=shifts[side]) for side, cut in branch.cuts.items()}

    def _check_the_fit(self, quantity: Named, branch: Branch) -> None:
        if reason := self._why_irregular(quantity, branch):
            self.widen(quantity, branch, reason)
            return
        surface, allows_bias = (
            Surface(branch.fit.point, branch.influence.target),
            self._allows_bias(quantity),
        )
        reason = surface.failed_check(allows_bias) if branch.fit.cap >= CHECKED_ALPHA else None
        if reason is None or surface.is_curvature_known:
            self._shift(branch, surface, allows_bias and surface.bias >= MOST_BIAS)
        if reason:
            self.widen(quantity, branch, reason, [surface])
        elif self._may_swap(quantity, branch):  # the gap between the two is a second direction
            self.widen(quantity, branch, "two components may swap ranks", most=2)

    def _why_irregular(self, quantity: Named, branch: Branch) -> str | None:
        """What rules out the plain cut, whatever the surface around the fit is like."""
        fits, fit, influence, loss = self._fits, branch.fit, branch.influence, self._loss
        if fits.jumps:
            names = np.array(loss.coordinates.space.names)[loss.jumps]
            return f"the loss jumps in {', '.join(names)}"
        # A best fit that has lost the part has gained nothing from it.
        is_aside = fits.has_lost_the_part and not fits.reads_the_part(influence)
        if fit is fits.best and fits.degenerate and not is_aside:
            nearest = min(
                fits.degenerate, key=lambda other: (not other.minimum.lacks_a_part, other.z)
            )
            return f"{nearest.why_degenerate} is nearly as good"
        if fit.roughness >= Roughness.CORNER:
            is_a_corner = fit.roughness == Roughness.CORNER
            return (
                "the loss has a corner near the fit, as when many rows are tied"
                if is_a_corner
                else "the loss jumps near the fit"
            )
        if not fit.is_a_minimum:
            return NOT_CURVED
        may_run_off = loss.interior is not None and influence.target.is_linear and loss.has_model
        if not (loss.has_one_minimum or may_run_off or influence.is_identified):
            return "the loss is flat in a direction that changes it"
        if influence.target.column is None and influence.is_constant:
            return "it has no gradient at the fit"
        if not loss.has_model and influence.is_unvarying:
            return "the rows' losses hardly differ, as when there are no events"
        return None

    def _may_swap(self, quantity: Named, branch: Branch) -> bool:
        if branch.influence.target.order is None:
            return False
        z, sorting = self._starts.swap_z(branch.fit), quantity.sorting
        beside = z if sorting is None else z[max(sorting.rank - 1, 0) : sorting.rank + 1]
        return bool(beside.min() < _NEAR_A_SWAP)

    def _check_the_ends(self, quantity: Named, branch: Branch) -> None:
        influence, surfaces, reasons = branch.influence, [], []
        for end in branch.ends.values():
            stop, held = end.outcome.stop, end.outcome.held
            is_lost = (
                stop == "open" and not influence.target.is_linear and np.isinf(branch.limits).all()
            )
            is_stuck = (
                stop == "bound" and not self._loss.coordinates.resting(held.x, held.bounds).any()
            )
            if end.has_turned:
                reasons.append("it rises and falls again near the fit")
            if stop == "failed" or is_lost or is_stuck or (stop == "cut" and not held.converged):
                reasons.append("its profile could not be followed to an end")
            elif stop not in ("open", "left"):
                surfaces.append(Surface(Point(self._loss, held.x, held.bounds), influence.target))
                reasons.append(
                    surfaces[-1].failed_check(self._allows_bias(quantity), is_an_end=True) or ""
                )
        if not (reason := next(filter(None, reasons), None)):
            return
        is_by_curvature = all(each in ("", NOT_CURVED) for each in reasons)
        unknown = max((surface.unknown_directions for surface in surfaces), default=0)
        most = 1 + unknown if is_by_curvature and unknown else None
        self.widen(
            quantity, branch, reason, [Surface(branch.fit.point, influence.target), *surfaces], most
        )

    def widen(
        self,
        quantity: Named,
        branch: Branch,
        reason: str,
        surfaces: Sequence[Surface] = (),
        most: int | None = None,
    ) -> None:
        """Give it the wider cut. The `surfaces` show which directions are weak, and any bias.

        Where the fit itself is regular, the cut need pay only for the `most` directions in which a
        held fit can differ from it.
        """
        fits, fit = self._fits, branch.fit
        jumps = fits.jumps or int(fit.roughness == Roughness.JUMPS)
        if jumps:
            directions = max(FOR_A_JUMP * jumps, directions_for(fits.weak or 0))
        elif quantity.is_of_the_law or most == FOR_THE_LAW:
            directions = FOR_THE_LAW
        elif not (surfaces or fits.reads_the_part(branch.influence)):
            directions = FOR_THE_LAW  # the law determines it, with or without the part
        elif fits.weak is None or not (fits.degenerate and fit is fits.best):
            weak = [
                s.weak_directions for s in surfaces or [Surface(fit.point, branch.influence.target)]
            ]
            directions = directions_for(
                max(weak + [len(other.run_off) for other in fits.degenerate])
            )
        else:
            directions = directions_for(fits.weak)
        directions = min(directions, most or directions)
        biases = [surface.bias for surface in surfaces if surface.is_curvature_known]
        bias = max((bias for bias in biases if bias >= MOST_BIAS), default=0.0)
        wider = {
            "directions": directions,
            "bias": bias * (not self._allows_bias(quantity)),
            "parameters": fit.point.allowed.shape[1],
        }
        branch.cuts = {side: replace(cut, **wider) for side, cut in branch.cuts.items()}
        branch.why_widened, branch.ends = reason, {}

    def _allow_for_many_fits(self, branch: Branch) -> None:
        """The truth may lie near any of them, as a bump may lie in many places."""
        for side, cut in branch.cuts.items():
            before = cut.at(CHECKED_ALPHA)
            branch.cuts[side] = raised = replace(cut, fits=self._fits.within(before))
            if raised.at(CHECKED_ALPHA) > before and branch.why_widened is None:
                branch.why_widened = f"{raised.fits} local fits are nearly as good as one another"

    def _find_ends(self, branches: Sequence[Branch], alpha: float) -> None:
        ends = []
        for branch in branches:
            for side, cut in branch.cuts.items():
                if (key := (cut.at(alpha), side)) not in branch.ends:
                    ends.append(branch.ends.setdefault(key, End(branch, side, key[0])))
        find_ends(self._loss, ends)

    def _kept(self, profile: Profile) -> list[Branch]:
        return [branch for branch in profile.branches if branch.fit.cap >= self._alpha]

    def _end(self, branch: Branch, sign: int) -> End:
        return branch.ends[branch.cuts[sign].at(self._alpha), sign]

    def _farthest(self, profile: Profile, sign: int) -> Branch:
        return max(self._kept(profile), key=lambda branch: sign * self._end(branch, sign).value)

    @np.errstate(all="ignore")
    def intervals(self, profiles: Sequence[Profile]) -> list[Projection]:
        finite = [profile for profile in profiles if profile.at_a_pole < self._alpha]
        self._find_ends(
            [branch for profile in finite for branch in self._kept(profile)], self._alpha
        )
        return [self._hull(profile) for profile in profiles]

    def why_widened(self, profile: Profile) -> str | None:
        """Of its interval, which must have been found."""
        if not profile.branches or profile.at_a_pole >= self._alpha:
            return None
        deciding = [profile.branches[0], *(self._farthest(profile, sign) for sign in _SIDES)]
        return next(filter(None, (branch.why_widened for branch in deciding)), None)

    def _hull(self, profile: Profile) -> Projection:
        at_the_fit = np.array([self._fits.best.minimum.theta] * 2)
        if profile.quantity.is_constant:
            return Projection([profile.quantity.limits], at_the_fit, False)
        if profile.at_a_pole >= self._alpha:
            return Projection([(-np.inf, np.inf)], at_the_fit, True)
        values, witnesses, unsettled, active, at_edge = [], [], [], [], False
        for sign, name in _SIDES.items():
            end = self._end(branch := self._farthest(profile, sign), sign)
            values.append(end.value)
            witnesses.append(self._loss.coordinates.theta(end.outcome.held.x))
            unsettled += [name] * (end.outcome.stop == "failed" or not end.is_settled)
            active += (bounds := self._active_bounds(branch, end, sign))
            at_edge |= end.outcome.stop not in ("cut", "left") or bool(bounds)
        lower, upper = profile.quantity.reported(np.array(values)).tolist()
        return Projection(
            [(lower, upper)], np.array(witnesses), at_edge, tuple(unsettled), tuple(active)
        )

    def _active_bounds(self, branch: Branch, end: End, sign: int) -> list[ActiveBound]:
        """The user's bounds on which the held fit rests, or the fit that it is compared with."""
        if end.outcome.stop not in ("cut", "bound"):
            return []
        coordinates, cell = self._loss.coordinates, branch.fit.minimum.cell
        both, bounds = np.array([end.outcome.held.x, branch.fit.point.x]), coordinates.bounds(cell)
        resting = coordinates.resting(both, bounds).any(axis=0) & (bounds[0] < bounds[1])
        limits, names, active = (cell.floor, cell.ceiling), coordinates.space.names, []
        for side, j in np.argwhere(resting):
            natural = self._fits.given_bounds.get(names[j])
            if natural and limits[side][j] != natural[side] and j != branch.influence.target.column:
                active.append(ActiveBound(_SIDES[sign], names[j], float(limits[side][j])))
        return active

    @np.errstate(all="ignore")
    def p_values(
        self, profiles: Sequence[Profile], values: Sequence[float], sign: int
    ) -> list[float]:
        """The largest α at which each interval reaches its value, on one side."""
        self._find_ends(
            [branch for profile in dict.fromkeys(profiles) for branch in self._kept(profile)],
            self._alpha,
        )
        asked = [
            (k, branch, value)
            for k, (profile, value) in enumerate(zip(profiles, values, strict=True))
            for branch in profile.branches
            if sign * (value - branch.limits[sign > 0]) <= 0
        ]
        cuts = least_cuts(
            self._loss, [(b, b.distance_to(value, sign)) for _, b, value in asked], sign
        )
        p_values = [0.0] * len(profiles)
        for (k, branch, value), z in zip(asked, cuts, strict=True):
            p = min(branch.cuts[sign].p_value(z), branch.fit.cap)
            if branch.fit.cap >= self._alpha:  # this search may stray, or miss a peak
                is_beyond = sign * (value - self._end(branch, sign).value) > 0
                p = min(p, self._alpha) if is_beyond else max(p, self._alpha)
            p_values[k] = max(p_values[k], p)
        return p_values
