"""Running a build, from its start, from a checkpoint, or on from its end."""

import os
from dataclasses import replace

import numpy as np

from sbi_rui.builder.audit import held_out_diagnostics
from sbi_rui.builder.capped import checked
from sbi_rui.builder.evidence import sampling_budget_of
from sbi_rui.builder.labels import Labels
from sbi_rui.builder.rounds import Build, run_rounds
from sbi_rui.builder.settings import Settings, plan_rounds
from sbi_rui.core.arrays import whole, workers
from sbi_rui.core.errors import warn
from sbi_rui.protocol import InvertibleTest
from sbi_rui.storage.checkpoint import Checkpoint

__all__ = ["built", "refined"]

_SAMPLINGS = 1.5  # allowances that the audit, intervals, volume and pictures take, very roughly
_LEAST_UNDER_A_CAP = 20
_REFINING_ROUNDS = 4  # half a build's, since the set has been found already


def built(
    test: InvertibleTest,
    settings: Settings,
    n_jobs: int,
    progress: bool,
    checkpoint: str | os.PathLike[str] | None,
) -> Build:
    build = Build.unstarted(test, settings)
    file = None if checkpoint is None else Checkpoint(checkpoint)
    build, write = (build, None) if file is None else (file.resume(build), file.write)
    expected = (
        0 if build.is_capped else settings.budget + int(_SAMPLINGS * sampling_budget_of(build))
    )
    build = run_rounds(build, workers(n_jobs), progress, int(float(f"{expected:.2g}")), write)
    if build.is_capped and build.checks is None:
        build = checked(build, workers(n_jobs))
        if write is not None:
            write(build)
    return _with_warnings(build)


def refined(build: Build, budget: int, rounds: int | None, n_jobs: int, progress: bool) -> Build:
    """Under a total budget, that rises by `budget`, of which the audit again takes its share."""
    settings = build.settings
    if settings.total_budget is not None:
        audit = whole(budget, "budget", _LEAST_UNDER_A_CAP) // 5
        settings = replace(
            settings, total_budget=settings.total_budget + budget, audit_budget=audit
        )
        build, budget = _with_checks_as_labels(build), budget - audit - len(build.test.space.points)
    plan = settings.plan + plan_rounds(budget, rounds, usual=_REFINING_ROUNDS)
    build = run_rounds(
        replace(build, settings=replace(settings, plan=plan)), workers(n_jobs), progress
    )
    return _with_warnings(checked(build, workers(n_jobs)) if build.is_capped else build)


def _with_checks_as_labels(build: Build) -> Build:
    assert build.checks is not None
    theta, score = build.checks.theta, build.checks.score
    last = np.full(len(score), len(build.history) - 1)
    labels = build.labels + Labels(theta, score, last, np.zeros(len(score), dtype=bool))
    return replace(build, labels=labels, checks=None)


def _with_warnings(build: Build) -> Build:
    for text in build.test.warnings + held_out_diagnostics(build):
        warn(text)
    return build
