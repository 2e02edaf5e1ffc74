"""Each quantity's profile, by the means that suits it: over all mixtures, or around the local
fits."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from sbi_rui.models.quantities.named import Named
from sbi_rui.profile.cuts import FOR_THE_LAW, directions_for
from sbi_rui.profile.intervals import Profile, Profiles
from sbi_rui.profile.over_mixtures import OverMixtures
from sbi_rui.results.fitted import Fitted
from sbi_rui.search.endpoints.projection import Projection

__all__ = ["Profiling"]

_WHY = "it allows for mixtures of any size"


class Profiling:
    """As `Profiles`. The local fits are sought only if some quantity needs them."""

    def __init__(self, fitted: Fitted, alpha: float) -> None:
        self._fitted, self._alpha = fitted, alpha
        self._over_mixtures: dict[Profile, OverMixtures] = {}

    @cached_property
    def local(self) -> Profiles:
        return Profiles(self._fitted.counted, self._alpha)

    def of(self, quantities: Sequence[Named]) -> list[Profile]:
        local = [quantity for quantity in quantities if self._fitted.is_local(quantity)]
        profiles = iter(self.local.of(local) if local else [])
        return [next(profiles) if self._fitted.is_local(q) else self._convex(q) for q in quantities]

    def _convex(self, quantity: Named) -> Profile:
        best, profile = self._fitted.certified, Profile(quantity)
        assert best is not None and quantity.in_mixing is not None
        estimate = float(quantity.function(best.theta[None])[0])
        directions = FOR_THE_LAW if quantity.is_of_the_law else directions_for(2)
        steps = () if quantity.steps is None else quantity.steps.at
        self._over_mixtures[profile] = OverMixtures(
            best.loss, best.mixing, quantity.in_mixing, estimate, quantity.limits, directions, steps
        )
        return profile

    def intervals(self, profiles: Sequence[Profile]) -> list[Projection]:
        local = [profile for profile in profiles if profile not in self._over_mixtures]
        intervals = iter(self.local.intervals(local) if local else [])
        return [
            self._interval(p) if p in self._over_mixtures else next(intervals) for p in profiles
        ]

    @np.errstate(all="ignore")
    def _interval(self, profile: Profile) -> Projection:
        ends = np.array([self._over_mixtures[profile].end(sign, self._alpha) for sign in (-1, 1)])
        lower, upper = profile.quantity.reported(ends).tolist()
        at_edge = bool((ends == profile.quantity.limits).any())
        return Projection([(lower, upper)], np.empty((0, len(self._fitted.space.names))), at_edge)

    def why_widened(self, profile: Profile) -> str | None:
        return _WHY if profile in self._over_mixtures else self.local.why_widened(profile)

    @np.errstate(all="ignore")
    def p_values(
        self, profiles: Sequence[Profile], values: Sequence[float], sign: int
    ) -> list[float]:
        asked, convex = list(zip(profiles, values, strict=True)), self._over_mixtures
        local = [pair for pair in asked if pair[0] not in convex]
        p_values = iter(
            self.local.p_values([p for p, _ in local], [v for _, v in local], sign) if local else []
        )
        return [convex[p].p_value(v, sign) if p in convex else next(p_values) for p, v in asked]
