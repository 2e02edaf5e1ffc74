"""The tables of a summary, as text."""

import math

import pandas as pd

from sbi_rui.report.findings import Answer, Findings, Focus, JointSet
from sbi_rui.search.endpoints.projection import Projection

__all__ = ["answer_table", "has_pilot", "parameter_table", "shown_estimate"]

_LEAST_SHOWN_P = 1e-4  # where the search for a p-value may stop


def answer_table(findings: Findings) -> pd.DataFrame:
    """A fit's has p-values and the usual intervals, and a set's has both kinds of interval. A
    column with nothing in it is left out."""
    answers = findings.answers
    columns = {
        "quantity": [answer.name for answer in answers],
        "estimate": [shown_estimate(answer.estimate, answer.intervals[0]) for answer in answers],
    }
    focused = [str(answer.focused or "") for answer in answers]
    if findings.joint is None:
        columns[f"{findings.level} interval"] = focused
        columns["p-value"] = [_shown_p(answer.focus) for answer in answers]
        columns["usual interval"] = [_shown_usual(answer.focus) for answer in answers]
    else:
        title = "simultaneous, as learned" if findings.is_learned else "simultaneous"
        columns |= {"focused": focused, title: [str(answer.simultaneous) for answer in answers]}
        columns["confirmed by exact tests"] = list(map(_shown_confirmed, answers))
    columns["note"] = list(map(_note, answers))
    return pd.DataFrame({title: cells for title, cells in columns.items() if any(cells)})


def parameter_table(findings: Findings, joint: JointSet) -> pd.DataFrame:
    """Each parameter's values in the set, piece by piece."""
    projections = joint.projections.values()
    estimates = map(shown_estimate, joint.intervals["estimate"], projections)
    columns = {
        "parameter": list(joint.projections),
        "values in the set": list(map(str, projections)),
        "pilot" if has_pilot(findings) else "estimate": list(estimates),
    }
    notes = list(map(_note_on, projections))
    return pd.DataFrame(columns | {"note": notes} if any(notes) else columns)


def has_pilot(findings: Findings) -> bool:
    return "nu" in findings.details and "method" not in findings.details


def shown_estimate(value: float, interval: Projection) -> str:
    """To as many digits as its interval. What is 0 but for rounding is shown as 0."""
    if math.isnan(value):
        return ""
    size = max(
        (abs(end) for end in (interval.lower, interval.upper) if math.isfinite(end)), default=0
    )
    return "0" if abs(value) < max(1e-12 * size, 1e-100) else f"{value:.{interval.digits}g}"


def _shown_p(focus: Focus | None) -> str:
    if focus is None or math.isnan(p := focus.p_value):
        return ""
    return f"≤{_LEAST_SHOWN_P:g}" if p <= _LEAST_SHOWN_P else f"{p:.2g}"


def _shown_usual(focus: Focus | None) -> str:
    if focus is None or math.isnan(focus.usual[0]):
        return ""
    return _shown_ends(focus.usual, focus.interval.digits)


def _shown_confirmed(answer: Answer) -> str:
    if answer.confirmed is None:
        return ""
    if math.isnan(answer.confirmed[0]):
        return "none"
    return _shown_ends(answer.confirmed, answer.intervals[-1].digits)


def _shown_ends(ends: tuple[float, float], digits: int) -> str:
    return f"[{ends[0]:.{digits}g}, {ends[1]:.{digits}g}]"


def _note(answer: Answer) -> str:
    if answer.simultaneous is None:
        return _note_on(answer.intervals[0])
    if answer.is_undetermined:
        return "not determined by the data"
    unsettled = () if answer.focused is None else answer.focused.unsettled
    notes = [f"the focused {end} end is unsettled" for end in unsettled]
    return "; ".join(filter(None, [*notes, _note_on(answer.simultaneous)]))


def _note_on(interval: Projection) -> str:
    notes = [f"the {end} end is unsettled" for end in interval.unsettled]
    if math.inf in (-interval.lower, interval.upper):
        notes.append("unbounded")
    elif interval.active_bounds:
        names = dict.fromkeys(bound.parameter for bound in interval.active_bounds)
        notes.append(f"rests on a bound of {', '.join(names)}")
    elif interval.at_edge:
        notes.append("reaches a bound")
    return "; ".join(notes)
