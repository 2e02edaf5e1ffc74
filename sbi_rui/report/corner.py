"""The picture of a set: a p-value curve, or a corner plot of its projections."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy import special

from sbi_rui.arrays import Array
from sbi_rui.errors import InputError
from sbi_rui.report.style import DARK, FILL, PILOT, TRUTH, axes_for, figure_of, new_figure, plain
from sbi_rui.report.summary import heading
from sbi_rui.search.shadows import Shadows
from sbi_rui.sets.confidence_set import ConfidenceSet

__all__ = ["plot_set"]

_MOST = 5  # parameters drawn unless they are chosen

Marks = list[tuple[str, Array, dict[str, Any]]]


def plot_set(
    region: ConfidenceSet, parameters: Sequence[str] | None, truth: Any, ax: Any
) -> Figure:
    space, (columns, left_out) = region.space, _choose(region, parameters)
    marks: Marks = (
        [] if region.test.estimate is None else [("pilot", region.test.estimate[None], PILOT)]
    )
    if truth is not None:
        marks.append(("truth", space.batch(truth)[0], TRUTH))
    title = heading(region) + (f"\n{len(columns)} of {len(space.names)} parameters" * left_out)
    if not len(region._explored.geometry.members):
        ax = axes_for(ax if np.ndim(ax) == 0 else ax.flat[0])
        ax.text(0.5, 0.5, "none found", ha="center", transform=ax.transAxes)
    elif len(columns) == 1:
        _curve(region, columns[0], marks, ax := axes_for(ax))
        ax.legend(frameon=False)
    elif len(columns) == 2 and isinstance(ax, Axes):
        _shadow(region, region._explored.geometry.shadows(columns), (0, 1), columns, marks, ax)
        ax.set(xlabel=plain(space.names[columns[0]]), ylabel=plain(space.names[columns[1]]))
    else:
        return _corner(region, columns, marks, _grid(ax, len(columns)), title)
    ax.set_title(title)
    return figure_of(ax)


def _choose(region: ConfidenceSet, parameters: Sequence[str] | None) -> tuple[list[int], bool]:
    space = region.space
    if parameters is not None:
        names = [parameters] if isinstance(parameters, str) else list(parameters)
        if not names or len(set(names)) < len(names):
            raise InputError("parameters must list one or more names, each once.")
        return [space.index(name) for name in names], False
    cell = space.cells[0]
    implied = {block.stop - 1 for block in cell.simplices}  # by the other weights
    free = [
        j for j in range(len(space.names)) if j not in implied and space.upper[j] > space.lower[j]
    ]
    return sorted(sorted(free, key=lambda j: cell.is_weight[j])[:_MOST]) or [0], len(free) > _MOST


def _grid(ax: Any, size: int) -> Array:
    if ax is None or isinstance(ax, Figure):
        figure = ax or new_figure(1 + 2.1 * size, 1 + 2.1 * size)
        return figure.subplots(size, size, sharex="col", squeeze=False)
    if np.shape(ax) != (size, size):
        raise InputError(f"{size} parameters need a Figure, or a {size} × {size} array of Axes.")
    return np.asarray(ax)


def _corner(
    region: ConfidenceSet, columns: list[int], marks: Marks, grid: Array, title: str
) -> Figure:
    shadows = region._explored.geometry.shadows(columns)
    names = [plain(region.space.names[j]) for j in columns]
    for (row, column), ax in np.ndenumerate(grid):
        if column > row:
            ax.set_axis_off()
        elif column == row:
            _profile(region, shadows, row, ax)
            ax.yaxis.tick_right()
            ax.set_ylabel("")
            ax.yaxis.set_in_layout(row == len(columns) - 1)
        else:
            _shadow(region, shadows, (column, row), columns, marks, ax)
            ax.set_ylabel(names[row] if column == 0 else "")
            ax.tick_params(labelleft=column == 0)
        ax.set_xlabel(names[column] if row == len(columns) - 1 else "")
        ax.locator_params(nbins=4 if len(columns) <= 3 else 3)
        ax.tick_params(labelsize=9)
    handles = [
        Patch(facecolor=FILL, label="the set, projected"),
        Line2D([], [], color=DARK, label="largest p-value"),
        Line2D([], [], color="black", ls="--", lw=1, label=f"α = {region.alpha:g}"),
        *(Line2D([], [], label=label, **style) for label, _, style in marks),
    ]
    legend = grid[0, -1].legend(
        handles=handles, loc="upper right", frameon=False, fontsize=9, borderaxespad=0
    )
    legend.set_in_layout(False)
    figure_of(grid[0, 0]).suptitle(title)
    return figure_of(grid[0, 0])


def _shadow(
    region: ConfidenceSet,
    shadows: Shadows,
    pair: tuple[int, int],
    columns: list[int],
    marks: Marks,
    ax: Axes,
) -> None:
    inside = region.test.boundary(region.alpha) >= shadows.scores[pair].T
    edges = [shadows.edges[k] for k in pair]
    ax.pcolormesh(*edges, np.where(inside, 1, np.nan), cmap=ListedColormap([FILL]), rasterized=True)
    for _, theta, style in marks:
        ax.plot(*(theta[:, columns[k]] for k in pair), clip_on=False, zorder=3, **style)


def _profile(region: ConfidenceSet, shadows: Shadows, k: int, ax: Axes) -> None:
    p, edges = special.ndtr(-shadows.profile(k)), shadows.edges[k]
    ax.stairs(np.where(p >= region.alpha, p, 0), edges, fill=True, color=FILL)
    ax.stairs(p, edges, color=DARK, baseline=None)
    ax.axhline(region.alpha, color="black", ls="--", lw=1, label=f"α = {region.alpha:g}")
    ax.set(ylim=(0, 1.03), xlim=edges[[0, -1]], ylabel="largest p-value")


def _curve(region: ConfidenceSet, column: int, marks: Marks, ax: Axes) -> None:
    space = region._explored.geometry.window
    if len(space.names) > 1 and (space.dim > 1 or space.cells[0].simplices):
        _profile(region, region._explored.geometry.shadows([column]), 0, ax)
    else:
        found = region.project(space.names[column])
        pad = 0.3 * (found.upper - found.lower) or np.inf
        for cell in space.solids:
            theta = np.linspace(cell.lower, cell.upper, 2)
            theta[:, column] = theta[:, column].clip(found.lower - pad, found.upper + pad)
            first, last = cell.clip(theta)
            theta = np.linspace(first, last, 400)
            p = special.ndtr(-region.test.score(theta))
            ax.plot(theta[:, column], p, color=DARK)
            ax.fill_between(theta[:, column], p, where=p >= region.alpha, color=FILL, lw=0)
        if len(space.points):
            p = special.ndtr(-region.test.score(space.points))
            ax.plot(
                space.points[:, column], p, "s", color=DARK, label="single points", clip_on=False
            )
        ax.axhline(region.alpha, color="black", ls="--", lw=1, label=f"α = {region.alpha:g}")
        ax.set(ylim=(0, 1.03), ylabel="p-value")
    for label, theta, style in marks:
        ax.plot(
            theta[:, column], np.zeros(len(theta)), label=label, clip_on=False, zorder=3, **style
        )
    ax.set_xlabel(plain(space.names[column]))
