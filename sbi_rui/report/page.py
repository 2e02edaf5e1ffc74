"""The report: one self-contained page. All text is escaped."""

import base64
import io
import json
import os
from collections.abc import Callable
from typing import Any

from jinja2 import Environment, PackageLoader

from sbi_rui.report.summary import facts, heading, interval_table
from sbi_rui.sets.confidence_set import ConfidenceSet
from sbi_rui.storage.archive import replacing

__all__ = ["as_table", "set_picture", "write_report"]


def as_table(region: ConfidenceSet) -> str:
    return _render("summary.html", region)


def write_report(
    region: ConfidenceSet, path: str | os.PathLike[str], configuration: str | None
) -> None:
    pictures = {"The set": set_picture(region)}
    if region.test.fit is not None:
        pictures["The fit"] = _as_png(region.plot_fit, 7.4, 4)
    if len(region.history):
        pictures["The rounds"] = _as_png(region.plot_rounds, 7.4, 4)
    summary = region.summary()
    settings = {key: summary[key] for key in ("test", "window", "build", "seed")}
    page = _render(
        "report.html",
        region,
        pictures={title: base64.b64encode(png).decode() for title, png in pictures.items()},
        configuration=configuration or json.dumps(settings, indent=2, ensure_ascii=False),
        versions=summary["versions"],
    )
    with replacing(path) as file:
        file.write(page.encode(errors="replace"))


def set_picture(region: ConfidenceSet) -> bytes:
    """The default plot, as PNG."""
    side = 7.4 if region.space.dim <= 3 else 9.5
    return _as_png(region.plot, side, side if region.space.dim > 1 else 4.5)


def _as_png(draw: Callable[..., Any], width: float, height: float) -> bytes:
    """Draw on a figure of its own, which needs no screen and leaves pyplot alone."""
    from matplotlib.figure import Figure

    figure, buffer = Figure((width, height), layout="constrained"), io.BytesIO()
    draw(ax=figure)
    figure.savefig(buffer, format="png", dpi=120)
    return buffer.getvalue()


def _render(template: str, region: ConfidenceSet, **more: Any) -> str:
    pages = Environment(
        loader=PackageLoader("sbi_rui.report", ""), autoescape=True, trim_blocks=True
    )
    return pages.get_template(template).render(
        region=region,
        heading=heading(region),
        table=interval_table(region),
        facts=facts(region),
        **more,
    )
