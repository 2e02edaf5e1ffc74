"""What the plots share. Marks differ in shape and lightness, never in hue alone."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sbi_rui.core.errors import InputError

__all__ = [
    "DARK",
    "FILL",
    "PILOT",
    "TRUTH",
    "axes_for",
    "figure_of",
    "legend",
    "new_figure",
    "plain",
]

FILL, DARK = "#a9c4de", "#1f3f66"
PILOT: dict[str, Any] = {"marker": "X", "mfc": "black", "mec": "white", "ms": 9, "ls": ""}
TRUTH: dict[str, Any] = {"marker": "o", "mfc": "white", "mec": "black", "ms": 7, "ls": ""}


def new_figure(width: float, height: float) -> Figure:
    import matplotlib.pyplot as plt

    return plt.figure(figsize=(width, height), layout="constrained")


def axes_for(ax: Any) -> Axes:
    """The given Axes, or a new one on the given or a new Figure."""
    if isinstance(ax, Axes):
        return ax
    if ax is not None and not isinstance(ax, Figure):
        raise InputError(f"ax must be a matplotlib Axes or Figure, not {type(ax).__name__}.")
    return (ax or new_figure(6.4, 4)).subplots()


def figure_of(ax: Axes) -> Figure:
    figure: Any = ax.figure
    return figure.figure  # the root, if `ax` is on a subfigure


def plain(name: str) -> str:
    """A label that matplotlib will not read as mathematics."""
    return name.replace("$", r"\$")


def legend(owner: Any, entries: Sequence[tuple[Any, str]], **style: Any) -> None:
    """Of each handle with its label. matplotlib would leave out one that begins with _."""
    drawn = owner.legend([handle for handle, _ in entries], ["."] * len(entries), **style)
    for text, (_, label) in zip(drawn.get_texts(), entries, strict=True):
        text.set_text(plain(label))
