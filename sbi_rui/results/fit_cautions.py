"""What a reader must be told of a fit's local fits, and of the rows that decide its intervals."""

from collections.abc import Sequence

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError
from sbi_rui.core.registry import resolve
from sbi_rui.core.seeds import generator
from sbi_rui.divergences import DIVERGENCES
from sbi_rui.fitting.descents import subsample_of
from sbi_rui.fitting.minima import Search
from sbi_rui.models.quantities.named import Named
from sbi_rui.profile.counting import Fit, running_off
from sbi_rui.profile.intervals import Profile
from sbi_rui.results.fitted import Fitted
from sbi_rui.search.endpoints.projection import Projection

__all__ = ["of_few_rows", "of_lost_parts", "of_misfit", "of_twins", "rivals_in_words"]

# Rows or groups that must in effect decide a quantity. Clean data on 120 rows have about 14, and
# seldom under 5.
_FEWEST = 5.0
_OUTLYING = 3.0  # a standardised residual. Without one so large, a robust fit is not tried.
_MOVES = 0.7  # sandwich errors. One outlier that decides an estimate moves it by about 1.
_TIE = 1e-3  # in loss, and as a share of a parameter
_MISFIT = 0.01  # the p-value below which a simulator is said to be wrong
_SHOWN = 2  # quantities in which a rival differs most


def _rivals(fitted: Fitted, alpha: float) -> list[Fit]:
    return [fit for fit in fitted.counted.fits[1:] if fit.cap >= alpha]


def of_misfit(fitted: Fitted) -> list[str]:
    if not fitted.misfit < _MISFIT:
        return []
    return [
        f"The simulator does not fit these data (p = {max(fitted.misfit, 1e-300):.1g}). The "
        "intervals hold for the θ that comes closest in its summaries, and other summaries would "
        "give another."
    ]


def of_lost_parts(fitted: Fitted, alpha: float) -> list[str]:
    counted = fitted.counted
    others = [fit for fit in _rivals(fitted, alpha) + counted.degenerate if fit is not counted.best]
    theta = np.array([fit.minimum.theta for fit in [counted.best, *others]])
    texts = fitted.model.lost_parts(theta, fitted.sample)
    if at_best := counted.best.run_off:
        texts.append(
            f"The fit only improves as {running_off(at_best)} toward infinity. Such an estimate "
            "means nothing, and its interval is open. The other intervals still hold."
        )
    elsewhere = [n for n in fitted.space.names if any(n in fit.run_off for fit in others)]
    if (names := [name for name in elsewhere if name not in at_best]) and not texts:
        texts.append(
            f"The data cannot reject a local fit in which {running_off(names)} toward infinity, so "
            "such an interval is open. The other intervals allow for that fit."
        )
    return texts


def of_twins(fitted: Fitted) -> list[str]:
    """Another θ may give the best fit's very losses, as where a parameter is squared."""
    best, *others = fitted.counted.fits
    if best.run_off or fitted.model.components is not None:  # those are stages on one way
        return []
    ours, names = best.minimum.theta, fitted.space.names
    for other in [fit.minimum for fit in others if fit.is_a_twin and fit.minimum.converged]:
        apart = abs(ours - other.theta) > _TIE * abs(ours)
        if other.value > best.minimum.value + _TIE or not apart.any():
            continue
        listed = ", ".join(f"{names[j]}={other.theta[j]:.4g}" for j in np.flatnonzero(apart))
        j, middle = _parting(ours, other.theta, apart)
        return [
            f"The same fit is given by other values ({listed}), which no data could tell from "
            f"these. The intervals hold both. To choose, bound {names[j]} to lie "
            f"{'above' if ours[j] > middle else 'below'} {middle:.3g}."
        ]
    return []


def _parting(ours: Array, theirs: Array, apart: Array) -> tuple[int, float]:
    """A parameter, and a value of it that lies between the two. A change of sign is plainest."""
    if len(flipped := np.flatnonzero(apart & (ours * theirs < 0))):
        return flipped[abs(ours + theirs)[flipped].argmin()], 0.0
    return (j := int(apart.argmax())), (ours[j] + theirs[j]) / 2


def rivals_in_words(
    fitted: Fitted, alpha: float, quantities: Sequence[Named], intervals: Sequence[Projection]
) -> str:
    """That there are rival fits, and how the nearest differs from the best."""
    if not (rivals := _rivals(fitted, alpha)):
        return ""
    nearest = min(rivals, key=lambda fit: fit.z)
    both = np.array([fitted.estimate, nearest.minimum.theta])
    values = np.array([quantity.values(both) for quantity in quantities])
    widths = np.array([interval.upper - interval.lower for interval in intervals])
    sizes = np.where(np.isfinite(widths), widths, 2 * abs(values).sum(axis=1))
    shares = np.nan_to_num(np.ptp(values, axis=1) / sizes)
    differences = [
        f"{quantities[k].name} is {values[k, 1]:.3g} in place of {values[k, 0]:.3g}"
        for k in (-shares).argsort(kind="stable")[:_SHOWN]
        if shares[k] > 0.01
    ]
    which = "the other" if len(rivals) == 1 else "the nearest rival"
    how = f": in {which}, {' and '.join(differences)}" if differences else ""
    return (
        f"The intervals span {len(rivals) + 1} local fits that the data cannot choose between{how}."
    )


def of_few_rows(fitted: Fitted, profiles: Sequence[Profile]) -> list[str]:
    if not (few := [profile for profile in profiles if profile.effective_rows < _FEWEST]):
        return []
    unit = "row" if fitted.sample.groups is None else "group"
    listed = ", ".join(f"{p.quantity.name} (about {p.effective_rows:.0f})" for p in few[:8])
    listed += f" and {len(few) - 8} more" if len(few) > 8 else ""
    text = (
        f"Only a few {unit}s in effect decide {listed}. A sample may lack a {unit} that matters as "
        "much, so such an interval may cover too rarely."
    )
    robust = None if fitted.divergence.beta else fitted.model.divergences.robust
    if robust and (moved := _moved_by(robust, fitted, few)):
        text += f" Under {robust!r}, which gives outliers less say, {moved}."
    return [text]


def _moved_by(robust: str, fitted: Fitted, profiles: Sequence[Profile]) -> str:
    """In words, the estimate that this divergence would move most, if that is by much."""
    led = [
        p for p in profiles if p.usual_error > 0 and p.branches[0].influence.surprise > _OUTLYING**2
    ]
    if not led:
        return ""
    problem, ours, rng = fitted.local_fits.problem, fitted.estimate, generator(0, "robust")
    divergence = resolve("divergence", robust, DIVERGENCES, "terms", "loss")
    try:
        loss = problem.loss(divergence, fitted.space, ours)
        search = Search(
            loss, problem.floored, fitted.model.components, subsample_of(fitted.sample, rng)
        )
        fits = search.from_starts(ours[None])
    except InputError:  # a user's law may have no such integral
        return ""
    both = np.array([ours, *(fit.theta for fit in fits[:1])])
    values = [p.quantity.values(both) for p in led]
    moves = np.nan_to_num([np.ptp(v) / p.usual_error for p, v in zip(led, values, strict=True)])
    if not moves[k := moves.argmax()] > _MOVES:
        return ""
    return (
        f"{led[k].quantity.name} would be about {values[k][1]:.3g} in place of {values[k][0]:.3g}"
    )
