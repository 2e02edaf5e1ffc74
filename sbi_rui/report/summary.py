"""A set's summary, as JSON values and as text."""

import dataclasses
import json
import math
import platform
import textwrap
from importlib import metadata
from typing import Any

import pandas as pd

from sbi_rui import __version__
from sbi_rui.search.projection import Projection
from sbi_rui.sets.confidence_set import ConfidenceSet
from sbi_rui.storage.state import describe_settings

__all__ = ["as_text", "facts", "heading", "interval_table", "summarise"]

_LIBRARIES = ("torch", "lightning", "numpy", "scipy", "scikit-learn")


def summarise(region: ConfidenceSet) -> dict[str, Any]:
    settings, space = describe_settings(region._build.settings), region._explored.geometry.window
    intervals = {
        name: row
        | {"pieces": region.project(name).pieces, "unsettled": region.project(name).unsettled}
        for name, row in region.intervals().to_dict("index").items()
    }
    summary = {
        "n_rows": region.test.details.get("n_rows"),
        "alpha": region.alpha,
        "guarantee": region.guarantee,
        "intervals": intervals,
        "points": [dict(zip(space.names, point, strict=True)) for point in region.points.tolist()],
        "volume": region.volume()._asdict(),
        "audit": dataclasses.asdict(region.audit),
        "warnings": region.warnings,
        "seed": settings.pop("seed"),
        "test": region.test.details,
        "window": {
            n: [a, b] for n, a, b in zip(space.names, space.lower, space.upper, strict=True)
        },
        "build": settings,
        "exact_tests": {
            "training": len(region._build.labels),
            "audit": region.audit.tests,
            "intervals": region._explored.geometry.interval_tests,
        },
        "versions": {"sbi_rui": __version__, "python": platform.python_version()}
        | {name: metadata.version(name) for name in _LIBRARIES},
    }
    return json.loads(json.dumps(summary), parse_constant=lambda _: None)  # NaN and ±∞ become null


def heading(region: ConfidenceSet) -> str:
    return f"{100 * (1 - region.alpha):g}% confidence set (α = {region.alpha:g})"


def facts(region: ConfidenceSet) -> dict[str, str]:
    """The short lines above the table."""
    space, details = region._explored.geometry.window, dict(region.test.details)
    rows = {"data": f"{details.pop('n_rows'):,} rows"} if "n_rows" in details else {}
    rows |= {name: str(value) for name, value in details.items() if name != "nu"}
    if any(
        (c.floor < c.lower - 1e-8 * (c.upper - c.lower)).any() or (c.ceiling > c.upper).any()
        for c in space.cells
    ):
        rows["search window"] = f"{space!r}. The intervals are not confined to it."
    if len(space.points):
        held = "; ".join(map(space.describe, region.points)) or "none"
        rows["single points"] = f"in the set, of {len(space.points)} tested exactly: {held}"
    fraction, error = region.volume()
    if space.solids and not math.isnan(fraction):
        rows["volume"] = f"{fraction:.3g} ± {error:.1g} of the " + (
            "window" if "search window" in rows else "space"
        )
    spent = len(region._build.labels), len(region.history), region._explored.geometry.interval_tests
    return rows | {
        "exact tests": "{:,} to train, in {} rounds; {:,} for the intervals".format(*spent)
    }


def interval_table(region: ConfidenceSet) -> pd.DataFrame:
    """The intervals as text, each with its pieces."""
    table = region.intervals()
    columns = {
        "parameter": table.index,
        "values in the set": [str(region.project(name)) for name in table.index],
        "estimate": ["" if math.isnan(value) else f"{value:.6g}" for value in table["estimate"]],
        "note": [_note(region.project(name)) for name in table.index],
    }
    return pd.DataFrame(columns)


def _note(found: Projection) -> str:
    notes = [f"the {end} end is unsettled" for end in found.unsettled]
    if math.inf in (-found.lower, found.upper):
        notes.append("unbounded")
    elif found.at_edge:
        notes.append("reaches a bound")
    return "; ".join(notes)


def as_text(region: ConfidenceSet) -> str:
    def paragraph(label: str, text: str) -> str:
        return textwrap.fill(text, 100, initial_indent=f"{label}: ", subsequent_indent="  ")

    table = interval_table(region)
    cells = [list(table.columns), *table.to_numpy().tolist()]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
    blocks = [
        [heading(region), *(paragraph(f"  {name}", text) for name, text in facts(region).items())],
        [paragraph("Guarantee", region.guarantee)],
        lines,
        [paragraph("Audit of the surrogate", str(region.audit))],
        [paragraph("Warning", text) for text in region.warnings],
    ]
    return "\n\n".join("\n".join(block) for block in blocks if block)
