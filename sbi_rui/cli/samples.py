"""A sweep over many samples, as one tidy table of quantities and one forest plot."""

import math
import os
import re
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from sbi_rui.cli.sweeps import Job, jobs_in
from sbi_rui.core.errors import InputError, unknown_name
from sbi_rui.core.files import replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["gather_quantities", "plot_sweep", "write_overview"]

_FIGURES = ["estimate", "lower", "upper", "focused_lower", "focused_upper"]
_MOST_DRAWN = 200, 24  # samples and quantities, in the picture that a sweep draws unasked


def gather_quantities(folder: str | os.PathLike[str]) -> pd.DataFrame:
    """A row for each job of a sweep and each of its quantities. A failed job keeps one row.

    The columns are `sample` (the values that were swept), `quantity`, `estimate`, `lower` and
    `upper` (the simultaneous interval), `focused_lower`, `focused_upper`, `n_rows`, `warnings`,
    `status`, `error`, `job`, and each override. Richness is a quantity whose upper end is infinite.
    """
    jobs = jobs_in(folder)
    rows = [
        {"sample": sample}
        | figures
        | {"n_rows": job.outcome.get("n_rows"), "warnings": _warnings(job)}
        | {"status": job.outcome["status"], "error": job.outcome["error"], "job": job.name}
        | job.overrides
        for job, sample in zip(jobs, _names(jobs), strict=True)
        for figures in list(_figures(job.outcome)) or [{"quantity": None}]
    ]
    table = pd.DataFrame(rows)
    first_columns = ["sample", "quantity", *_FIGURES]
    return table.reindex(
        columns=first_columns + [name for name in table if name not in first_columns]
    )


def plot_sweep(
    folder: str | os.PathLike[str],
    quantities: str | Sequence[str] | None = None,
    *,
    ax: "Figure | None" = None,
) -> "Figure":
    """A forest plot of a sweep: a panel for each of the `quantities`, and a row for each job."""
    from sbi_rui.report.forest import plot_samples

    table = gather_quantities(folder)
    if not (known := list(table["quantity"].dropna().unique())):
        raise InputError(f"No job in {folder} has a summary with quantities.")
    if quantities is not None:
        asked = [quantities] if isinstance(quantities, str) else list(map(str, quantities))
        for name in [name for name in asked if name not in known] or ([] if asked else [""]):
            raise unknown_name("quantity", name, known)
        table = table[table["quantity"].isin(asked) | table["quantity"].isna()]
    return plot_samples(table, ax)


def write_overview(sweep: Path, folder: Path) -> None:
    """Write a sweep's table to `folder` and, unless it would be too large to read, its plot."""
    from sbi_rui.report.forest import plot_samples, samples_size
    from sbi_rui.report.page import as_png

    table = gather_quantities(sweep)
    with replacing(folder / "quantities.csv") as file:
        file.write(table.map(_as_text).rename(columns=_as_text).to_csv(index=False).encode())
    samples, quantities = table[["sample", "quantity"]].nunique()
    if samples <= _MOST_DRAWN[0] and 0 < quantities <= _MOST_DRAWN[1]:
        with replacing(folder / "forest.png") as file:
            file.write(as_png(partial(plot_samples, table), samples_size(table)))


def _as_text(cell: Any) -> Any:
    """A spreadsheet runs a cell that begins like a formula, unless an apostrophe comes first."""
    is_live = isinstance(cell, str) and re.match(r"\s*[-=+@＝＋－＠]|[\t\r]", cell)
    return f"'{cell}" if is_live and not re.fullmatch(r"[-+]?\d+\.?\d*", cell) else cell


def _names(jobs: list[Job]) -> list[str]:
    """By the overrides that differ between the jobs. A lone data key needs no name."""
    keys = dict.fromkeys(key for job in jobs for key in job.overrides)
    swept = [key for key in keys if len({str(job.overrides.get(key)) for job in jobs}) > 1]
    names = [
        ", ".join(
            f"{job.overrides[key]}" if key.startswith("data.") else f"{key}={job.overrides[key]}"
            for key in swept
            if key in job.overrides
        )
        for job in jobs
    ]
    return [
        name if name and names.count(name) == 1 else f"{name} (job {job.name})".strip()
        for name, job in zip(names, jobs, strict=True)
    ]


def _warnings(job: Job) -> str:
    return " ".join(job.outcome.get("warnings", []) + job.outcome.get("cautions", []))


def _figures(summary: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """In a summary, null stands for an infinite end, unless no member was found at all."""
    intervals = summary.get("intervals")  # a fit without a set has none
    empty = intervals is not None and not any(
        parameter["pieces"] for parameter in intervals.values()
    )

    def ends(interval: dict[str, Any] | None) -> list[float]:
        if interval is None or empty:
            return [math.nan, math.nan]
        pairs = (interval["lower"], -math.inf), (interval["upper"], math.inf)
        return [far if end is None else end for end, far in pairs]

    if (richness := summary.get("richness")) is not None:
        figures = [richness["estimate"] or math.inf, richness["lower"], math.inf, *ends(None)]
        yield {"quantity": "richness"} | dict(zip(_FIGURES, figures, strict=True))
    for name, quantity in summary.get("quantities", {}).items():
        figures = [
            quantity["estimate"],
            *ends(quantity["simultaneous"]),
            *ends(quantity["focused"]),
        ]
        yield {"quantity": name} | dict(zip(_FIGURES, figures, strict=True))
