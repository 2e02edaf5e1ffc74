"""Panels of curves that can be told apart in grey."""

import math
from typing import TYPE_CHECKING, Any

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["Panels"]

_COLOURS = ["#000000", "#0072B2", "#D55E00", "#009E73", "#882255", "#B8860B", "#555555"]
_MARKERS = "os^Dv<>PX*"
_DASHES = ["-", "--", "-.", ":"]


class Panels:
    """A grid of `axes` with one legend. A label keeps its marker, dashes and colour throughout."""

    def __init__(self, rows: int, columns: int, width: float = 3.3) -> None:
        from matplotlib.figure import Figure

        self._figure = Figure(figsize=(width * columns, 2.6 * rows + 0.5), layout="constrained")
        self.axes = self._figure.subplots(rows, columns, squeeze=False)
        self._labels: list[str] = []

    def style(self, label: str) -> dict[str, Any]:
        if label not in self._labels:
            self._labels.append(label)
        k = self._labels.index(label)
        return {
            "label": label,
            "color": _COLOURS[k % len(_COLOURS)],
            "marker": _MARKERS[k % len(_MARKERS)],
            "linestyle": _DASHES[k % len(_DASHES)],
            "markerfacecolor": "none",
        }

    def curves(
        self,
        axes: Any,
        table: pd.DataFrame,
        x: str,
        y: str,
        *,
        by: str = "method",
        level: float | None = None,
        **properties: Any,
    ) -> None:
        """A curve for each value of `by`, and a grey line at `level`. ∞ is marked at the top."""
        for label, own in table.dropna(subset=y).groupby(by, sort=False):
            axes.plot(own[x], own[y], linewidth=1.2, markersize=5, **self.style(label))
            for at in own[x][own[y] == math.inf]:
                where = {"transform": axes.get_xaxis_transform(), "ha": "center", "va": "top"}
                axes.text(at, 1, "∞", color=self.style(label)["color"], size="x-large", **where)
        if level is not None:
            axes.axhline(level, color="0.75", linewidth=2.5, zorder=0)
        scale = {"xscale": "log"} if x == "n" else {}
        axes.set(**{"xlabel": x, "ylabel": y.replace("_", " ")} | scale | properties)

    def finished(self) -> "Figure":
        handles = {}
        for axes in self.axes.flat:
            axes.title.set_fontsize("medium")
            handles |= dict(zip(*axes.get_legend_handles_labels()[::-1], strict=True))
        columns = min(
            len(handles), int(self._figure.get_figwidth() / (0.6 + 0.07 * max(map(len, handles))))
        )
        self._figure.legend(
            handles.values(), handles, loc="outside lower center", ncols=columns, frameon=False
        )
        return self._figure
