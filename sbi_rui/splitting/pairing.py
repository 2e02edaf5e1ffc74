"""Which model, divergence and threshold go together, and what they then guarantee."""

from contextlib import suppress
from typing import Any

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError
from sbi_rui.core.registry import resolve
from sbi_rui.divergences import DIVERGENCES, MMD, Divergence, divergence_for
from sbi_rui.divergences.loss import suited
from sbi_rui.fitting.certified import require_sized
from sbi_rui.models import Law, Model, Simulator
from sbi_rui.models.custom.emulated import Emulated
from sbi_rui.models.sample import refuse_rows
from sbi_rui.thresholds import THRESHOLDS, BoundedRule, SplitLRT, Studentized, Threshold

__all__ = [
    "guarantee_of",
    "pair",
    "require_groups",
    "require_range",
    "require_support",
    "served",
    "with_bounded_terms",
]


def pair(model: Model, divergence: Any, threshold: Any) -> tuple[Divergence, Threshold]:
    """The named parts, unless together they have no guarantee."""
    require_sized(model)
    divergence = suited(divergence_for(model, divergence), model)
    threshold = resolve("threshold", threshold, THRESHOLDS, "judge")
    divergence.check(model)
    if isinstance(threshold, SplitLRT) and not divergence.is_likelihood:
        raise InputError(
            f"'split_lrt' is a likelihood ratio test, and has no guarantee with "
            f"{divergence.name!r}. Use divergence 'kl', or threshold 'studentized'."
        )
    if isinstance(threshold, SplitLRT) and not model.has_density:
        raise InputError("'split_lrt' needs a likelihood, and this is a loss. Use 'studentized'.")
    if isinstance(model, Simulator) and model.simulations and isinstance(divergence, MMD):
        raise InputError(
            "Under 'mmd' every test simulates anew, so simulations cannot cap them. Give "
            "build_set a total_budget, or leave out the divergence."
        )
    if isinstance(model, Simulator | Emulated) and not isinstance(threshold, Studentized):
        raise InputError(
            f"{threshold.name!r} cannot allow for a simulator's noise. Use 'studentized'."
        )
    return divergence, threshold


def served(model: Model, *names: str) -> list[str]:
    """Those of the divergences that the model has a test for. Advice may name no other."""
    usable = []
    for name in names:
        with suppress(InputError):
            DIVERGENCES[name]().check(model)
            usable.append(name)
    return usable


def with_bounded_terms(pilot: Law) -> str:
    """Divergences under which any finite-sample rule serves this model, in words."""
    names = served(pilot.model, "l2", "hellinger")
    return " or ".join(repr(name) for name in names if DIVERGENCES[name]().is_bounded(pilot))


def require_range(divergence: Divergence, threshold: Threshold, pilot: Law) -> None:
    if not isinstance(threshold, BoundedRule) or not threshold.needs_range:
        return
    if threshold.bounds is None and not divergence.is_bounded(pilot):
        bounded = with_bounded_terms(pilot)
        advice = f"or a bounded divergence such as {bounded}, " if bounded else ""
        raise InputError(
            f"{threshold.name!r} needs bounded terms, but those of {divergence.name!r} are "
            f"unbounded for {type(pilot.model).__name__}. Use 'studentized', {advice}"
            f"or give the terms' range as {type(threshold).__name__}(bounds=(a, b))."
        )


def require_groups(threshold: Threshold) -> None:
    if not getattr(threshold, "serves_groups", False):
        raise InputError(
            f"{threshold!r} needs independent rows, and cannot serve groups. Use 'studentized', "
            "without jitter."
        )


def require_support(divergence: Divergence, rows: Array) -> None:
    if support := getattr(divergence, "support", None):
        outside = (rows < support[0]) | (rows > support[1])
        refuse_rows(outside, rows, f"is {{}}, outside support={support}.")


def guarantee_of(divergence: Divergence, threshold: Threshold, combined: bool = False) -> str:
    """The promise in plain words. `combined` is for several splits or folds."""
    if isinstance(threshold, SplitLRT):
        return (
            f"With probability at least 1 − α the set covers the true θ. This holds "
            f"{threshold.validity}; if it is wrong, there is no guarantee."
        )
    if divergence.nu == 1:
        return (
            f"With probability at least 1 − α the set covers the closest fit: the parameters θ "
            f"{divergence.closest}. The model may be "
            f"wrong. This holds {threshold.validity}."
        )
    factor = f"{divergence.nu:.3g}"
    if combined:
        return (
            f"There is no guarantee. One split covers some θ within a factor ν = {factor} of the "
            f"best fit in {divergence.title}, but each split may cover a different θ."
        )
    return (
        f"With probability at least 1 − α the set holds some θ whose {divergence.title} from the "
        f"truth is at most ν = {factor} times the least possible. It is approximate: it may miss "
        f"the closest fit itself, so intervals of parameters carry no coverage promise. "
        f"This holds {threshold.validity}."
    )
