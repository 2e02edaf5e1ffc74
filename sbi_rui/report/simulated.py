"""The data beside rows that were simulated at the fit."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sbi_rui.core.arrays import Array
from sbi_rui.report.style import DARK, FILL, axes_for, figure_of, new_figure

__all__ = ["plot_simulated"]

_MOST_PANELS, _ACROSS = 8, 4
_TITLE, _SIMULATED = "The data, and rows simulated at the fit", "simulated"


def plot_simulated(data: Array, counts: Array, simulated: Array, ax: Any) -> Figure:
    """Each of a few columns gets a histogram. Many, as in a series, are drawn by their place."""
    columns = data.shape[1]
    if columns > _MOST_PANELS or (columns > 1 and isinstance(ax, Axes)):
        return _by_place(data, counts, simulated, axes_for(ax))
    if columns == 1:
        panels = [axes_for(ax)]
        panels[0].set_title(_TITLE)
    else:
        down, across = -(-columns // _ACROSS), min(columns, _ACROSS)
        figure = ax or new_figure(max(2.4 * across, 6.4), 0.6 + 2.2 * down)
        panels = [figure.add_subplot(down, across, k + 1) for k in range(columns)]
        figure.suptitle(_TITLE)
    for k, panel in enumerate(panels):
        _histograms(data[:, k], counts, simulated[:, k], panel)
        panel.set_xlabel("value" if columns == 1 else f"column {k + 1}")
    panels[0].set_ylabel("share of the rows")
    panels[0].legend(frameon=False)
    return figure_of(panels[0])


def _histograms(data: Array, counts: Array, simulated: Array, ax: Axes) -> None:
    """The outer bins also hold the rows beyond them, so that outliers show."""
    (low, high), bins = (
        np.quantile(simulated, [0.005, 0.99]),
        int(np.clip(counts.sum() ** 0.5, 6, 30)),
    )
    low, high = min(low, np.quantile(data, 0.1)), max(high, np.quantile(data, 0.9))
    if (np.r_[data, simulated] % 1 == 0).all():  # each bin then holds as many whole numbers
        width = (high - low) // bins + 1
        edges = np.arange(np.floor(low) - 0.5, high + width, width)
    else:
        edges = np.histogram_bin_edges([low, high], bins)

    def shares(values: Array, weights: Array) -> Array:
        return np.histogram(values.clip(*edges[[0, -1]]), edges, weights=weights / weights.sum())[0]

    ax.stairs(
        shares(simulated, np.ones(len(simulated))), edges, fill=True, color=FILL, label=_SIMULATED
    )
    ax.stairs(shares(data, counts), edges, color="black", label="data")


def _by_place(data: Array, counts: Array, simulated: Array, ax: Axes) -> Figure:
    places, levels = np.arange(1, data.shape[1] + 1), [0.05, 0.5, 0.95]
    low, middle, high = np.quantile(simulated, levels, axis=0)
    ax.fill_between(places, low, high, color=FILL, lw=0, label=f"{_SIMULATED}: 5% to 95%")
    ax.plot(places, middle, color=DARK, ls="--", label=f"{_SIMULATED}: median")
    seen = np.quantile(data, levels, axis=0, weights=counts, method="inverted_cdf")
    ax.plot(places, seen.T, "o", color="black", ms=3)[0].set_label("data: 5%, median and 95%")
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="place in a row", ylabel="value", title=_TITLE)
    ax.legend(frameon=False)
    return figure_of(ax)
