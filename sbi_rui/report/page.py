"""The report: one self-contained page."""

import base64
import io
import json
import os
from collections.abc import Callable
from functools import partial
from typing import Any

from matplotlib.figure import Figure

from sbi_rui.core.files import replacing
from sbi_rui.report.corner import plot_set
from sbi_rui.report.findings import Findings
from sbi_rui.report.html import render
from sbi_rui.report.plots import plot_fit, plot_rounds
from sbi_rui.report.summary import as_json

__all__ = ["as_png", "set_size", "write_page"]

_WIDE = 7.4, 4.0  # inches


def write_page(found: Findings, path: str | os.PathLike[str], configuration: str | None) -> None:
    drawings: list[tuple[str, Callable[..., Figure], Any, tuple[float, float]]] = [
        ("The set", plot_set, found.set_picture, set_size(found.window.dim)),
        ("The fit", plot_fit, found.fit_picture, _WIDE),
        ("The rounds", plot_rounds, found.rounds_picture, _WIDE),
    ]
    pictures = {
        title: base64.b64encode(as_png(partial(draw, picture), size)).decode()
        for title, draw, picture, size in drawings
        if picture is not None
    }
    summary = as_json(found)
    settings = {key: summary[key] for key in ("test", "window", "build", "seed")}
    page = render(
        "report.html",
        found,
        pictures=pictures,
        configuration=configuration or json.dumps(settings, indent=2, ensure_ascii=False),
        versions=summary["versions"],
    )
    with replacing(path) as file:
        file.write(page.encode(errors="replace"))


def set_size(dim: int) -> tuple[float, float]:
    """The inches for the default picture of a set with so many free parameters."""
    side = 7.4 if dim <= 3 else 9.5
    return side, side if dim > 1 else 4.5


def as_png(draw: Callable[..., Figure], size: tuple[float, float]) -> bytes:
    """Draw on a figure of its own, which needs no screen and leaves pyplot alone."""
    figure, buffer = Figure(size, layout="constrained"), io.BytesIO()
    draw(ax=figure)
    figure.savefig(buffer, format="png", dpi=120)
    return buffer.getvalue()
