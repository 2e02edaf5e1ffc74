"""Tukey's hanging rootogram, as Kleiber and Zeileis (2016) use it for regressions of counts."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from sbi_rui.core.arrays import Array
from sbi_rui.report.style import DARK, FILL, axes_for, figure_of, plain

__all__ = ["plot_rootogram"]


def plot_rootogram(
    name: str,
    values: Array,
    seen: Array,
    expected: Array,
    band: Array | None,
    alpha: float,
    ax: Any,
) -> Figure:
    """Each count's bar hangs from what the fit expects, and so ends at 0 where the two agree.

    A `band` has some counts, and the ends of the rows that are expected at each.
    """
    ax, top, width = axes_for(ax), np.sqrt(expected), 0.8 * (values[1] - values[0])
    ax.bar(values, np.sqrt(seen), width, top - np.sqrt(seen), color=FILL, label="rows seen")
    ax.plot(values, top, "o-", color=DARK, ms=4, label="rows that the fit expects")
    if band is not None:
        label = f"pointwise {100 * (1 - alpha):g}% band"
        ax.fill_between(
            band[:, 0], *np.sqrt(band[:, 1:].T), color=DARK, alpha=0.25, lw=0, label=label
        )
    ax.axhline(0, color="black", lw=0.8)
    ax.use_sticky_edges = False
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    title = "A bar that ends at 0 is fitted well"
    ax.set(xlabel=plain(name), ylabel="square root of the number of rows", title=title)
    ax.legend(frameon=False)
    return figure_of(ax)
