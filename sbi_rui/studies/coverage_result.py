"""The result of a coverage study, as tables, text and a figure."""

from dataclasses import dataclass
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["CoverageStudy", "binomial_interval", "summarise"]

_MARKERS = "osD^v<>ph"


@dataclass(frozen=True, repr=False, eq=False)
class CoverageStudy:
    """What `coverage_study` returns.

    Attributes:
        summary: A row for each n: failures, coverage with its 95% interval, median sizes, power.
        replicates: A row for each replicate, the failed ones included.
        projection: The θ that was to be covered, for each n.
        alpha: The sets have confidence 1 − α.
        notes: The test, its guarantee, and how the figures were obtained.
        warnings: Reasons to doubt the figures.
    """

    summary: pd.DataFrame
    replicates: pd.DataFrame
    projection: pd.DataFrame
    alpha: float
    notes: list[str]
    warnings: list[str]

    def __repr__(self) -> str:
        def table(frame: pd.DataFrame) -> str:
            return frame.reset_index(allow_duplicates=True).to_string(
                index=False, float_format="{:.4g}".format
            )

        parts = [
            f"Coverage study of {100 * (1 - self.alpha):g}% sets",
            table(self.summary),
            f"Projection\n{table(self.projection)}",
            "\n".join([*self.notes, *(f"Warning: {text}" for text in self.warnings)]),
        ]
        return "\n\n".join(parts)

    def plot(self) -> "Figure":
        """Coverage against n, and beside it the sizes and the power, where they were measured."""
        from matplotlib.figure import Figure

        from sbi_rui.report.style import legend

        table, n = self.summary, self.summary.index.to_numpy()
        titles = {"width_": "median width", "excess": "median excess divergence", "power_": "power"}
        panels = {
            title: columns
            for prefix, title in titles.items()
            if (columns := [c for c in table if c.startswith(prefix)])
        }
        figure = Figure(figsize=(3.4 * (1 + len(panels)), 3.1), layout="constrained")
        first, *others = figure.subplots(1, 1 + len(panels), squeeze=False)[0]
        bars = [table.coverage - table.coverage_lower, table.coverage_upper - table.coverage]
        first.errorbar(n, table.coverage, bars, fmt="o-", color="black", capsize=3)
        first.axhline(1 - self.alpha, color="0.4", linestyle=":", label="nominal")
        if "projection_coverage" in table:
            first.plot(n, table.projection_coverage, "s--", color="0.5", label="projection itself")
        for name, style in (("intervals", "^--"), ("amortized", "v--")):
            if f"{name}_coverage" in table:
                first.plot(n, table[f"{name}_coverage"], style, label=name)
        failed = table.failed.sum()
        first.set_ylabel(f"coverage ({failed} failed)" if failed else "coverage")
        first.legend(frameon=False)
        for axes, (title, columns) in zip(others, panels.items(), strict=True):
            entries = []
            for column, marker in zip(columns, cycle(_MARKERS)):
                kind, _, name = column.partition("_")
                label = f"alternative {name}" if kind == "power" else name
                entries.append((axes.plot(n, table[column], marker=marker)[0], label))
            axes.set_ylabel(title)
            axes.set_ylim(0, 1.05 if title == "power" else 1.05 * axes.get_ylim()[1])
            if columns != ["excess"]:
                legend(axes, entries, frameon=False, fontsize="small")
        for axes in (first, *others):
            axes.set(xscale="log", xlabel="rows, n")
            axes.set_xticks(n, [f"{size:,}" for size in n])
            axes.minorticks_off()
        return figure


def summarise(replicates: pd.DataFrame) -> pd.DataFrame:
    rows = {n: _summary_of(of_one_size) for n, of_one_size in replicates.groupby("n")}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("n")


def binomial_interval(hits: int, trials: int) -> tuple[float, float]:
    """Clopper and Pearson's 95% interval."""
    from scipy.stats import binomtest

    lower, upper = binomtest(hits, trials).proportion_ci(0.95, method="exact")
    return float(lower), float(upper)


def _summary_of(replicates: pd.DataFrame) -> dict[str, Any]:
    """A failed replicate neither covers nor rejects, but the interval allows it to cover."""
    count, failed, hits = (
        len(replicates),
        int((replicates.error != "").sum()),
        int(replicates.covered.sum()),
    )
    row: dict[str, Any] = {
        "replicates": count,
        "failed": failed,
        "coverage": hits / count,
        "coverage_lower": binomial_interval(hits, count)[0],
        "coverage_upper": binomial_interval(hits + failed, count)[1],
    }
    if "projection_covered" in replicates:
        row["projection_coverage"] = replicates.projection_covered.sum() / count
    for name in ("intervals", "amortized"):
        if f"{name}_covered" in replicates:
            row[f"{name}_coverage"] = float(
                replicates[f"{name}_covered"].dropna().astype(float).mean()
            )
    for column in replicates:
        if column.startswith("width_") or column == "excess":
            measured = replicates[column].dropna()
            row[column] = float(np.median(measured)) if len(measured) else np.nan
        elif column.startswith("rejected_"):
            row[column.replace("rejected", "power")] = replicates[column].sum() / count
    return row
