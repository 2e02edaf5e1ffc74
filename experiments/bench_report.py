"""The bench's sweeps as one table, and curves of recall and precision against exact tests.

python -m experiments.bench_report results/bench
"""

import sys
from itertools import cycle
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

import sbi_rui as rui

_KEYS = ["problem", "method", "budget"]


def jobs_in(folder: Path) -> pd.DataFrame:
    jobs = rui.gather_sweep(folder)
    for job in jobs[jobs["status"] != "done"].itertuples():
        print(f"Job {job.job} is {job.status}: {job.error}")
    jobs = jobs[jobs["status"] == "done"].copy()
    for name in [column for column in jobs if column.startswith("summary.")]:
        jobs[name.removeprefix("summary.")] = jobs.pop(name)
    method = (
        jobs["proposal"]
        + ", "
        + jobs["surrogate"]
        + jobs["features"].map({"auto": "", "theta": ", θ"})
    )
    return jobs.assign(method=method.where(jobs["target"] == "score", "paper: " + method))


def table_of(jobs: pd.DataFrame) -> pd.DataFrame:
    """The worst over the seeds. A set that no search could find has no precision."""
    worst = {"recall": "min", "precision": "min", "seconds": "max", "seed": "nunique"}
    worst |= dict.fromkeys(["share", "share_error", "reference_worth"], "first")
    if "contains_recall" in jobs:
        worst["contains_recall"] = "min"
    if "volume_ratio" in jobs:
        jobs = jobs.assign(volume_off=(jobs["volume_ratio"] - 1).abs())
        worst |= dict.fromkeys(
            ["volume_off", "volume_error", "geometry_seconds", "gigabytes"], "max"
        )
    return jobs.groupby(_KEYS).agg(worst).rename(columns={"seed": "seeds"})


def curves_of(table: pd.DataFrame) -> Figure:
    table = table.reset_index()
    curved = table[table.groupby(["problem", "method"])["budget"].transform("size") > 1]
    table = curved if len(curved) else table
    problems = list(table["problem"].unique())
    figure = Figure((2.2 + 2.5 * len(problems), 5.2), layout="constrained")
    axes = figure.subplots(2, len(problems), sharex="col", sharey=True, squeeze=False)
    lines = {}
    for (method, own), marker, dashes in zip(
        table.groupby("method"), cycle("os^vDPX*"), cycle(["-", "--", ":", "-."]), strict=False
    ):
        style = {"marker": marker, "ls": dashes, "color": f"C{len(lines)}", "mfc": "none"}
        for name, rows in own.groupby("problem"):
            for ax, measure in zip(
                axes[:, problems.index(name)], ("recall", "precision"), strict=True
            ):
                (lines[method],) = ax.semilogx(rows["budget"], rows[measure], **style)
    for name, (top, bottom) in zip(problems, axes.T, strict=True):
        budgets = sorted(table.loc[table["problem"] == name, "budget"].unique())
        top.set_title(name)
        bottom.set(xlabel="exact tests", xticks=budgets, xticklabels=budgets, ylim=(-0.04, 1.04))
        bottom.minorticks_off()
    axes[0, 0].set_ylabel("recall")
    axes[1, 0].set_ylabel("precision")
    figure.legend(lines.values(), lines.keys(), loc="outside right center", frameon=False)
    return figure


def main(folder: Path) -> None:
    table = table_of(jobs_in(folder))
    table.to_csv(folder / "table.csv")
    curves_of(table).savefig(folder / "curves.png", dpi=100)
    print(table.to_string(float_format="{:.4g}".format))


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "results/bench"))
