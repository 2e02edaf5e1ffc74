"""The picture of a set: a p-value curve, or a corner plot of its projections."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy import special

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError
from sbi_rui.report.findings import heading
from sbi_rui.report.pictures import PValueCurve, SetPicture
from sbi_rui.report.style import DARK, FILL, PILOT, TRUTH, axes_for, figure_of, new_figure, plain
from sbi_rui.search.pair_projections import PairProjections

__all__ = ["plot_set"]


def plot_set(picture: SetPicture, ax: Any) -> Figure:
    names, outline, title = picture.names, picture.outline, heading(picture.alpha)
    if picture.is_learned:
        title += ", as learned"
    if picture.out_of:
        title += f"\n{len(names)} of {picture.out_of} parameters"
    if outline is None:
        ax = axes_for(ax if np.ndim(ax) == 0 else ax.flat[0])
        ax.text(0.5, 0.5, "none found", ha="center", transform=ax.transAxes)
    elif isinstance(outline, PValueCurve) or len(names) == 1:
        _one_parameter(picture, outline, ax := axes_for(ax))
    elif len(names) == 2 and isinstance(ax, Axes):
        _pair(picture, outline, (0, 1), ax)
        ax.set(xlabel=plain(names[0]), ylabel=plain(names[1]))
    else:
        return _corner(picture, outline, _grid(ax, len(names)), title)
    ax.set_title(title)
    return figure_of(ax)


def _marks(picture: SetPicture) -> list[tuple[str, Array, dict[str, Any]]]:
    marks = [(picture.estimate_name, picture.estimate, PILOT), ("truth", picture.truth, TRUTH)]
    return [(label, theta, style) for label, theta, style in marks if theta is not None]


def _grid(ax: Any, size: int) -> Array:
    if ax is None or isinstance(ax, Figure):
        figure = ax or new_figure(1 + 2.1 * size, 1 + 2.1 * size)
        return figure.subplots(size, size, sharex="col", squeeze=False)
    if np.shape(ax) != (size, size):
        raise InputError(f"{size} parameters need a Figure, or a {size} × {size} array of Axes.")
    return np.asarray(ax)


def _corner(picture: SetPicture, pairs: PairProjections, grid: Array, title: str) -> Figure:
    names = [plain(name) for name in picture.names]
    for (row, column), ax in np.ndenumerate(grid):
        if column > row:
            ax.set_axis_off()
        elif column == row:
            _profile(picture, pairs, row, ax)
            ax.yaxis.tick_right()
            ax.set_ylabel("")
            ax.yaxis.set_in_layout(row == len(names) - 1)
        else:
            _pair(picture, pairs, (column, row), ax)
            ax.set_ylabel(names[row] if column == 0 else "")
            ax.tick_params(labelleft=column == 0)
            if (column, row) in picture.filled:
                _leave_out(ax)
        ax.set_xlabel(names[column] if row == len(names) - 1 else "")
        ax.locator_params(nbins=4 if len(names) <= 3 else 3)
        ax.tick_params(labelsize=9)
    handles = [
        Patch(facecolor=FILL, label="the set, projected"),
        Line2D([], [], color=DARK, label="largest p-value"),
        Line2D([], [], color="black", ls="--", lw=1, label=f"α = {picture.alpha:g}"),
        *(Line2D([], [], label=label, **style) for label, _, style in _marks(picture)),
    ]
    legend = grid[0, -1].legend(
        handles=handles, loc="upper right", frameon=False, fontsize=9, borderaxespad=0
    )
    legend.set_in_layout(False)
    figure_of(grid[0, 0]).suptitle(title)
    return figure_of(grid[0, 0])


def _leave_out(ax: Axes) -> None:
    """A filled panel adds nothing to the diagonal. Its labels serve its row and column."""
    for artist in [*ax.collections, *ax.lines]:
        artist.set_visible(False)
    ax.set_frame_on(False)
    ax.text(
        0.5,
        0.5,
        "almost any pair\nin the intervals",
        color="0.45",
        fontsize=8,
        ha="center",
        va="center",
        transform=ax.transAxes,
    )


def _pair(picture: SetPicture, pairs: PairProjections, pair: tuple[int, int], ax: Axes) -> None:
    inside = picture.boundary >= pairs.scores[pair].T
    edges = [pairs.edges[k] for k in pair]
    ax.pcolormesh(*edges, np.where(inside, 1, np.nan), cmap=ListedColormap([FILL]), rasterized=True)
    for _, theta, style in _marks(picture):
        ax.plot(*(theta[:, k] for k in pair), clip_on=False, zorder=3, **style)


def _profile(picture: SetPicture, pairs: PairProjections, k: int, ax: Axes) -> None:
    p, edges = special.ndtr(-pairs.profile(k)), pairs.edges[k]
    ax.stairs(np.where(p >= picture.alpha, p, 0), edges, fill=True, color=FILL)
    ax.stairs(p, edges, color=DARK, baseline=None)
    ax.axhline(picture.alpha, color="black", ls="--", lw=1, label=f"α = {picture.alpha:g}")
    ax.set(ylim=(0, 1.03), xlim=edges[[0, -1]], ylabel="largest p-value")


def _curve(picture: SetPicture, curve: PValueCurve, ax: Axes) -> None:
    for values, p in curve.stretches:
        ax.plot(values, p, color=DARK)
        ax.fill_between(values, p, where=(p >= picture.alpha).tolist(), color=FILL, lw=0)
    if len(curve.points[0]):
        ax.plot(*curve.points, "s", color=DARK, label="single points", clip_on=False)
    ax.axhline(picture.alpha, color="black", ls="--", lw=1, label=f"α = {picture.alpha:g}")
    ax.set(ylim=(0, 1.03), ylabel="p-value")


def _one_parameter(picture: SetPicture, outline: PairProjections | PValueCurve, ax: Axes) -> None:
    if isinstance(outline, PValueCurve):
        _curve(picture, outline, ax)
    else:
        _profile(picture, outline, 0, ax)
    for label, theta, style in _marks(picture):
        ax.plot(theta[:, 0], np.zeros(len(theta)), label=label, clip_on=False, zorder=3, **style)
    ax.set_xlabel(plain(picture.names[0]))
    ax.legend(frameon=False)
