"""The bench's scores over the seeds, as a table and as curves."""

from itertools import cycle
from typing import TYPE_CHECKING

import pandas as pd

from sbi_rui.core.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["over_seeds", "plot"]

_SCORES = {
    "recall": "recall",
    "precision": "precision",
    "precision_at_99": "precision at a recall of 0.99",
}
_PARTS = ["proposal", "surrogate", "features", "target"]
_ACROSS = 4  # problems in a row of the figure


def over_seeds(table: pd.DataFrame) -> pd.DataFrame:
    """Each score's mean and standard error. A set that no search found has a precision of 0.

    A seed counts once, however many jobs repeat it.
    """
    if missing := {"problem", "budget", "round", "tests", "seed", *_PARTS, *_SCORES} - {*table}:
        raise InputError(f"This is no table from bench.run: it lacks {', '.join(sorted(missing))}.")
    point = ["problem", "method", "budget", "round"]
    table = table.reset_index(drop=True).fillna(dict.fromkeys(_SCORES, 0))
    table = table.assign(method=_methods(table))
    by_seed = table.groupby([*point, "seed"], as_index=False)[["tests", "seconds", *_SCORES]].mean()
    columns = {"seeds": ("seed", "size"), "tests": ("tests", "mean")}
    for name in _SCORES:
        columns |= {name: (name, "mean"), f"{name}_error": (name, "sem")}
    return by_seed.groupby(point).agg(**columns, seconds=("seconds", "mean")).reset_index()


def _methods(table: pd.DataFrame) -> pd.Series:
    """Each row's proposal, and whatever else tells its build from others on the same problem."""
    varied = [key for key in _PARTS[1:] if table.groupby("problem")[key].nunique().max() > 1]
    methods = table[[_PARTS[0], *varied]].agg(", ".join, axis=1)
    if "rounds" not in table:  # as in a table from release 0.1
        return methods
    plans = table.groupby(["problem", methods, "budget"])["rounds"].transform("nunique")
    return methods.mask(plans > 1, methods + table["rounds"].map(", rounds={:g}".format))


def plot(table: pd.DataFrame) -> "Figure":
    """The scores against the exact tests, with bars of one standard error over the seeds.

    Give the table from `run`, or several joined by `pandas.concat`. A curve follows the rounds of
    a build; or where a method was run at several budgets, it joins their last rounds.
    """
    from matplotlib.figure import Figure

    from sbi_rui.report.style import legend, plain

    means = over_seeds(table)
    is_last = means["round"] == means.groupby(["problem", "method", "budget"])["round"].transform(
        "max"
    )
    means = means[is_last | (means.groupby(["problem", "method"]).budget.transform("nunique") == 1)]
    problems, methods = list(means.problem.unique()), list(means.method.unique())
    across, down = min(len(problems), _ACROSS), -(-len(problems) // _ACROSS)
    figure = Figure((max(2.9 * across, 5.5), 6.6 * down + 0.6), layout="constrained")
    axes = figure.subplots(down * len(_SCORES), across, squeeze=False)
    panels = axes.reshape(down, len(_SCORES), across).transpose(0, 2, 1).reshape(-1, len(_SCORES))
    styles = zip(methods, cycle("os^vDPX*"), cycle(["-", "--", ":", "-."]), strict=False)
    lines = {}
    for k, (method, marker, dashes) in enumerate(styles):
        style = {"marker": marker, "ls": dashes, "color": f"C{k}", "mfc": "none", "capsize": 2}
        for name, curve in means[means.method == method].groupby("problem"):
            for ax, score in zip(panels[problems.index(name)], _SCORES, strict=True):
                lines[method] = ax.errorbar(
                    curve.tests, curve[score], curve[f"{score}_error"], **style
                )
    for k, (name, column) in enumerate(zip(problems, panels, strict=False)):
        tests = means.tests[means.problem == name]
        ticks = sorted(
            {round(tests.min()), round((tests.min() * tests.max()) ** 0.5), round(tests.max())}
        )
        for ax, label in zip(column, _SCORES.values(), strict=True):
            ax.set(xscale="log", ylabel=label if k % across == 0 else "")
            ax.set_xticks(ticks, [f"{tick:,}" for tick in ticks])
            ax.set_ylim(max(ax.get_ylim()[0], -0.04), min(ax.get_ylim()[1], 1.04))
            ax.minorticks_off()
        column[0].set_title(plain(name))
        column[-1].set_xlabel("exact tests")
    for ax in panels[len(problems) :].flat:
        ax.remove()
    entries = [(line, method) for method, line in lines.items()]
    legend(figure, entries, loc="outside lower center", ncols=across, frameon=False)
    return figure
