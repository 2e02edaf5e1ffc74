"""A build's state as plain values and arrays."""

import dataclasses
import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from sbi_rui.builder.calibration import Calibration
from sbi_rui.builder.checks import Checks
from sbi_rui.builder.labels import Labels
from sbi_rui.builder.learned import LearnedScore
from sbi_rui.builder.rounds import Build
from sbi_rui.builder.settings import Settings
from sbi_rui.core.arrays import Array
from sbi_rui.core.threads import one_thread
from sbi_rui.proposals import PROPOSALS
from sbi_rui.protocol import InvertibleTest
from sbi_rui.search.exact import Exact
from sbi_rui.surrogates import GP, MLP, SURROGATES
from sbi_rui.surrogates.gp import FittedProcess
from sbi_rui.surrogates.mlp import FittedNetwork

__all__ = ["CHECKS", "agrees", "describe_settings", "pack", "spec_of", "under", "unpack"]

CHECKS = 24  # saved θ at which a test is run again, to see that it is the same one


def spec_of(part: Any, registry: Mapping[str, Callable[..., Any]]) -> dict[str, Any]:
    """A built-in part's name and arguments. Anything else gets only a description."""
    for name, kind in registry.items():
        if type(part) is kind:
            given = [field.name for field in dataclasses.fields(part) if field.init]
            return {"name": name, "options": {key: getattr(part, key) for key in given}}
    shown = repr(part)
    if " object at 0x" in shown:
        inner = getattr(part, "distribution", getattr(part, "estimator", part))
        inner = {k: v for k, v in getattr(inner, "__dict__", {}).items() if _is_setting(k, v)}
        shown = f"{shown} {inner}"
    return {"custom": re.sub(r" (object )?at 0x[0-9a-fA-F]+", "", shown)}


def _is_setting(name: str, value: Any) -> bool:
    return not name.startswith("_") and isinstance(value, float | str | tuple | dict | np.ndarray)


def describe_settings(settings: Settings) -> dict[str, Any]:
    return {field.name: getattr(settings, field.name) for field in dataclasses.fields(settings)} | {
        "plan": list(settings.plan),
        "proposal": spec_of(settings.proposal, PROPOSALS),
        "surrogate": spec_of(settings.surrogate, SURROGATES),
    }


def pack(build: Build) -> tuple[dict[str, Any], dict[str, Array]]:
    arrays = {f"labels/{name}": array for name, array in build.labels.arrays().items()}
    arrays |= {
        "calibration/levels": build.calibration.levels,
        "calibration/cuts": build.calibration.cuts,
    }
    arrays |= {f"proposal/{name}": array for name, array in build.proposal_state.items()}
    if build.checks is not None:
        arrays |= {f"checks/{name}": array for name, array in build.checks.arrays().items()}
    manifest = {"settings": describe_settings(build.settings), "history": list(build.history)}
    if (learned := build.learned) and isinstance(learned.fitted, FittedNetwork | FittedProcess):
        prefix = _prefix(build.settings.surrogate)
        arrays |= {f"{prefix}{name}": array for name, array in learned.fitted.arrays().items()}
        arrays |= {"features/centre": learned.centre, "features/whiten": learned.whiten}
        arrays["features/depth"] = np.array(learned.depth)
        arrays |= {f"interpolation/{name}": array for name, array in learned.interpolation.items()}
    return manifest, arrays


def under(prefix: str, arrays: Mapping[str, Array]) -> dict[str, Array]:
    return {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}


def _prefix(surrogate: Any) -> str:
    return "process/" if isinstance(surrogate, GP) else "network/"


def unpack(start: Build, manifest: Mapping[str, Any], arrays: Mapping[str, Array]) -> Build:
    """Put saved state into a build that has its test and settings. A network or a Gaussian process
    is stored. Other surrogates are fitted again, which is deterministic."""
    group = partial(under, arrays=arrays)
    settings, history = start.settings, tuple(manifest["history"])
    build = dataclasses.replace(start, labels=Labels(**group("labels/")), history=history)
    build = dataclasses.replace(
        build,
        checks=Checks(**group("checks/")) if group("checks/") else None,
        proposal_state=group("proposal/"),
    )
    is_numbers = all(isinstance(value, int | float) for row in history for value in row.values())
    if not is_numbers or len(history) <= build.labels.round.max(initial=-1):
        raise ValueError("its history does not match its labels")
    if not history:
        return build
    stored = group(_prefix(settings.surrogate))
    if not (stored and isinstance(settings.surrogate, MLP | GP)):
        with one_thread():
            return build.refitted(final=len(history) == len(settings.plan))
    axes, fitted = group("features/"), settings.surrogate.restore(stored)
    scales = axes["centre"], axes["whiten"], float(axes["depth"])
    learned = LearnedScore(start.test, settings, *scales, fitted, group("interpolation/"))
    return dataclasses.replace(
        build, learned=learned, calibration=Calibration(**group("calibration/"))
    )


def agrees(test: InvertibleTest, arrays: Mapping[str, Array], tests: int = CHECKS) -> bool:
    """Whether the test gives the saved scores again, at a few of the saved θ."""
    theta, score = arrays["labels/theta"], arrays["labels/score"]
    if theta.shape[1] != len(test.space.names):
        return False
    if not len(theta) or not tests:
        return True
    some = np.linspace(0, len(theta) - 1, tests).astype(int)
    return np.allclose(Exact(test)(theta[some]), score[some], rtol=1e-6, atol=1e-6)
