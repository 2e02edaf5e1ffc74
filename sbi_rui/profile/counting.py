"""Which local fits count. Each is compared with the best one by z, on all the rows.

A fit is *degenerate* if it has lost a part, has run off, or could lose a part and stay within the
wider cut of itself. It has no profile of its own, and is only a start for held fits. If one that
has lost a part or has run off lies within the wider cut of the best, every interval is widened. One
that only could lose a part is judged by the fit without it: every sample has many such, which are
that fit and a chance gain.

Any other is a *rival*: a different explanation, which may tie with the best in the population. Each
rival that cannot be rejected has its own profile.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.core.threads import one_thread
from sbi_rui.fitting.base import RowLoss
from sbi_rui.fitting.local_fits import Landscape, LocalFits
from sbi_rui.fitting.minima import Minimum
from sbi_rui.fitting.order import Order
from sbi_rui.models.components import Components
from sbi_rui.models.nonlinear.roughness import Roughness
from sbi_rui.models.smooth import SmoothModel, VanishingPart
from sbi_rui.profile.checks import roughness_near
from sbi_rui.profile.cuts import FOR_A_JUMP, Cut, directions_for, rivals_p
from sbi_rui.profile.influence import Influence, Point
from sbi_rui.profile.statistic import Evidence, against

__all__ = ["CHECKED_ALPHA", "NEGLIGIBLE_P", "CountedFits", "Fit", "counted", "running_off"]

CHECKED_ALPHA = 0.05  # all choices of a cut are made at this level, and serve every other
NEGLIGIBLE_P = 1e-4  # a fit that can raise no p-value above this is not followed
_HOPELESS_Z = 10.0  # a rival's p-value is then negligible, however many there are
_NO_GAIN = 0.05  # in z
_TWINS = 1e-3  # the summed squares of the gaps between two fits' losses, if they are one law
_BLURS = 3  # times what an estimated loss's errors would make of those gaps


@dataclass(eq=False)
class Fit:
    """A local fit beside the best. Its profile may give p-values up to `cap`.

    Attributes:
        is_a_twin: Whether it gives a better fit's very distribution, as where a parameter is
            squared.
        is_a_variant: Whether it is only a start for held fits, and no explanation of its own. It
            is then stranded, or is the best mixture but for the component that one row is given to.
        better: Of a rival: the rows' losses at each better one.
    """

    minimum: Minimum
    point: Point
    z: float = 0.0
    cap: float = 1.0
    why_degenerate: str | None = None
    is_a_twin: bool = False
    is_a_variant: bool = False
    better: list[Array] = field(default_factory=list)

    @cached_property
    def run_off(self) -> list[str]:
        names = np.array(self.point.loss.coordinates.space.names)
        return names[self.point.has_run_off].tolist()

    @cached_property
    def roughness(self) -> Roughness:
        return roughness_near(self.point) if self.point.loss.may_jump else Roughness.SMOOTH

    @property
    def is_a_minimum(self) -> bool:
        return self.minimum.converged and not (self.point.spectrum[0] < -self.point.flat).any()


@dataclass(eq=False)
class CountedFits:
    """
    Attributes:
        fits: The best, and all others that matter at any level.
        landscape: None if no further starts are to be had.
        given_bounds: The natural ranges of the parameters that the user has bounded.
    """

    loss: RowLoss
    fits: list[Fit]
    landscape: Landscape | None = None
    order: Order | None = None
    components: Components | None = None
    part: VanishingPart | None = None
    given_bounds: dict[str, tuple[float, float]] = field(default_factory=dict)

    @property
    def best(self) -> Fit:
        return self.fits[0]

    @property
    def followed(self) -> list[Fit]:
        """The best, and the rivals that may raise a p-value."""
        return [fit for fit in self.fits if fit.cap >= NEGLIGIBLE_P]

    @cached_property
    def weak(self) -> int | None:
        """The directions that one component or one part has. None if there is no such thing."""
        if self.components is None:
            return self.part and len(self.part.free) + 1
        tangent, columns = self.loss.coordinates.tangent, self.components.parameters[0]
        return round(float(tangent[columns, columns].sum())) + 1

    @property
    def jumps(self) -> int:
        return int(self.loss.jumps.sum())

    def wider_cut(self, weak: int = 0) -> float:
        """For a model with no part, `weak` counts the directions that are."""
        directions = max(directions_for(self.weak or weak), FOR_A_JUMP * self.jumps)
        return Cut(directions=directions).at(CHECKED_ALPHA)

    def reads_the_part(self, influence: Influence) -> bool:
        """Whether a quantity may depend on the parameters of the part that can vanish."""
        if self.part is None or self.components is not None:
            return True
        target, columns = influence.target, [self.part.switch, *self.part.free]
        if target.linear is not None:
            return bool(target.linear[columns].any())
        return target.column is None or target.column in columns

    @property
    def has_lost_the_part(self) -> bool:
        """Whether the best fit is, in effect, the one without it."""
        return any(fit.minimum.lacks_a_part and fit.z < _NO_GAIN for fit in self.fits)

    def z_of_smaller(self, evidence: Evidence) -> Array:
        """Against fits that lack a part. If a mixture's closest fit under `kl` lacks a component,
        it is the closest of all mixtures, and no likelihood ratio against it has a mean above 1
        (Lindsay, 1983). So a large one is evidence, even if a few rows give all of it."""
        loss = self.loss
        if (
            self.components is None
            or loss.divergence.beta
            or loss.sample.groups
            or not loss.has_model
        ):
            return evidence.z()
        return np.fmax(evidence.z(), np.sqrt(evidence.rises.clip(0)))

    @cached_property
    def degenerate(self) -> list[Fit]:
        """Those that lie within the wider cut."""
        others = (fit for fit in self.fits if fit.why_degenerate)
        return [fit for fit in others if fit.z <= self.wider_cut(len(fit.run_off))]

    def within(self, cut: float) -> int:
        """The distinct local fits that lie within it."""
        are_within = (
            fit.z <= cut and not (fit.is_a_twin or fit.is_a_variant or fit.minimum.lacks_a_part)
            for fit in self.fits[1:]
        )
        return 1 + (0 if self.jumps else sum(are_within))


def running_off(names: list[str]) -> str:
    return f"{', '.join(names)} {'runs' if len(names) == 1 else 'run'} off"


@np.errstate(all="ignore")
def counted(local_fits: LocalFits) -> CountedFits:
    model, loss, landscape = local_fits.model, local_fits.loss, local_fits.landscape
    assert isinstance(model, SmoothModel)
    with one_thread():
        order, minima = Order.of(model, loss.coordinates), landscape.minima
        smaller = {} if landscape.regrouping is None else landscape.regrouping.smaller
        if smaller and not any(minimum.lacks_a_part for minimum in minima):
            minima = [*minima, min(smaller.values(), key=lambda minimum: minimum.value)]
        fits = [
            Fit(m, Point(loss, m.x if order is None else order.sorted(m.x[None])[0], m.bounds))
            for m in minima
        ]
        known = landscape, order, model.components, model.vanishing_part, model.given_bounds
        result = CountedFits(loss, fits, *known)
        if len(fits) > 1 or fits[0].minimum.lacks_a_part:
            _classify(result, smaller)
    return result


def _classify(counted: CountedFits, smaller: dict[Minimum, Minimum]) -> None:
    best, *others = counted.fits
    if best.minimum.lacks_a_part and counted.part is not None:
        best.why_degenerate = counted.part.fit_without
    evidence = against(
        best.point, np.array([fit.point.x for fit in counted.fits]), is_of_a_tie=True
    )
    is_smaller = [fit.minimum.lacks_a_part for fit in counted.fits]
    for fit, z in zip(
        others, np.where(is_smaller, counted.z_of_smaller(evidence), evidence.z())[1:], strict=True
    ):
        fit.z, fit.cap = float(z), 0.0
    if counted.jumps:  # the places stand for all the other fits
        others = [fit for fit in others if fit.minimum.lacks_a_part]
    rivals = [best]
    for fit in [fit for fit in others if fit.z < _HOPELESS_Z]:
        fit.why_degenerate = _why_degenerate(fit, counted)
        fit.is_a_twin = any(_are_twins(fit.point, rival.point) for rival in rivals)
        fit.is_a_variant = not fit.why_degenerate and _is_a_variant(fit, counted)
        is_on_the_way = bool(fit.run_off) and set(fit.run_off) <= set(best.run_off)
        if is_on_the_way and not fit.minimum.lacks_a_part:  # to where the best has run off
            fit.why_degenerate, fit.is_a_twin = None, True
        elif fit.run_off and not fit.minimum.lacks_a_part and fit.point.is_stranded:
            fit.why_degenerate, fit.is_a_variant = None, True
        elif not (
            fit.why_degenerate
            or fit.is_a_variant
            or _could_lose_a_part(fit, counted, smaller.get(fit.minimum))
        ):
            fit.better = [] if fit.is_a_twin else [rival.point.losses for rival in rivals]
            rivals.append(fit)
    count = max(sum(not fit.is_a_twin for fit in rivals), 2)
    for fit in rivals[1:]:
        fit.cap = rivals_p(fit.z, count)


def _are_twins(first: Point, second: Point) -> bool:
    """Whether their losses agree, as far as those are known."""
    loss, squares = first.loss, np.square(first.losses - second.losses) @ first.loss.counts
    return bool(squares < _TWINS + _BLURS * (loss.blur(first.x) + loss.blur(second.x)))


def _why_degenerate(fit: Fit, counted: CountedFits) -> str | None:
    if counted.part is not None and fit.minimum.lacks_a_part:
        return counted.part.fit_without
    if fit.run_off:
        return f"a fit in which {running_off(fit.run_off)}"
    return None if fit.is_a_minimum else "a fit at which the loss does not curve upward"


def _could_lose_a_part(fit: Fit, counted: CountedFits, smaller: Minimum | None) -> bool:
    if smaller is None:
        return False
    return bool(counted.z_of_smaller(against(fit.point, smaller.x[None]))[0] <= counted.wider_cut())


def _is_a_variant(fit: Fit, counted: CountedFits) -> bool:
    """Whether one row that it fits worse makes most of its difference from the best, and the rest
    is within noise. Its z is then low only because that row dominates, as far along a profile."""
    if counted.components is None:
        return False
    best, counts = counted.best.point, counted.loss.counts
    terms = fit.point.losses - best.losses
    worst = terms.argmax()
    rest = terms**2 @ counts - terms[worst] ** 2
    return bool(rest < min(terms[worst] ** 2, counted.wider_cut() ** 2))
