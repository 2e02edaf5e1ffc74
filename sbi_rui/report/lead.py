"""The quantities that a summary opens with: their table, and what a reader needs to quote them."""

import math
from typing import Any

import pandas as pd

from sbi_rui.report.findings import Answer, Focus, Lead
from sbi_rui.search.endpoints.projection import Projection

__all__ = [
    "bases_of",
    "explanations",
    "focus_json",
    "how_to_read",
    "lead_json",
    "lead_table",
    "note_on",
    "shown_estimate",
]

_PILOTS = "The estimates are the pilot's, since another fit would run the model many more times."
_LEARNED = (
    "The exact tests were capped, so the intervals and pictures are those of a surrogate's set, "
    "which is made to err outward. Each true end lies between the learned one and the confirmed "
    "one, unless the surrogate is wrong. The confidence level holds only as far as it is right."
)


def _ends(found: Projection) -> dict[str, float]:
    return {"lower": found.lower, "upper": found.upper}


def focus_json(focus: Focus | None) -> dict[str, Any]:
    if focus is None:
        return dict.fromkeys(("focused", "basis", "why", "p_value", "usual"))
    usual = (
        None
        if math.isnan(focus.usual[0])
        else dict(zip(("lower", "upper"), focus.usual, strict=True))
    )
    return {
        "focused": _ends(focus.interval),
        "basis": focus.basis,
        "why": focus.failed_check,
        "p_value": focus.p_value,
        "usual": usual,
    }


def bases_of(focused: dict[str, Focus], noun: str = "interval") -> str:
    """Which kind of interval each quantity got, and why."""
    by_failed_check: dict[str | None, list[str]] = {}
    for name, own in focused.items():
        by_failed_check.setdefault(own.failed_check, []).append(name)
    sentences = [
        f"For {'each quantity' if len(names) == len(focused) > 1 else ', '.join(names)}, {reason}, "
        f"so the {noun} is a projection: the range of values that a test of all parameters accepts."
        for reason, names in by_failed_check.items()
        if reason
    ]
    if None in by_failed_check:
        whose = "The others" if sentences else f"The {noun}s"
        sentences.append(f"{whose} are profiles: the other parameters are fitted at each value.")
    return " ".join(sentences)


def lead_json(lead: Lead) -> dict[str, Any]:
    quantities = {
        each.name: {"estimate": each.estimate, "simultaneous": _ends(each.simultaneous)}
        | focus_json(each.focus)
        | (
            {}
            if each.confirmed is None
            else {"confirmed": dict(zip(("lower", "upper"), each.confirmed, strict=True))}
        )
        for each in lead.answers
    }
    found: dict[str, Any] = {"quantities": quantities, "cautions": lead.cautions}
    if lead.richness is not None:
        found["richness"] = {
            k: getattr(lead.richness, k) for k in ("observed", "estimate", "lower")
        }
    return found


def lead_table(lead: Lead) -> pd.DataFrame:
    answers = lead.answers
    columns = {
        "quantity": [each.name for each in answers],
        "estimate": [
            shown_estimate(each.estimate, each.focused or each.simultaneous) for each in answers
        ],
        "focused": [str(each.focused or "") for each in answers],
        "simultaneous": [str(each.simultaneous) for each in answers],
        "confirmed by exact tests": list(map(_confirmed, answers)),
        "note": [_note(each) for each in answers],
    }
    unused = ["focused"] * (not lead.has_focused) + ["note"] * (not any(columns["note"]))
    table = pd.DataFrame(columns).drop(columns=unused)
    if lead.is_learned:
        return table.rename(columns={"simultaneous": "simultaneous, as learned"})
    return table.drop(columns="confirmed by exact tests")


def _confirmed(answer: Answer) -> str:
    if answer.confirmed is None or math.isnan(answer.confirmed[0]):
        return "none"
    return "[{1:.{0}g}, {2:.{0}g}]".format(answer.simultaneous.digits, *answer.confirmed)


def shown_estimate(value: float, interval: Projection) -> str:
    """To as many digits as its interval. What is 0 but for rounding is shown as 0."""
    if math.isnan(value):
        return ""
    size = max(
        (abs(end) for end in (interval.lower, interval.upper) if math.isfinite(end)), default=0
    )
    return "0" if abs(value) < max(1e-12 * size, 1e-100) else f"{value:.{interval.digits}g}"


def _note(answer: Answer) -> str:
    found, focused = answer.simultaneous, answer.focused
    if answer.is_undetermined:
        return "not determined by the data"
    notes = [
        f"the focused {end} end is unsettled" for end in (focused.unsettled if focused else ())
    ]
    return "; ".join(filter(None, [*notes, note_on(found)]))


def note_on(found: Projection) -> str:
    notes = [f"the {end} end is unsettled" for end in found.unsettled]
    if math.inf in (-found.lower, found.upper):
        notes.append("unbounded")
    elif found.active_bounds:
        names = dict.fromkeys(own.parameter for own in found.active_bounds)
        notes.append(f"rests on a bound of {', '.join(names)}")
    elif found.at_edge:
        notes.append("reaches a bound")
    return "; ".join(notes)


def how_to_read(lead: Lead, alpha: float) -> list[str]:
    """Short paragraphs, with what a reader must know before quoting a figure."""
    level = f"{100 * (1 - alpha):g}%"
    learned = [_LEARNED] * lead.is_learned
    if lead.divergence is None:
        return ["Each interval is the range of one quantity over the set.", *learned]
    kinds = f"The simultaneous intervals hold all at once, with {level} confidence."
    if not lead.covers_the_closest:
        kinds = "The intervals are ranges over a set that holds a near-best fit: see the guarantee."
    elif lead.has_focused:
        kinds = (
            "Quote the focused interval for one quantity that you chose beforehand: it has "
            f"{level} confidence by itself, by a large-sample argument and simulation. Quote the "
            f"simultaneous ones otherwise: they have {level} confidence all at once. Do not pick "
            "whichever is narrower."
        )
    focused = {each.name: each.focus for each in lead.answers if each.focus}
    sentences = [
        kinds,
        lead.why_not_focused,
        bases_of(focused, "focused interval"),
        _PILOTS * lead.is_unfitted,
    ]
    return [" ".join(filter(None, sentences)), *learned]


def explanations(lead: Lead) -> list[str]:
    """The further paragraphs of a page, for a reader who knows nothing of the method."""
    if lead.divergence is None:
        return []
    target = (
        f"These describe the model's closest fit to the truth (in {lead.divergence}), so the model "
        "itself may be wrong." + " The estimates use all the rows." * (not lead.is_unfitted)
    )
    meanings = dict.fromkeys(filter(None, (each.meaning for each in lead.answers)))
    far_out = (
        "An end is infinite where a light component could lie as far out as one likes. The "
        "median and the chance of a given value hardly depend on such a component."
    )
    is_far_out = lead.labels_can_swap and any(map(_is_unbounded, lead.answers))
    return [" ".join([target, *meanings]), *[far_out] * is_far_out]


def _is_unbounded(answer: Answer) -> bool:
    return math.inf in (-answer.simultaneous.lower, answer.simultaneous.upper)
