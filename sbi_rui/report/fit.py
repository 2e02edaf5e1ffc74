"""A fit's answers, as one screen of text and as JSON values."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from sbi_rui.core.files import as_strict_json
from sbi_rui.report.findings import Focus
from sbi_rui.report.lead import bases_of, focus_json, note_on, shown_estimate
from sbi_rui.report.summary import aligned, opening_facts, paragraph, versions

__all__ = ["FitFindings", "Quoted", "as_html", "as_json", "as_text"]

_LEAST_SHOWN_P = 1e-4  # where the search for a p-value may stop


class Quoted(NamedTuple):
    name: str
    meaning: str
    estimate: float
    focus: Focus


@dataclass(frozen=True)
class FitFindings:
    """`plausible_fits` counts the local fits that the data cannot reject, the best among them."""

    alpha: float
    divergence: str
    details: dict[str, Any]
    quoted: list[Quoted]
    plausible_fits: int
    warnings: list[str]

    @property
    def guarantee(self) -> str:
        return (
            f"Each interval has {100 * (1 - self.alpha):g}% confidence by itself for the model's "
            f"closest fit to the truth (in {self.divergence}), even if the model is wrong. That "
            "rests on a large-sample argument and simulation."
        )


def _shown(found: FitFindings) -> tuple[pd.DataFrame, str]:
    """The table as text, and what a reader needs to quote it."""
    focused = [own.focus for own in found.quoted]
    columns = {
        "quantity": [own.name for own in found.quoted],
        "estimate": [shown_estimate(own.estimate, own.focus.interval) for own in found.quoted],
        f"{100 * (1 - found.alpha):g}% interval": [str(own.interval) for own in focused],
        "p-value": [_shown_p(own.p_value) for own in focused],
        "usual interval": list(map(_shown_usual, focused)),
        "note": [note_on(own.interval) for own in focused],
    }
    table = pd.DataFrame({name: cells for name, cells in columns.items() if any(cells)})
    words = [found.guarantee, *dict.fromkeys(filter(None, (own.meaning for own in found.quoted)))]
    words += ["Each p-value is against 0."] * ("p-value" in table)
    words += ["The usual interval is the sandwich's, for comparison."] * ("usual interval" in table)
    words += [
        f"The intervals allow for {found.plausible_fits} local fits that cannot be rejected."
    ] * (found.plausible_fits > 1)
    return table, " ".join([*words, bases_of({own.name: own.focus for own in found.quoted})])


def as_text(found: FitFindings) -> str:
    table, explanation = _shown(found)
    blocks = [
        [paragraph(text, name) for name, text in opening_facts(found.details).items()],
        aligned(table),
        [paragraph(text, "Warning") for text in found.warnings],
        [paragraph(explanation)],
    ]
    return "\n\n".join("\n".join(block) for block in blocks if block)


def as_html(found: FitFindings, template: str = "fit.html", **more: Any) -> str:
    from sbi_rui.report.html import filled

    (table, explanation), facts = _shown(found), opening_facts(found.details)
    return filled(template, found=found, table=table, explanation=explanation, facts=facts, **more)


def _shown_p(p: float) -> str:
    return "" if math.isnan(p) else f"≤{_LEAST_SHOWN_P:g}" if p <= _LEAST_SHOWN_P else f"{p:.2g}"


def _shown_usual(focus: Focus) -> str:
    if math.isnan(focus.usual[0]):
        return ""
    return "[{1:.{0}g}, {2:.{0}g}]".format(focus.interval.digits, *focus.usual)


def as_json(found: FitFindings) -> dict[str, Any]:
    """With the keys of a set's summary that a fit can fill."""
    quantities = {
        own.name: {"estimate": own.estimate, "simultaneous": None} | focus_json(own.focus)
        for own in found.quoted
    }
    summary = {
        "n_rows": found.details["n_rows"],
        "alpha": found.alpha,
        "guarantee": found.guarantee,
        "quantities": quantities,
        "cautions": [],
        "warnings": found.warnings,
        "test": found.details,
        "versions": versions(),
    }
    return as_strict_json(summary)
