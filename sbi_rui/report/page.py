"""The report of a fit or of a set: one self-contained page."""

import base64
import io
import json
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from sbi_rui.core.files import replacing
from sbi_rui.report.clusters import clusters_size, plot_clusters
from sbi_rui.report.corner import plot_set
from sbi_rui.report.findings import Findings
from sbi_rui.report.forest import forest_height, plot_forest
from sbi_rui.report.html import as_html
from sbi_rui.report.json_summary import as_json, versions
from sbi_rui.report.pictures import FitPicture, MixingPicture, SetPictures
from sbi_rui.report.plots import plot_fit, plot_mixing, plot_rounds

__all__ = ["as_png", "write_fit_page", "write_set_page"]

Path = str | os.PathLike[str]

_WIDE, _OVERVIEW, _FIT = (7.4, 4.0), (9.6, 4.0), (7.4, 4.8)  # inches
_MOST_ROWS = 40  # of the forest plot. The table above it has all.
_FIRST = {  # the picture that stands for a set, by whether its labels can swap
    True: ("The fit and its components", "The fit", "The parameters"),
    False: ("The parameters",),
}


def write_fit_page(
    findings: Findings,
    drawings: Mapping[str, Callable[..., Figure]],
    local_fits: pd.DataFrame,
    path: Path,
) -> None:
    pictures = {title: as_png(draw, _FIT) for title, draw in drawings.items()}
    table = local_fits.T.map("{:.5g}".format).rename(columns=lambda k: f"fit {k + 1}")
    shown = table.reset_index(names="") if len(local_fits) > 1 else None
    _write(findings, path, pictures, {}, local_fits=shown)


def write_set_page(
    findings: Findings, pictures: SetPictures, path: Path, configuration: str | None
) -> bytes:
    """Returns the picture that says the most, as a PNG."""
    assert findings.joint is not None
    of_answers = _of_answers(findings, pictures)
    size = _set_size(findings.joint.window.dim)
    of_the_set = {"The parameters": as_png(partial(plot_set, pictures.parameters), size)}
    if pictures.rounds is not None:
        of_the_set["The rounds"] = as_png(partial(plot_rounds, pictures.rounds), _WIDE)
    summary = as_json(findings)
    settings = {key: summary[key] for key in ("test", "window", "build", "seed")}
    configuration = configuration or json.dumps(settings, indent=2, ensure_ascii=False)
    _write(findings, path, of_answers, of_the_set, configuration=configuration, local_fits=None)
    drawn = of_answers | of_the_set
    return next(drawn[title] for title in _FIRST[findings.labels_can_swap] if title in drawn)


def _of_answers(findings: Findings, pictures: SetPictures) -> dict[str, bytes]:
    drawn = {}
    if pictures.fit is not None and pictures.mixing is not None:
        draw = partial(_overview, pictures.fit, pictures.mixing)
        drawn["The fit and its components"] = as_png(draw, _OVERVIEW)
    if (clusters := pictures.clusters) is not None:
        draw = partial(plot_clusters, clusters)
        drawn["The fit and its components"] = as_png(draw, clusters_size(clusters))
    answers = findings.answers[:_MOST_ROWS]
    is_whole = len(answers) == len(findings.answers)
    drawn["The quantities" if is_whole else f"The first {_MOST_ROWS} quantities"] = as_png(
        partial(plot_forest, replace(findings, answers=answers)),
        (_WIDE[0], forest_height(len(answers))),
    )
    if pictures.fit is not None and pictures.mixing is None:
        drawn["The fit"] = as_png(partial(plot_fit, pictures.fit), _WIDE)
    return drawn


def _write(
    findings: Findings,
    path: Path,
    of_answers: dict[str, bytes],
    of_the_set: dict[str, bytes],
    **more: Any,
) -> None:
    pictures = {"of_answers": _encoded(of_answers), "of_the_set": _encoded(of_the_set)}
    page = as_html(findings, "page.html", versions=versions(), **pictures, **more)
    with replacing(path) as file:
        file.write(page.encode(errors="replace"))


def _overview(fit: FitPicture, mixing: MixingPicture, ax: Figure) -> Figure:
    left, right = ax.subplots(1, 2)
    plot_fit(fit, left)
    return plot_mixing(mixing, right)


def _encoded(pictures: dict[str, bytes]) -> dict[str, str]:
    return {title: base64.b64encode(png).decode() for title, png in pictures.items()}


def _set_size(dim: int) -> tuple[float, float]:
    """The inches for the default picture of a set with so many free parameters."""
    side = 7.4 if dim <= 3 else 9.5
    return side, side if dim > 1 else 4.5


def as_png(draw: Callable[..., Figure], size: tuple[float, float]) -> bytes:
    """Draw on a figure of its own, which needs no screen and leaves pyplot alone."""
    figure, buffer = Figure(size, layout="constrained"), io.BytesIO()
    draw(ax=figure)
    figure.savefig(buffer, format="png", dpi=120)
    return buffer.getvalue()
