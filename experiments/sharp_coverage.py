"""How often the split, sharp and focused tests, and the usual intervals, hold the projection.

python -m experiments.sharp_coverage [--samples 1000] [--jobs 1] [--only linear]
"""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import delayed

import sbi_rui as rui
from experiments.sharp_problems import PROBLEMS, Problem
from experiments.tabulating import tabulate
from experiments.usual_intervals import FAMILIES, glm, resampled_coefficients
from sbi_rui.core.arrays import Array
from sbi_rui.core.seeds import generator
from sbi_rui.core.threads import one_thread
from sbi_rui.sharp.making import all_sharpened
from sbi_rui.splitting.split import split_tests

_BLOCK = 100  # samples whose pilots are fitted together
_RESAMPLES = 200


def projection_of(problem: Problem, n: int) -> Array:
    if problem.projection is not None:
        return np.array(problem.projection, dtype=float)
    options = {"n": n, "replicates": 1, "sizes": 0, "progress": False}
    study = rui.coverage_study(
        problem.simulate, problem.model, divergence=problem.divergence, **options
    )
    return study.projection.iloc[0].to_numpy()


def usual_cover(problem: Problem, data: Any, slope: float, rng: np.random.Generator) -> list[float]:
    """Whether the sandwich and the bootstrap hold a regression's first slope; else NaN."""
    if type(problem.model) not in FAMILIES:
        return [np.nan, np.nan]
    fit = glm(problem.model, *data).fit(cov_type="HC0")
    refits = resampled_coefficients(fit, _RESAMPLES, rng)[:, 1]
    intervals = fit.conf_int()[1], np.quantile(refits, [0.025, 0.975])
    return [float(lower <= slope <= upper) for lower, upper in intervals]


def measure(name: str, n: int, samples: int) -> dict[str, Any]:
    problem, rows = PROBLEMS[name], []
    with warnings.catch_warnings(), one_thread():
        warnings.simplefilter("ignore")
        theta = projection_of(problem, n)
        for start in range(0, samples, _BLOCK):
            seeds = range(start, min(start + _BLOCK, samples))
            datasets = [problem.simulate(n, generator(seed, name, n)) for seed in seeds]
            tests = split_tests(datasets, problem.model, seeds, divergence=problem.divergence)
            sharps = all_sharpened(tests, "sharp")
            for data, test, sharp in zip(datasets, tests, sharps, strict=True):
                three = test, sharp, rui.focus(sharp, problem.quantity)
                usual = usual_cover(problem, data, theta[1], generator(test.seed, "bootstrap"))
                rows.append([*(each.contains(theta) for each in three), *usual])
    covered = pd.DataFrame(
        rows, columns=["split", "sharp", "focused", "sandwich", "bootstrap"]
    ).mean()
    return {"problem": name, "rows": n, **(100 * covered).round(1)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--only", default="", help="only problems whose name holds this text")
    options = parser.parse_args()
    chosen = [(name, n) for name, p in PROBLEMS.items() if options.only in name for n in p.sizes]
    tasks = (delayed(measure)(*each, options.samples) for each in chosen)
    tabulate(tasks, options.jobs, Path("results/sharp/coverage.csv"))


if __name__ == "__main__":
    main()
