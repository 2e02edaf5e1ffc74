"""A regression's data, with its fitted curve."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from sbi_rui.core.arrays import Array
from sbi_rui.core.seeds import generator
from sbi_rui.report.style import DARK, axes_for, figure_of, legend, plain

__all__ = ["CurvePicture", "Series", "plot_curve"]

_MOST_POINTS = 5000
_MARKERS, _LINES = "osD^vP", ["-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2))]
_COLOURS = DARK, "#b3541e", "#2e7d5b", "#7b4f9d", "#666666", "#a3851b"


class Series(NamedTuple):
    """Rows that are alike in their other covariates, and the fitted mean on a `grid`.

    Without `counts`, x and y are the corners of steps. A `band` has places and their ends.
    """

    label: str
    x: Array
    y: Array
    counts: Array | None
    grid: Array
    mean: Array
    band: Array | None = None


@dataclass(frozen=True)
class CurvePicture:
    """With `log_from`, the horizontal axis is logarithmic above that value. With `ticks`, it has
    those levels of a factor."""

    x_name: str
    y_name: str
    series: list[Series]
    title: str = "The data and the fit"
    alpha: float = 0.05
    log_from: float | None = None
    ticks: Sequence[str] = ()


def plot_curve(picture: CurvePicture, ax: Any) -> Figure:
    ax, total = axes_for(ax), sum(len(series.x) for series in picture.series)
    share, is_alone = min(_MOST_POINTS / total, 1), len(picture.series) == 1
    y = np.concatenate([np.r_[series.y, np.nanmedian(series.mean)] for series in picture.series])
    reach = y.min() - np.ptp(y) / 3 - 1e-300, y.max() + np.ptp(y) / 3 + 1e-300
    entries: list[tuple[Any, str]] = []
    for series, marker, line, colour in zip(
        picture.series, cycle(_MARKERS), cycle(_LINES), cycle(_COLOURS)
    ):
        edge = "0.35" if is_alone else colour
        if series.counts is None:
            points: Any = ax.step(series.x, series.y, where="post", color=edge, lw=0.9)[0]
        else:
            shown = generator(0, "plot").random(len(series.x)) < share
            areas = (18 if total < 300 else 6) * np.minimum(series.counts[shown], 25)
            style: Any = {"marker": marker, "facecolors": "none", "edgecolors": edge, "lw": 0.7}
            points = ax.scatter(series.x[shown], series.y[shown], areas, **style)
        if is_alone:
            entries.append((points, "data" if share == 1 else f"data (a random {share:.0%})"))
        entries.append(
            (ax.plot(series.grid, series.mean, color=colour, ls=line, lw=1.8)[0], series.label)
        )
        if series.band is not None:
            ends = series.band[:, 1:].clip(*reach).T
            ax.fill_between(series.band[:, 0], *ends, color=colour, alpha=0.18, lw=0)
    if any(series.band is not None for series in picture.series):
        label = f"pointwise {100 * (1 - picture.alpha):g}% band"
        entries.append((Patch(color=DARK if is_alone else "0.3", alpha=0.18, lw=0), label))
    if picture.log_from is not None:
        has_zero = min(series.x.min(initial=1) for series in picture.series) <= 0
        options = {"linthresh": picture.log_from, "linscale": 0.4} if has_zero else {}
        ax.set_xscale("symlog" if has_zero else "log", **options)
        if has_zero:  # a tick within the linear part would run into that of 0
            ticks = ax.get_xticks()
            ax.set_xticks(ticks[(ticks == 0) | (abs(ticks) > picture.log_from / 2)])
        ax.xaxis.set_major_formatter("{x:g}")
        ax.autoscale(axis="x")
    if picture.ticks:
        ax.set_xticks(range(len(picture.ticks)), list(map(plain, picture.ticks)))
    ax.set(xlabel=plain(picture.x_name), ylabel=plain(picture.y_name), title=picture.title)
    if (ends := np.clip(ax.get_ylim(), *reach))[0] < ends[1]:
        ax.set_ylim(*ends)  # a pole must not flatten the data
    legend(ax, entries, frameon=False, fontsize="small")
    return figure_of(ax)
