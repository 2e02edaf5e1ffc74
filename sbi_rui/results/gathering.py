"""Gathering what is known of a set into the record that reports are drawn from."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from sbi_rui.core.errors import InputError
from sbi_rui.report.findings import Findings, JointSet
from sbi_rui.report.pictures import FitPicture, PValueCurve, RoundsPicture, SetPicture, SetPictures
from sbi_rui.results.answering import Answering
from sbi_rui.results.clusters import clusters_picture
from sbi_rui.results.exploration import Exploration
from sbi_rui.results.mixing import has_mixing, mixing_picture
from sbi_rui.results.quantities import band_of, fit_of
from sbi_rui.search.pair_projections import PairProjections
from sbi_rui.spaces import Space
from sbi_rui.splitting.base import ModelTest
from sbi_rui.storage.state import describe_settings

__all__ = ["findings_of", "fit_picture", "illustrated", "rounds_picture", "set_picture"]

_MOST_DRAWN = 5  # parameters, unless they are chosen
_WHOLLY = 0.96  # of a panel's cells. A few are left untried, and a few holes tell a reader little.
_CURVE_POINTS = 400
_CURVE_MARGIN = 0.3  # of the interval's width, on each side


def findings_of(explored: Exploration, answering: Answering) -> Findings:
    findings, warnings, build = answering.findings, explored.warnings(), explored.build
    joint = JointSet(
        window=explored.geometry.window,
        intervals=explored.intervals(),
        projections=dict(zip(explored.space.names, explored.projections(), strict=True)),
        points=explored.points,
        volume=explored.volume,
        audit=explored.audit(),
        settings=describe_settings(build.settings),
        rounds=len(build.history),
        is_exact_faster=build.is_exact_faster,
        exact_tests=_exact_tests(explored),  # last, since the others may run some
    )
    return replace(findings, warnings=warnings, joint=joint)


def _exact_tests(explored: Exploration) -> dict[str, int]:
    spent = dict.fromkeys(("intervals", "quantities", "volume", "pictures"), 0) | explored.spent
    spent = {"training": len(explored.build.labels)} | spent | {"audit": explored.audit().tests}
    return spent | {"total": sum(spent.values())}


def illustrated(explored: Exploration, answering: Answering) -> tuple[Findings, SetPictures]:
    """The findings count the exact tests that the pictures took."""
    findings_of(explored, answering)  # whose searches find the members that pictures start from
    pictures = SetPictures(
        parameters=set_picture(explored),
        fit=None if explored.test.description.fit is None else fit_picture(explored),
        mixing=mixing_picture(explored) if has_mixing(explored.test) else None,
        clusters=clusters_picture(explored),
        rounds=rounds_picture(explored) if explored.build.history else None,
    )
    return findings_of(explored, answering), pictures


def set_picture(
    explored: Exploration, parameters: Sequence[str] | None = None, truth: Any = None
) -> SetPicture:
    space, estimate = explored.space, explored.test.estimate
    columns, left_out = _choose(space, parameters)
    truth = None if truth is None else space.batch(truth)[0][:, columns]
    with explored.showing("pictures"):
        outline = _outline(explored, columns)
    return SetPicture(
        alpha=explored.build.settings.alpha,
        is_learned=explored.build.is_capped,
        boundary=explored.build.boundary,
        names=[space.names[j] for j in columns],
        out_of=len(space.names) if left_out else None,
        outline=outline,
        estimate=None if estimate is None else estimate[None, columns],
        estimate_name=explored.test.description.estimate_name,
        truth=truth,
        filled=_filled(explored, columns, outline)
        if isinstance(outline, PairProjections)
        else frozenset(),
    )


def _filled(
    explored: Exploration, columns: list[int], pairs: PairProjections
) -> frozenset[tuple[int, int]]:
    """The pairs whose projection fills the rectangle of their two intervals, or for two weights,
    the part of it that their sum allows."""
    is_weight, filled = explored.space.cells[0].is_weight, set()
    for (i, j), scores in pairs.scores.items():
        held = scores <= explored.build.boundary
        allowed = np.outer(held.any(axis=1), held.any(axis=0))
        if is_weight[[columns[i], columns[j]]].all():
            allowed &= pairs.edges[i][1:, None] + pairs.edges[j][1:] <= 1
        if allowed.sum() > len(held) and held[allowed].mean() >= _WHOLLY:
            filled.add((i, j))
    return frozenset(filled)


def fit_picture(explored: Exploration) -> FitPicture:
    """Its line is the fit to all the rows, where the test has one."""
    test, fit = explored.test, fit_of(explored.test)
    band = band_of(explored, None, rough=True)
    if isinstance(test, ModelTest):
        band["estimate"] = fit.density(test.fits[:1], band.index.to_numpy(copy=True))[0]
    return FitPicture(
        fit.values,
        fit.counts,
        fit.discrete,
        band,
        "fit" if isinstance(test, ModelTest) else test.description.estimate_name,
    )


def rounds_picture(explored: Exploration) -> RoundsPicture:
    return RoundsPicture(explored.build.labels, explored.build.boundary, explored.history())


def _choose(space: Space, parameters: Sequence[str] | None) -> tuple[list[int], bool]:
    """The columns to draw, and whether any free ones were left out unasked."""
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
    weights_last = sorted(free, key=lambda j: cell.is_weight[j])
    return sorted(weights_last[:_MOST_DRAWN]) or [0], len(free) > _MOST_DRAWN


def _outline(explored: Exploration, columns: list[int]) -> PairProjections | PValueCurve | None:
    space = explored.geometry.window
    if not explored.projections()[0].pieces:
        return None
    others_vary = len(space.names) > 1 and (space.dim > 1 or space.cells[0].simplices)
    if len(columns) > 1 or others_vary:
        return explored.geometry.pairs(columns)
    column, stretches = columns[0], []
    interval = explored.projections()[column]
    margin = _CURVE_MARGIN * (interval.upper - interval.lower) or np.inf
    for cell in space.continuous_cells:
        ends = np.array([cell.lower, cell.upper])
        ends[:, column] = ends[:, column].clip(interval.lower - margin, interval.upper + margin)
        first, last = cell.clip(ends)
        theta = np.linspace(first, last, _CURVE_POINTS)
        stretches.append((theta[:, column], special.ndtr(-explored.judge.scores(theta))))
    at_points = special.ndtr(-explored.judge.scores(space.points))
    return PValueCurve(stretches, (space.points[:, column], at_points))
