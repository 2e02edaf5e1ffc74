"""Forest plots: of one set's quantities, and of the same quantities over many samples."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError
from sbi_rui.report.answers import shown_estimate
from sbi_rui.report.findings import Answer, Findings
from sbi_rui.report.style import DARK, FILL, axes_for, figure_of, new_figure, plain

__all__ = ["forest_height", "plot_forest", "plot_samples", "samples_size"]

_SIMULTANEOUS: dict[str, Any] = {"color": FILL, "lw": 9, "solid_capstyle": "butt"}
_FOCUSED: dict[str, Any] = {"color": DARK, "lw": 2.5, "solid_capstyle": "butt"}
_ESTIMATE: dict[str, Any] = {"marker": "o", "mfc": "white", "mec": "black", "ms": 6, "ls": ""}
_ROOM = 0.35  # of a row's finite range, over which an infinite end is drawn
_LONG_TAIL = 10  # a greatest value this many times the least
_PANELS_A_ROW = 4


def forest_height(rows: int) -> float:
    """In inches."""
    return 1.1 + 0.42 * rows


def plot_forest(findings: Findings, ax: Any) -> Figure:
    """Quantities have different units, so each row has its own scale, and its numbers beside it."""
    answers = findings.answers
    ax = axes_for(new_figure(7.4, forest_height(len(answers))) if ax is None else ax)
    for row, answer in enumerate(answers):
        place = _row_scale(ax, row, answer, findings.zero_matters)
        for interval, style in ((answer.simultaneous, _SIMULTANEOUS), (answer.focused, _FOCUSED)):
            for piece in interval.pieces if interval else []:
                _bar(ax, row, place(np.array(piece)), (0, 1), style)
        ax.plot(place(np.array([answer.estimate])), [row], **_ESTIMATE)
        ax.text(
            1.04, row, _numbers(answer), va="center", fontsize=8, transform=ax.get_yaxis_transform()
        )
    if findings.zero_matters:
        ax.axvline(0.5, color="black", lw=0.8, zorder=0)
        ax.set_xticks([0.5], ["0"])
    else:
        ax.set_xticks([])
    _rows(ax, [answer.name for answer in answers])
    ax.set(xlim=(-0.02, 1.02), xlabel="each row has its own scale")
    ax.spines[["top", "right", "bottom"]].set_visible(False)
    ax.set_title(f"Estimates and {findings.level} intervals", pad=22)
    _legend(ax, findings.has_focused, True, loc="lower center", bbox_to_anchor=(0.5, 0.98))
    return figure_of(ax)


def _row_scale(ax: Axes, row: int, answer: Answer, around_zero: bool) -> Callable[[Array], Array]:
    """From values to [0, 1]. A probability gets its whole range, and a long tail a log scale."""
    ends = [(interval.lower, interval.upper) for interval in answer.intervals]
    values = np.r_[np.ravel(ends), answer.estimate]
    finite = values[np.isfinite(values)]
    logs = not around_zero and len(finite) > 0 and 0 < _LONG_TAIL * finite.min() < finite.max()
    if np.isfinite(answer.limits).all() and not around_zero:
        values, logs = np.r_[values, answer.limits], False
    bend: Any = np.log if logs else np.asarray
    low, high = _span(bend(values), around_zero)
    if not around_zero:
        ax.plot([0, 1], [row, row], color="0.75", lw=0.8, zorder=0)
        small: dict[str, Any] = {"fontsize": 6.5, "color": "0.35", "va": "top"}
        for at, end, side in (
            (0, finite.min(initial=np.inf), "left"),
            (1, finite.max(initial=-np.inf), "right"),
        ):
            end = answer.limits[at] if np.isfinite(answer.limits).all() else end
            if abs((bend(end) - low) / (high - low) - at) < 1e-9:
                ax.text(at, row + 0.2, f"{end:.3g}", ha=side, **small)
        ax.text(0.5, row + 0.2, "log scale" if logs else "", ha="center", **small)
    return lambda x: (bend(x) - low) / (high - low)


def _numbers(answer: Answer) -> str:
    estimate = shown_estimate(answer.estimate, answer.intervals[0])
    if answer.focused is None:
        return f"{estimate}  {answer.simultaneous}"
    return f"{estimate}, focused {answer.focused}\nsimultaneous {answer.simultaneous}"


def samples_size(table: pd.DataFrame) -> tuple[float, float]:
    """In inches."""
    panels = table["quantity"].nunique()
    height = math.ceil(panels / _PANELS_A_ROW) * (1.0 + 0.26 * table["sample"].nunique())
    return max(6.0, 1.5 + 2.3 * min(panels, _PANELS_A_ROW)), 0.5 + height


def plot_samples(table: pd.DataFrame, ax: Any) -> Figure:
    """A panel for each quantity of a tidy table, with a row for each sample on a common scale."""
    if ax is not None and not isinstance(ax, Figure):
        raise InputError(f"ax must be a matplotlib Figure, not {type(ax).__name__}.")
    figure, samples = ax or new_figure(*samples_size(table)), list(table["sample"].unique())
    names = list(table["quantity"].dropna().unique())
    across = min(len(names), _PANELS_A_ROW)
    axes = figure.subplots(math.ceil(len(names) / across), across, sharey=True, squeeze=False)
    for name, panel in zip(names, axes.flat, strict=False):
        rows = table[table["quantity"] == name].set_index("sample").reindex(samples)
        values = rows[["estimate", "lower", "upper", "focused_lower", "focused_upper"]].to_numpy(
            float
        )
        span = _span(values.ravel(), around_zero=False)
        for row, (estimate, *ends) in enumerate(values):
            _bar(panel, row, np.array(ends[:2]), span, _SIMULTANEOUS)
            _bar(panel, row, np.array(ends[2:]), span, _FOCUSED)
            panel.plot(estimate, row, **_ESTIMATE)
        panel.set_title(plain(name), fontsize=10)
        panel.locator_params(axis="x", nbins=4)
    for unused in axes.flat[len(names) :]:
        unused.set_axis_off()
    failed = set(table.loc[table["status"] != "done", "sample"])
    _rows(axes[0, 0], [f"{name} (no result)" if name in failed else name for name in samples])
    _legend(figure, *table[["focused_lower", "lower"]].notna().any(), loc="outside upper center")
    return figure_of(axes[0, 0])


def _span(values: Array, around_zero: bool) -> tuple[float, float]:
    """A range that holds the finite values, with room for an arrow where there are others."""
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 0.0)
    room = _ROOM * ((high - low) or abs(high) or 1.0)
    level = low == high
    low, high = low - room * (level or -np.inf in values), high + room * (level or np.inf in values)
    reach = max(-low, high)
    return (-reach, reach) if around_zero else (low, high)


def _bar(ax: Axes, row: int, ends: Array, span: tuple[float, float], style: dict[str, Any]) -> None:
    ax.plot(ends.clip(*span), [row, row], **style)
    if ends[0] == ends[1]:
        ax.plot(ends[0], row, "s", color=style["color"], ms=style["lw"] + 2)
    for end, at, marker in zip(ends, span, "<>", strict=True):
        if np.isinf(end):
            ax.plot(at, row, marker, color=style["color"], ms=style["lw"] + 5, clip_on=False)


def _rows(ax: Axes, names: list[str]) -> None:
    ax.set_yticks(range(len(names)), [plain(str(name)) for name in names])
    ax.set_ylim(len(names) - 0.5, -0.5)


def _legend(owner: Any, has_focused: bool, has_simultaneous: bool, **place: Any) -> None:
    kinds = [
        ("estimate", _ESTIMATE, True),
        ("focused (each by itself)", _FOCUSED, has_focused),
        ("simultaneous", _SIMULTANEOUS, has_simultaneous),
    ]
    handles = [Line2D([], [], label=label, **style) for label, style, is_drawn in kinds if is_drawn]
    owner.legend(handles=handles, ncols=3, frameon=False, fontsize=8, **place)
