"""How often a test's sets cover their target, how large they are, and what they reject."""

import inspect
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from tqdm.auto import tqdm

from sbi_rui.core import limits
from sbi_rui.core.arrays import Array, fraction, whole, workers
from sbi_rui.core.errors import InputError, ReliabilityWarning, unknown_name
from sbi_rui.core.identity import lasting_repr
from sbi_rui.core.threads import one_thread
from sbi_rui.divergences import MMD
from sbi_rui.models import Model
from sbi_rui.models.base import as_model
from sbi_rui.splitting.base import ModelTest
from sbi_rui.splitting.pairing import pair
from sbi_rui.splitting.split import DEFAULTS
from sbi_rui.storage.study_rules import StudyRules
from sbi_rui.studies.built_sets import BuiltSets
from sbi_rui.studies.coverage_result import CoverageStudy, summarise
from sbi_rui.studies.replicates import Design, Record, Trial, blocks
from sbi_rui.studies.sources import Source
from sbi_rui.studies.store import Store, rules_in
from sbi_rui.studies.target import find_target

__all__ = ["coverage_study"]

_MOST_REPLICATES = 10_000_000
_TOLERATED_DOUBT = 0.02  # the share of verdicts that the projection's error may change


def coverage_study(
    simulate: Any,
    model: Model,
    *,
    n: int | Iterable[int],
    replicates: int = 1000,
    alpha: float = 0.05,
    method: str = "split",
    quantity: Any = None,
    projection: Any = None,
    alternatives: Any = None,
    sizes: int = 20,
    intervals: bool | int = False,
    amortized: bool | int = False,
    build: Mapping[str, Any] | None = None,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    **settings: Any,
) -> CoverageStudy:
    """Simulate data many times, and see how often the test's set covers the projection.

    Under a divergence with ν > 1, a set covers when it meets the ν-approximate set.

    Args:
        simulate: A function `(n, rng)` that returns n rows as `split_test` takes them, with all its
            randomness from the NumPy generator `rng`; or a SciPy distribution.
        model: The family of distributions. It need not hold the truth.
        n: The rows in a data set, both parts together; or several such sizes.
        replicates: How many data sets to simulate for each n.
        alpha: The sets have confidence 1 − α.
        method: "split", or "sharp" for the test of `sharp_test`.
        quantity: Study this quantity's focused test instead. `intervals` then checks `confint`.
        projection: The θ to cover, if you know it. Otherwise it is found.
        alternatives: One θ or several. Power is the share of sets that leave each out.
        sizes: For each n, the sets of this many replicates, the first, are also measured.
        intervals: Also build each set, and see whether the intervals that it prints all cover.
            A number does so for that many replicates, the first.
        amortized: Likewise, see whether the built set's `contains` holds the projection.
        build: Options for those builds, such as `{"budget": 2000}`.
        seed: Decides every random draw, whatever `n_jobs` is.
        n_jobs: joblib workers; −1 for all.
        progress: Whether to show a progress bar.
        checkpoint: A folder that keeps finished replicates, which are then not run again.
        settings: For `split_test`: divergence, threshold, groups, test_fraction, crossfit, splits
            and pilot. With groups, n may count them and not the rows.
    """
    source, model, n_jobs = Source(simulate), as_model(model), workers(n_jobs)
    alpha, seed, sizes = fraction(alpha, "alpha"), whole(seed, "seed", 0), whole(sizes, "sizes", 0)
    replicates = whole(replicates, "replicates")
    limits.refuse_above(_MOST_REPLICATES, replicates, "replicates")
    settings = _with_defaults(model, settings)
    built = BuiltSets.checked(intervals, amortized, build)
    rules, threshold = (
        StudyRules() if checkpoint is None else rules_in(checkpoint),
        settings["threshold"],
    )
    model, settings["threshold"] = rules.model(model), rules.threshold(threshold)

    trials: dict[int, Trial] = {}
    signatures: dict[int, Array] = {}
    with one_thread():
        target = None
        for rows in _sample_sizes(n):
            design = Design(source, model, rows, settings, seed, method, quantity, rules)
            test = design.trial_run()
            if test.model.reads_column_names:  # all keep these levels or floors
                model = test.model
                design = replace(design, model=model)
            built.trial_run(test, alpha)
            if target is None or source.is_function or target.pooled:
                target = find_target(
                    source, test, rows, projection, settings["groups"], sized=sizes > 0, seed=seed
                )
            none = np.empty((0, len(target.theta)))
            others = none if alternatives is None else test.space.batch(alternatives)[0]
            trials[rows] = Trial(design, target, others, alpha, sizes, built)
            signatures[rows] = _signature(test, trials[rows])

    plain = {"model": model, "alpha": alpha, "sizes": sizes, "seed": seed, **settings}
    plain |= {"alternatives": np.ravel(others).tolist(), "pilot": settings["pilot"] is None}
    if settings["groups"] is None:
        del plain["groups"]
    if built.intervals or built.amortized:
        plain["intervals, amortized or build"] = built
    if is_sharp := method != "split" or quantity is not None:
        plain["method or quantity"] = method, quantity
    shown = {name: lasting_repr(value) for name, value in plain.items()}
    store = None if checkpoint is None else Store(checkpoint, shown, signatures)
    table = _as_table(_run(trials, replicates, store, n_jobs, progress))

    diagnostics = list(dict.fromkeys(_diagnostics(trials, table)))
    diagnostics += rules.warnings(f"The study in {checkpoint}", threshold, is_sharp)
    for text in diagnostics:
        warnings.warn(text, ReliabilityWarning, stacklevel=2)
    thetas = [trial.target.theta for trial in trials.values()]
    return CoverageStudy(
        summarise(table),
        table.drop(columns="refits_differ", errors="ignore"),
        pd.DataFrame(thetas, pd.Index(list(trials), name="n"), list(test.space.names)),
        alpha,
        list(_notes(test, trials[rows], replicates)),
        diagnostics,
    )


def _sample_sizes(n: Any) -> list[int]:
    given = np.ravel(list(n) if isinstance(n, Iterator) else n).tolist()
    if not given:
        raise InputError("n must be a number of rows, or several, but it is empty.")
    sizes = sorted({whole(size, "n", limits.MIN_ROWS) for size in given})
    limits.refuse_above(limits.MAX_ROWS, sizes[-1], "n")
    return sizes


def _with_defaults(model: Model, given: Mapping[str, Any]) -> dict[str, Any]:
    defaults = {name: value for name, value in DEFAULTS.items() if name != "counts"}
    for name in given.keys() - defaults.keys():
        arguments = [*inspect.signature(coverage_study).parameters][2:-1]
        raise unknown_name("setting", name, [*defaults, *arguments])
    settings = defaults | dict(given)
    divergence, threshold = pair(model, settings["divergence"], settings["threshold"])
    if isinstance(divergence, MMD) and divergence.bandwidth is None:
        raise InputError(
            "A study needs one bandwidth for all replicates, because it defines the target. "
            "Give it, as in MMD(bandwidth=1.0)."
        )
    return settings | {"divergence": divergence, "threshold": threshold}


def _signature(test: ModelTest, trial: Trial) -> Array:
    rows, target = test.all_rows, trial.target
    truth = 0.0 if target.population is None else target.population.sample.mean
    return np.r_[rows.mean, rows.sd, truth, test.estimate, target.theta, test.p_value(target.theta)]


def _run(
    trials: Mapping[int, Trial], replicates: int, store: Store | None, n_jobs: int, progress: bool
) -> list[Record]:
    saved = store.read() if store else []
    done = {(r["n"], r["replicate"]): r for r in saved if r["replicate"] < replicates}
    tasks = [
        delayed(trial.run)(missing)
        for n, trial in trials.items()
        for block in blocks(replicates, n)
        if (missing := [k for k in block if (n, k) not in done])
    ]
    total = replicates * len(trials)
    with tqdm(desc="Replicates", total=total, initial=len(done), disable=not progress) as bar:
        pool = Parallel(n_jobs, return_as="generator_unordered", batch_size=1, mmap_mode="c")
        for records in pool(tasks):
            if store:
                store.write(records)
            done |= {(r["n"], r["replicate"]): r for r in records}
            bar.update(len(records))
    return [done[key] for key in sorted(done)]


def _as_table(records: Sequence[Record]) -> pd.DataFrame:
    fullest_first = sorted(records, key=len, reverse=True)
    table = pd.DataFrame(records, columns=list({k: 0 for r in fullest_first for k in r}))
    table["warning"] = table["warning"].fillna("") if "warning" in table else ""
    flags = [c for c in table if c.startswith(("rejected_", "at_edge")) or c.endswith("_covered")]
    return table.astype(dict.fromkeys(flags, "boolean"))


def _diagnostics(trials: Mapping[int, Trial], table: pd.DataFrame) -> Iterator[str]:
    for column, verb in (("error", "failed, and count as misses"), ("warning", "had a warning")):
        texts = table[column][table[column] != ""]
        if len(texts):
            commonest = texts.mode()[0]
            yield f"{len(texts):,} of {len(table):,} replicates {verb}. Most often: {commonest}"
    if "at_edge" in table and table.at_edge.sum() >= max(1, table.at_edge.count() / 2):
        yield "Most measured sets run on without end in some parameter. Give the model bounds."
    for n, replicates in table.groupby("n"):
        yield from trials[n].target.diagnostics(n)
        if "refits_differ" in replicates and "projection_covered" not in replicates:
            share = replicates.refits_differ.mean()
            if share > max(_TOLERATED_DOUBT, 2 / len(replicates)):
                yield (
                    f"At n = {n:,} the projection is not known well enough: found again from a "
                    f"quarter of the rows, it changes {share:.0%} of the verdicts. Pass "
                    "projection=, or a SciPy distribution."
                )


def _notes(test: ModelTest, trial: Trial, replicates: int) -> Iterator[str]:
    yield f"Test: {test.model!r}, {test.divergence!r}, {test.threshold!r}."
    yield f"Guarantee: {test.guarantee}"
    yield f"The projection {trial.target.origin}."
    if (nu := test.divergence.nu) > 1:
        yield (
            f"A set covers when it holds a θ within {nu:.3g} × {trial.target.least:.4g} of the "
            "truth. projection_coverage counts those that hold the projection itself."
        )
    if trial.sizes:
        yield f"Sizes are medians over the first {min(trial.sizes, replicates):,} replicates."
    for name, count in (("intervals", trial.built.intervals), ("amortized", trial.built.amortized)):
        if 0 < count < replicates:
            yield f"{name}_coverage is over the first {count:,} replicates."
    for k, theta in enumerate(trial.alternatives):
        yield f"power_{k + 1} is against {test.space.describe(theta)}."
