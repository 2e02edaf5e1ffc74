"""The bench's scores over the seeds, as a table and as curves."""

from collections.abc import Iterable
from itertools import cycle
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from sbi_rui.core.errors import InputError, unknown_name

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["over_seeds", "paired", "plot"]

_PARTS = ["proposal", "surrogate", "features", "target"]
_ACROSS = 4  # problems in a row of the figure


class _Kind(NamedTuple):
    """Of a table: its column of cost, and its scores, each with the label of its axis."""

    cost: str
    cost_label: str
    scores: dict[str, str]


_OF_SETS = _Kind(
    "tests",
    "exact tests",
    {
        "recall": "recall",
        "precision": "precision",
        "precision_at_99": "precision at a recall of 0.99",
    },
)
_OF_SIMULATORS = _Kind(
    "simulations",
    "simulated rows",
    {
        "width": "width over the reference's",
        "distance": "distance of the ends",
        "shortfall": "shortfall",
    },
)
_POINT = ["problem", "method", "budget", "round"]


def _kind_of(table: pd.DataFrame) -> _Kind:
    if "simulations" in table and "tests" in table:
        raise InputError("Sets and simulators have different scores. Give their tables apart.")
    return _OF_SIMULATORS if "simulations" in table else _OF_SETS


def _by_seed(table: pd.DataFrame) -> pd.DataFrame:
    """A seed counts once, however many jobs repeat it. A set that was not found has precision 0."""
    kind = _kind_of(table)
    table = table.assign(round=1) if kind is _OF_SIMULATORS else table
    numbers = [kind.cost, "seconds", *kind.scores]
    if missing := {"problem", "proposal", "budget", "round", "seed", *numbers} - {*table}:
        raise InputError(f"This is no table from bench.run: it lacks {', '.join(sorted(missing))}.")
    table = table.reset_index(drop=True).fillna(dict.fromkeys(kind.scores, 0))
    table = table.assign(method=_methods(table))
    return table.groupby([*_POINT, "seed"], as_index=False, sort=False)[numbers].mean()


def _means_and_errors(scores: Iterable[str]) -> dict[str, tuple[str, str]]:
    """The columns, as `agg` takes them."""
    columns: dict[str, tuple[str, str]] = {}
    for name in scores:
        columns |= {name: (name, "mean"), f"{name}_error": (name, "sem")}
    return columns


def _is_last_round(table: pd.DataFrame) -> pd.Series:
    return table["round"] == table.groupby(_POINT[:3])["round"].transform("max")


def over_seeds(table: pd.DataFrame) -> pd.DataFrame:
    """Each score's mean and standard error."""
    kind = _kind_of(table)
    columns = {"seeds": ("seed", "size"), kind.cost: (kind.cost, "mean")}
    columns |= _means_and_errors(kind.scores)
    return _by_seed(table).groupby(_POINT).agg(**columns, seconds=("seconds", "mean")).reset_index()


def paired(table: pd.DataFrame, baseline: str | None = None) -> pd.DataFrame:
    """Each method's final scores less the `baseline` method's, on the seeds that both ran.

    It has the mean differences and their standard errors, by problem and budget. By default the
    baseline is the table's first method.
    """
    runs, scores = _by_seed(table), list(_kind_of(table).scores)
    runs = runs[_is_last_round(runs)]
    methods = list(runs.method.unique())
    if (baseline := baseline or methods[0]) not in methods:
        raise unknown_name("baseline", baseline, methods)
    theirs, shared = runs[runs.method == baseline], ["problem", "budget", "seed"]
    both = runs[runs.method != baseline].merge(theirs, on=shared, suffixes=("", "_baseline"))
    both[scores] -= both[[f"{name}_baseline" for name in scores]].to_numpy()
    columns = {"baseline": ("method_baseline", "first"), "seeds": ("seed", "size")}
    columns |= _means_and_errors(scores)
    return both.groupby(_POINT[:3]).agg(**columns).reset_index()


def _methods(table: pd.DataFrame) -> pd.Series:
    """Each row's proposal, and whatever else tells its build from others on the same problem."""
    parts = [key for key in _PARTS[1:] if key in table]
    varied = [key for key in parts if table.groupby("problem")[key].nunique().max() > 1]
    methods = table[[_PARTS[0], *varied]].agg(", ".join, axis=1)
    if "rounds" not in table:  # as in a table of simulators, or one from release 0.1
        return methods
    plans = table.groupby(["problem", methods, "budget"])["rounds"].transform("nunique")
    return methods.mask(plans > 1, methods + table["rounds"].map(", rounds={:g}".format))


def plot(table: pd.DataFrame) -> "Figure":
    """The scores against their cost, with bars of one standard error over the seeds.

    Give the table from `run`, or several joined by `pandas.concat`. A curve follows the rounds of
    a build; or where a method was run at several budgets, it joins their last rounds.
    """
    from matplotlib.figure import Figure

    from sbi_rui.report.style import legend, plain

    means, (cost, cost_label, scores) = over_seeds(table), _kind_of(table)
    has_one_budget = means.groupby(["problem", "method"]).budget.transform("nunique") == 1
    means = means[_is_last_round(means) | has_one_budget]
    problems, methods = list(means.problem.unique()), list(means.method.unique())
    across, down = min(len(problems), _ACROSS), -(-len(problems) // _ACROSS)
    figure = Figure((max(2.9 * across, 5.5), 6.6 * down + 0.6), layout="constrained")
    axes = figure.subplots(down * len(scores), across, squeeze=False)
    panels = axes.reshape(down, len(scores), across).transpose(0, 2, 1).reshape(-1, len(scores))
    styles = zip(methods, cycle("os^vDPX*"), cycle(["-", "--", ":", "-."]), strict=False)
    lines = {}
    for k, (method, marker, dashes) in enumerate(styles):
        style = {"marker": marker, "ls": dashes, "color": f"C{k}", "mfc": "none", "capsize": 2}
        for name, curve in means[means.method == method].groupby("problem"):
            for ax, score in zip(panels[problems.index(name)], scores, strict=True):
                lines[method] = ax.errorbar(
                    curve[cost], curve[score], curve[f"{score}_error"], **style
                )
    for k, (name, column) in enumerate(zip(problems, panels, strict=False)):
        tests = means[cost][means.problem == name]
        ticks = sorted(
            {round(tests.min()), round((tests.min() * tests.max()) ** 0.5), round(tests.max())}
        )
        for ax, label in zip(column, scores.values(), strict=True):
            ax.set(xscale="log", ylabel=label if k % across == 0 else "")
            ax.set_xticks(ticks, [f"{tick:,}" for tick in ticks])
            if cost == _OF_SETS.cost:  # its scores are shares
                ax.set_ylim(max(ax.get_ylim()[0], -0.04), min(ax.get_ylim()[1], 1.04))
            ax.minorticks_off()
        column[0].set_title(plain(name))
        column[-1].set_xlabel(cost_label)
    for ax in panels[len(problems) :].flat:
        ax.remove()
    entries = [(line, method) for method, line in lines.items()]
    legend(figure, entries, loc="outside lower center", ncols=across, frameon=False)
    return figure
