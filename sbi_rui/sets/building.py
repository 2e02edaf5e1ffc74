"""Running a build, from its start, from a checkpoint, or on from its end."""

import os
from dataclasses import replace

from sbi_rui.builder.audit import held_out_doubts
from sbi_rui.builder.labels import Labels
from sbi_rui.builder.rounds import Build, run_rounds
from sbi_rui.builder.settings import Settings, plan_rounds
from sbi_rui.core.arrays import workers
from sbi_rui.core.errors import warn
from sbi_rui.protocol import InvertibleTest
from sbi_rui.storage.checkpoint import Checkpoint

__all__ = ["built", "refined"]

_REFINING_ROUNDS = 4  # half a build's, since the set has been found already


def built(
    test: InvertibleTest,
    settings: Settings,
    n_jobs: int,
    progress: bool,
    checkpoint: str | os.PathLike[str] | None,
) -> Build:
    test = test.within(test.window_holding(test.hints))
    build = Build(test, settings, Labels.none(len(test.space.names)))
    if checkpoint is None:
        return _with_warnings(run_rounds(build, workers(n_jobs), progress))
    file = Checkpoint(checkpoint)
    return _with_warnings(run_rounds(file.resume(build), workers(n_jobs), progress, file.write))


def refined(build: Build, budget: int, rounds: int | None, n_jobs: int, progress: bool) -> Build:
    plan = build.settings.plan + plan_rounds(budget, rounds, usual=_REFINING_ROUNDS)
    build = replace(build, settings=replace(build.settings, plan=plan))
    return _with_warnings(run_rounds(build, workers(n_jobs), progress))


def _with_warnings(build: Build) -> Build:
    for text in build.test.warnings + held_out_doubts(build):
        warn(text)
    return build
