"""Turning a test into a confidence set."""

import os
import warnings
from typing import Any

import numpy as np

from sbi_rui.arrays import workers
from sbi_rui.builder.audit import held_out_doubts
from sbi_rui.builder.labels import Labels
from sbi_rui.builder.rounds import Build, run_rounds
from sbi_rui.builder.settings import Settings
from sbi_rui.errors import InputError, ReliabilityWarning
from sbi_rui.protocol import InvertibleTest
from sbi_rui.sets.confidence_set import ConfidenceSet
from sbi_rui.storage.checkpoint import Checkpoint

__all__ = ["build_set", "finish"]


def build_set(
    test: InvertibleTest,
    *,
    alpha: float = 0.05,
    budget: int | None = None,
    rounds: int | None = None,
    proposal: Any = "boundary",
    surrogate: Any = "mlp",
    target: str = "score",
    features: str = "auto",
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    audit_budget: int | None = None,
) -> ConfidenceSet:
    """Invert a test: propose θ, label them by the exact test, learn a surrogate, and repeat.

    Args:
        test: From `split_test`, `SplitTest` or `ScoreTest`.
        alpha: The set has confidence 1 − α.
        budget: The most exact tests to spend on training. By default 1,000 + 1,500 a dimension.
        rounds: How many rounds share the budget; 8 by default.
        proposal: A name, a torch or SciPy distribution, or an object with `propose(round)`.
        surrogate: "mlp", "boosting", "knn", or any scikit-learn estimator.
        target: "score", or the paper's "indicator", which is cut at α and not calibrated.
        features: "auto" for the fingerprint where the test offers one, or "theta".
        seed: Decides every random draw, whatever `n_jobs` is.
        n_jobs: joblib workers for the exact tests; −1 for all.
        progress: Whether to show a progress bar.
        checkpoint: A file that is written after each round, and resumed from if it exists.
        audit_budget: About how many exact tests the audit may spend, apart from `budget`.
    """
    if not isinstance(test, InvertibleTest):
        raise InputError(f"build_set takes a test from split_test or ScoreTest, not {test!r}.")
    settings = Settings.checked(
        test,
        alpha=alpha,
        budget=budget,
        rounds=rounds,
        proposal=proposal,
        surrogate=surrogate,
        target=target,
        features=features,
        seed=seed,
        audit_budget=audit_budget,
    )
    hints = np.vstack([test.hints, test.relabelled(test.hints)])
    test = test.within(test.space.including(hints))  # the window holds every fit
    build = Build(test, settings, Labels.none(len(test.space.names)))
    if checkpoint is None:
        return finish(run_rounds(build, workers(n_jobs), progress), n_jobs)
    file = Checkpoint(checkpoint)
    return finish(run_rounds(file.resume(build), workers(n_jobs), progress, file.write), n_jobs)


def finish(build: Build, n_jobs: int) -> ConfidenceSet:
    for text in build.test.warnings + held_out_doubts(build):
        warnings.warn(text, ReliabilityWarning, stacklevel=3)
    return ConfidenceSet(build, n_jobs)
