"""A set's summary, as JSON values and as text."""

import dataclasses
import math
import platform
import textwrap
from importlib import metadata
from typing import Any

import pandas as pd

from sbi_rui.core.files import as_strict_json
from sbi_rui.core.version import __version__
from sbi_rui.report.findings import Findings, heading
from sbi_rui.report.folding import folded
from sbi_rui.report.lead import how_to_read, lead_json, lead_table, note_on, shown_estimate
from sbi_rui.spaces import Cell

__all__ = [
    "aligned",
    "as_json",
    "as_text",
    "facts",
    "interval_table",
    "opening_facts",
    "paragraph",
    "parameters_preface",
    "versions",
]

_LIBRARIES = ("torch", "lightning", "numpy", "scipy", "scikit-learn")
_OPENING = ("data", "model", "note")  # the facts that stand above the answers


def as_json(found: Findings) -> dict[str, Any]:
    settings, window = dict(found.settings), found.window
    intervals = {
        name: row | {"pieces": own.pieces, "unsettled": own.unsettled}
        for (name, own), row in zip(
            found.projections.items(), found.intervals.to_dict("records"), strict=True
        )
    }
    summary = {
        "n_rows": found.details.get("n_rows"),
        "alpha": found.alpha,
        "guarantee": found.guarantee,
        **lead_json(found.lead),
        "intervals": intervals,
        "points": [dict(zip(window.names, point, strict=True)) for point in found.points.tolist()],
        "volume": found.volume._asdict(),
        "audit": dataclasses.asdict(found.audit),
        "warnings": found.warnings,
        "seed": settings.pop("seed"),
        "test": found.details,
        "window": {
            n: [a, b] for n, a, b in zip(window.names, window.lower, window.upper, strict=True)
        },
        "build": settings,
        "exact_tests": found.exact_tests,
        "is_exact_faster": found.is_exact_faster,
        "learned": found.lead.is_learned,
        "versions": versions(),
    }
    return as_strict_json(summary)


def versions() -> dict[str, str]:
    own = {"sbi_rui": __version__, "python": platform.python_version()}
    return own | {name: metadata.version(name) for name in _LIBRARIES}


def opening_facts(details: dict[str, Any]) -> dict[str, str]:
    """Those that stand above the answers."""
    rows = {"data": f"{details['n_rows']:,} rows"} if "n_rows" in details else {}
    if "n_groups" in details:
        rows["data"] += f" in {details['n_groups']:,} groups"
    if "n_events" in details:
        events, censored = details["n_events"], details["n_censored"]
        rows["events"] = f"{events:,} rows had the event, and {censored:,} were censored"
    return rows | {name: str(details[name]) for name in _OPENING if name in details}


def facts(found: Findings) -> dict[str, str]:
    """Short lines on how the set was made."""
    window, details, rows = found.window, found.details, opening_facts(found.details)
    rows |= {
        name: str(value)
        for name, value in details.items()
        if name not in ("nu", "n_rows", "n_groups", "n_events", "n_censored")
    }
    if is_window := any(map(_leaves_out_some_of_the_model, window.cells)):
        rows["search window"] = f"{window!r}. The intervals are not confined to it."
    if len(window.points):
        held = "; ".join(map(window.describe, found.points)) or "none"
        rows["single points"] = f"in the set, of {len(window.points)} tested exactly: {held}"
    fraction, error = found.volume
    if window.continuous_cells and not math.isnan(fraction):
        rows["volume"] = f"{fraction:.3g} ± {error:.1g} of the {'window' if is_window else 'space'}"
    if found.lead.is_learned and "volume" in rows:
        rows["volume"] += ", as learned"
    spent = found.exact_tests
    rows["exact tests"] = f"{spent['training']:,} to train, in {found.rounds} rounds; " + (
        f"{spent['total']:,} in all, of a total budget of {found.settings['total_budget']:,}"
        if found.lead.is_learned
        else f"{spent['intervals']:,} for the intervals; {spent['volume']:,} for the volume"
    )
    if found.is_exact_faster:
        rows["speed"] = (
            "The exact test is at least as fast as the surrogate here: use test.contains."
        )
    return rows


def _leaves_out_some_of_the_model(cell: Cell) -> bool:
    """A sliver beside a limit, as between 0 and a probability of 10⁻⁹, is not worth a line."""
    sliver = 1e-8 * (cell.upper - cell.lower)
    return bool((cell.floor < cell.lower - sliver).any() or (cell.ceiling > cell.upper).any())


def interval_table(found: Findings) -> pd.DataFrame:
    """The intervals as text, each with its pieces."""
    estimates = found.intervals["estimate"]
    columns = {
        "parameter": list(found.projections),
        "values in the set": [str(own) for own in found.projections.values()],
        "pilot" if _has_pilot(found) else "estimate": list(
            map(shown_estimate, estimates, found.projections.values())
        ),
        "note": [note_on(own) for own in found.projections.values()],
    }
    return pd.DataFrame(columns).drop(columns=[] if any(columns["note"]) else "note")


def parameters_preface(found: Findings) -> str | None:
    """What stands above the parameters' own table. None if the quantities include them all."""
    if set(found.projections) <= {answer.name for answer in found.lead.answers}:
        return None
    text = "The parameters, with simultaneous intervals" + (
        ", as learned." if found.lead.is_learned else "."
    )
    if found.lead.labels_can_swap:
        text += (
            " These are wide because the components can swap labels, and one with little weight "
            "can lie almost anywhere."
        )
    return text + " The pilot is the fit to the rows that were not tested." * _has_pilot(found)


def _has_pilot(found: Findings) -> bool:
    return "nu" in found.details and "method" not in found.details


def as_text(found: Findings) -> str:
    lead, lines = found.lead, facts(found)
    opening = {name: lines.pop(name) for name in _OPENING if name in lines}
    preface, (names, sentence) = parameters_preface(found), folded(found)
    quantities, parameters = (
        _without(own, names) for own in (lead_table(lead), interval_table(found))
    )
    blocks = [
        [heading(found.alpha), *(paragraph(text, f"  {name}") for name, text in opening.items())],
        quantities,
        [paragraph(sentence)] if sentence else [],
        [paragraph(str(lead.richness), "Richness")] if lead.richness else [],
        [paragraph(text, "Warning") for text in found.warnings + lead.cautions],
        *([paragraph(text)] for text in how_to_read(lead, found.alpha)),
        [paragraph(found.guarantee, "Guarantee")],
        [paragraph(preface), *parameters] if preface and parameters else [],
        ["Details", *(paragraph(text, f"  {name}") for name, text in lines.items())],
        [paragraph(str(found.audit), "Audit")],
    ]
    return "\n\n".join("\n".join(block) for block in blocks if block)


def _without(table: pd.DataFrame, names: set[str]) -> list[str]:
    """The lines of the other rows, and of the columns that those fill."""
    table = table[~table.iloc[:, 0].isin(names)]
    return aligned(table.loc[:, (table != "").any()]) if len(table) else []


def paragraph(text: str, label: str = "") -> str:
    first, others = (f"{label}: ", "  ") if label else ("", "")
    return textwrap.fill(text, 100, initial_indent=first, subsequent_indent=others)


def aligned(table: pd.DataFrame) -> list[str]:
    cells = [list(table.columns), *table.to_numpy().tolist()]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
