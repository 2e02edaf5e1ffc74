"""The fit to the data, a mixture's components, and the course of the rounds."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import SymmetricalLogLocator

from sbi_rui.core.arrays import Array
from sbi_rui.core.seeds import generator
from sbi_rui.report.pictures import FitPicture, MixingPicture, RoundsPicture
from sbi_rui.report.style import DARK, FILL, axes_for, figure_of

__all__ = ["plot_fit", "plot_mixing", "plot_rounds"]

_BINS = 24
_HEADROOM = 3  # times the fit's peak. A narrow component can make the band as high as it likes.


def plot_fit(fit: FitPicture, ax: Any) -> Figure:
    band, ax = fit.band, axes_for(ax)
    x, shares = band.index.to_numpy(), fit.counts / fit.counts.sum()
    top = _HEADROOM * max(band["estimate"].max(), band["lower"].max())
    label = "range over the set" + (" (cut off at the top)" if (band["upper"] > top).any() else "")
    ax.fill_between(x, band["lower"], band["upper"].clip(upper=top), color=FILL, lw=0, label=label)
    ax.plot(x, band["estimate"], color=DARK, ls="--", label=fit.estimate_name)
    shown = (fit.values >= x[0]) & (fit.values <= x[-1])
    label = "data" if shown.all() else f"data ({shares[~shown].sum():.1%} lie beyond the axis)"
    if fit.discrete:
        ax.plot(fit.values[shown], shares[shown], "o", color="black", ms=3.5, label=label)
        if x[-1] - x[0] > 40 and x[0] < x[-1] / 10:
            _spread_small_counts(ax)
    else:
        mass, edges = np.histogram(fit.values, _bins(fit.values, x[0], x[-1]), weights=shares)
        ax.stairs(mass / np.diff(edges), edges, color="black", label=label)
    ax.set(xlabel="value", ylabel="probability" if fit.discrete else "density", ylim=(0, None))
    ax.set_title("The data, and the distributions in the set")
    ax.legend(frameon=False)
    return figure_of(ax)


def _bins(values: Array, low: float, high: float) -> Array:
    """On rounded data each bin holds equally many possible values, or it would show false peaks."""
    width, step = (high - low) / _BINS or 1.0, np.diff(values).min(initial=np.inf)
    if not width / 20 < step < np.inf:
        return low + width * np.arange(_BINS + 1)
    width = step * max(round(width / step), 1)
    return np.arange(low - step / 2, high + width, width)


def plot_mixing(mixing: MixingPicture, ax: Any) -> Figure:
    band, ax = mixing.band, axes_for(ax)
    x = band.index.to_numpy()
    ax.fill_between(x, band["lower"], band["upper"], color=FILL, lw=0, label=mixing.label)
    ax.plot(x, band["estimate"], color=DARK, ls="--", label="fit")
    if mixing.of_counts and x[-1] > 15:
        _spread_small_counts(ax)
    ax.set(xlabel="a component's mean", xlim=x[[0, -1]], ylim=(-0.02, 1.02))
    ax.set(ylabel="weight of the components up to that mean", title="Where the components lie")
    ax.legend(loc="lower right", edgecolor="none", framealpha=0.9)
    return figure_of(ax)


def _spread_small_counts(ax: Axes) -> None:
    ax.set_xscale("symlog", linthresh=1, linscale=0.3)
    ax.xaxis.set_major_locator(SymmetricalLogLocator(base=10, linthresh=1, subs=(1, 3)))
    ax.xaxis.set_major_formatter("{x:g}")


def plot_rounds(rounds: RoundsPicture, ax: Any) -> Figure:
    ax, rng = axes_for(ax), generator(0, "plot")
    labels = rounds.labels[rng.permutation(len(rounds.labels))[:4000]]
    x = labels.round + 1 + rng.uniform(-0.35, 0.35, len(labels))
    excess, inside = (
        (labels.score - rounds.boundary).clip(-1e4, 1e4),
        labels.score <= rounds.boundary,
    )
    ax.plot(x[~inside], excess[~inside], ".", color="0.65", ms=2.5, label="rejected")
    ax.plot(x[inside], excess[inside], ".", color=DARK, ms=2.5, label="members")
    history = rounds.history
    level = (history["level"] - rounds.boundary).clip(-1e4, 1e4)
    ax.plot(history["round"], level, "o-", color="black", mfc="white", label="median")
    ax.axhline(0, color="black", ls="--", lw=1)
    ax.set_yscale("symlog", linthresh=1)
    ax.yaxis.set_major_formatter("{x:g}")
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="round", ylabel="exact score − boundary", title="Where each round tested")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return figure_of(ax)
