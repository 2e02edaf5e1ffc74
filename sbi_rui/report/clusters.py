"""A mixture of several variables: ellipses over the data, or each class's answers to the items."""

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError
from sbi_rui.report.pictures import ClustersPicture
from sbi_rui.report.style import DARK, FILL, figure_of, new_figure, plain

__all__ = ["clusters_size", "plot_clusters"]

_MOST_VARIABLES = 4
_LEAST_WEIGHT = 0.005  # a lighter component can lie anywhere, and would only hide the others
_CIRCLE = 2 * np.array([np.cos(turn := np.linspace(0, 2 * np.pi, 60)), np.sin(turn)])


def _pairs(picture: ClustersPicture) -> list[tuple[int, int]]:
    return list(itertools.combinations(range(min(len(picture.variables), _MOST_VARIABLES)), 2))


def _grid(picture: ClustersPicture) -> tuple[int, int]:
    if picture.covariances is None:
        return picture.weights.shape[1], 1
    panels = max(len(_pairs(picture)), 1)
    return -(-panels // 3), min(panels, 3)


def clusters_size(picture: ClustersPicture) -> tuple[float, float]:
    rows, columns = _grid(picture)
    if picture.covariances is None:
        return 8.4, 1.4 + 1.3 * rows + 0.08 * min(max(map(len, picture.variables)), 40)
    return (6.8, 5.2) if columns == 1 else (9.6, 0.9 + 3 * rows)


def plot_clusters(picture: ClustersPicture, ax: Any) -> Figure:
    """`ax` is a Figure, or one Axes for the first panel alone."""
    if isinstance(ax, Axes):
        panels = [ax]
    elif ax is None or isinstance(ax, Figure):
        figure = ax or new_figure(*clusters_size(picture))
        shared = picture.covariances is None
        panels = list(figure.subplots(*_grid(picture), squeeze=False, sharex=shared).flat)
    else:
        raise InputError(f"ax must be a matplotlib Axes or Figure, not {type(ax).__name__}.")
    draw = _classes if picture.covariances is None else _ellipses if _pairs(picture) else _curves
    title = draw(picture, panels)
    keys = [Line2D([], [], color=DARK, lw=2), Line2D([], [], color=FILL)]
    labels = ["fit", f"some members of the set (components of weight {_LEAST_WEIGHT:.1%} or more)"]
    keys, labels = keys[: len(picture.weights)], labels[: len(picture.weights)]
    if isinstance(ax, Axes):
        ax.legend(keys, labels, frameon=False, fontsize="small")
    else:
        figure.suptitle(title)
        figure.legend(keys, labels, loc="outside lower center", ncols=2, frameon=False)
    return figure_of(panels[0])


def _lines(ax: Axes, lines: Array, weights: Array) -> None:
    """`lines` is (θ, components, points, 2), and the first θ is the fit."""
    others = lines[1:][weights[1:] >= _LEAST_WEIGHT]
    ax.add_collection(LineCollection(list(others), colors=FILL, linewidths=0.7), autolim=False)
    ax.add_collection(LineCollection(list(lines[0]), colors=DARK, linewidths=1.8))


def _ellipses(picture: ClustersPicture, panels: list[Axes]) -> str:
    assert picture.covariances is not None
    for ax, pair in zip(panels, map(list, _pairs(picture)), strict=False):
        variances, axes = np.linalg.eigh(picture.covariances[..., pair, :][..., pair])
        centres = picture.means[..., pair]
        lines = centres[..., None] + (axes * np.sqrt(variances.clip(0))[..., None, :]) @ _CIRCLE
        ax.plot(*picture.rows[:, pair].T, ".", color="0.45", ms=2, zorder=1, rasterized=True)
        ax.margins(0.15)
        _lines(ax, lines.mT, picture.weights)
        for k, centre in enumerate(centres[0]):
            box = {"boxstyle": "circle,pad=0.15", "fc": "white", "ec": DARK}
            ax.text(
                centre[0], centre[1], str(k + 1), ha="center", va="center", color=DARK, bbox=box
            )
        ax.set(xlabel=_name(picture, pair[0]), ylabel=_name(picture, pair[1]))
    count = len(picture.variables)
    some = f" (the first {_MOST_VARIABLES} of {count} variables)" if count > _MOST_VARIABLES else ""
    return f"The data, and each component out to two sds{some}"


def _curves(picture: ClustersPicture, panels: list[Axes]) -> str:
    assert picture.covariances is not None
    x, sd = (
        np.linspace(picture.rows.min(), picture.rows.max(), 200),
        picture.covariances[..., 0] ** 0.5,
    )
    y = picture.weights[..., None] * np.exp(-(((x - picture.means) / sd) ** 2) / 2) / sd
    panels[0].hist(picture.rows[:, 0], 30, density=True, histtype="step", color="black")
    _lines(
        panels[0], np.stack(np.broadcast_arrays(x, y / (2 * np.pi) ** 0.5), axis=3), picture.weights
    )
    panels[0].set(xlabel=_name(picture, 0), ylabel="density")
    return "The data, and each component"


def _classes(picture: ClustersPicture, panels: list[Axes]) -> str:
    items = np.arange(len(picture.variables))
    lines = np.stack(np.broadcast_arrays(items, picture.means), axis=3)
    for k, ax in enumerate(panels):
        classes = slice(None) if len(panels) == 1 else slice(k, k + 1)
        _lines(ax, lines[:, classes], picture.weights[:, classes])
        ax.set(xlim=(-0.3, len(items) - 0.7), ylim=(-0.04, 1.04), yticks=[0, 0.5, 1])
        ax.set_ylabel(
            f"class {k + 1}\nweight {picture.weights[0, k]:.2f}" if len(panels) > 1 else ""
        )
    shown, names = items[:: 1 + len(items) // 41], picture.variables
    panels[-1].set_xticks(
        shown, [plain(names[j]) for j in shown], rotation=90 * (max(map(len, names)) > 3)
    )
    panels[-1].set_xlabel("item")
    return f"The chance of {'each answer' if '[' in ''.join(names) else 'a yes'} in each class"


def _name(picture: ClustersPicture, j: int) -> str:
    name = picture.variables[j]
    return f"variable {name}" if name.isdecimal() else plain(name)
