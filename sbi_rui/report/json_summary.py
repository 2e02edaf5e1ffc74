"""A summary as JSON values. A fit's has the keys of a set's that it can fill."""

import dataclasses
import math
import platform
from importlib import metadata
from typing import Any

from sbi_rui.core.files import as_strict_json
from sbi_rui.core.version import __version__
from sbi_rui.report.findings import Answer, Findings, JointSet
from sbi_rui.search.endpoints.projection import Projection

__all__ = ["as_json", "versions"]

_LIBRARIES = ("torch", "lightning", "numpy", "scipy", "scikit-learn")


def as_json(findings: Findings) -> dict[str, Any]:
    summary = {
        "n_rows": findings.details.get("n_rows"),
        "alpha": findings.alpha,
        "guarantee": findings.guarantee,
        "quantities": {answer.name: _of_answer(answer) for answer in findings.answers},
        "cautions": findings.cautions,
        "warnings": findings.warnings,
        "test": findings.details,
    }
    if (richness := findings.richness) is not None:
        keys = "observed", "estimate", "lower"
        summary["richness"] = {key: getattr(richness, key) for key in keys}
    if findings.joint is not None:
        summary |= _of_set(findings.joint) | {"learned": findings.is_learned}
    return as_strict_json(summary | {"versions": versions()})


def _of_answer(answer: Answer) -> dict[str, Any]:
    entry: dict[str, Any] = {
        "estimate": answer.estimate,
        "simultaneous": _of_interval(answer.simultaneous),
        "focused": _of_interval(answer.focused),
    }
    entry |= dict.fromkeys(("basis", "why", "p_value", "usual"))
    if (focus := answer.focus) is not None:
        entry |= {"basis": focus.basis, "why": focus.why_widened, "p_value": focus.p_value}
        entry["usual"] = None if math.isnan(focus.usual[0]) else _of_ends(*focus.usual)
    if answer.confirmed is not None:
        entry["confirmed"] = _of_ends(*answer.confirmed)
    return entry


def _of_interval(interval: Projection | None) -> dict[str, float] | None:
    return None if interval is None else _of_ends(interval.lower, interval.upper)


def _of_ends(lower: float, upper: float) -> dict[str, float]:
    return {"lower": lower, "upper": upper}


def _of_set(joint: JointSet) -> dict[str, Any]:
    settings, window = dict(joint.settings), joint.window
    rows = zip(joint.projections.items(), joint.intervals.to_dict("records"), strict=True)
    sides = zip(window.names, window.lower, window.upper, strict=True)
    return {
        "intervals": {
            name: row | {"pieces": projection.pieces, "unsettled": projection.unsettled}
            for (name, projection), row in rows
        },
        "points": [dict(zip(window.names, point, strict=True)) for point in joint.points.tolist()],
        "volume": joint.volume._asdict(),
        "audit": dataclasses.asdict(joint.audit),
        "seed": settings.pop("seed"),
        "window": {name: [lower, upper] for name, lower, upper in sides},
        "build": settings,
        "exact_tests": joint.exact_tests,
        "is_exact_faster": joint.is_exact_faster,
    }


def versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in _LIBRARIES}
    return {"sbi_rui": __version__, "python": platform.python_version(), **libraries}
