"""How often a simulator's printed intervals cover, with their width and their time.

python -m experiments.simulator_coverage [--samples 400] [--only PATTERN] [--from-scratch]

The samples of a case share summaries that were learned for one further sample, unless each learns
its own from scratch.
"""

import argparse
import re
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from joblib import delayed

import sbi_rui as rui
from experiments.simulators import PROBLEMS
from experiments.tabulating import tabulate
from sbi_rui.core.arrays import Array
from sbi_rui.core.seeds import generator

_POPULATION = 200_000  # rows, to which a wrong simulator's closest fit is fitted


class Case(NamedTuple):
    problem: str
    rows: int | None = None
    outliers: float = 0.0  # the share of the rows that are moved by 60
    simulations: int | None = None
    effort: float = 1.0  # of the training
    is_for_any_data: bool = False

    def simulate(self, rng: np.random.Generator, rows: int | None = None) -> Array:
        x = PROBLEMS[self.problem].simulate(rng, rows or self.rows)
        return x + 60 * (rng.random(x.shape) < self.outliers)


CASES = {name: Case(name) for name in PROBLEMS} | {
    "g-and-k, 2% of outliers": Case("g-and-k", outliers=0.02),
    "g-and-k, 100 rows": Case("g-and-k", rows=100),
    "g-and-k, 10,000 rows": Case("g-and-k", rows=10_000),
    "g-and-k, a tenth of the simulations": Case("g-and-k", simulations=23_000),
    "g-and-k, untrained": Case("g-and-k", effort=0),
    "g-and-k, summaries for any data": Case("g-and-k", is_for_any_data=True),
}


def _simulator(case: Case, name: str, is_from_scratch: bool) -> rui.Simulator:
    make = PROBLEMS[case.problem].simulator
    plain = make(simulations=case.simulations)
    if is_from_scratch:
        return plain
    data = None if case.is_for_any_data else case.simulate(generator(0, name, "summaries"))
    summaries = rui.learn_summaries(plain, data, effort=case.effort, progress=False)
    left = case.simulations and case.simulations - summaries.simulations
    return make(summaries=summaries, simulations=left)


def measure(name: str, seeds: range, is_from_scratch: bool) -> dict[str, Any]:
    warnings.simplefilter("ignore", rui.ReliabilityWarning)
    case, problem = CASES[name], PROBLEMS[CASES[name].problem]
    simulator, asked = _simulator(case, name, is_from_scratch), list(problem.quantities)
    truth = np.array(list(problem.quantities.values()))
    if case.outliers:
        population = case.simulate(generator(0, name, "population"), _POPULATION)
        truth = rui.fit(population, simulator, progress=False).table(asked).estimate.to_numpy()
    start, ends, misfits, rows = time.process_time(), [], [], []
    for seed in seeds:
        fit = rui.fit(case.simulate(generator(seed, name)), simulator, seed=seed, progress=False)
        ends.append(fit.table(asked)[["lower", "upper"]].to_numpy())
        misfits.append(fit.misfit)
        rows.append(fit.simulations)
    lower, upper = np.transpose(ends, (2, 0, 1))
    covered, widths = (lower <= truth) & (truth <= upper), upper - lower
    multiples = widths / (2 * 1.959964 * problem.exact_errors(case.rows or problem.rows))
    return {
        "case": name,
        "samples": len(seeds),
        "covered": round(100 * covered.mean(), 1),
        "least": round(100 * covered.mean(axis=0).min(), 1),
        "multiple": round(np.median(multiples), 2),
        "over twice": round(100 * (multiples > 2).mean(), 1),
        "share of the box": round(
            np.median(widths / (simulator.space.upper - simulator.space.lower)), 3
        ),
        "rejected": round(100 * np.mean(np.less(misfits, 0.05)), 1),
        "simulations": int(np.median(rows)),
        "seconds": round((time.process_time() - start) / len(seeds), 1),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=400)
    parser.add_argument("--first", type=int, default=0, help="the first sample's seed")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--only", default="", help="only cases whose name matches this pattern")
    parser.add_argument("--from-scratch", action="store_true")
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.samples)
    names = [name for name in CASES if re.search(options.only, name)]
    tasks = (delayed(measure)(name, seeds, options.from_scratch) for name in names)
    tabulate(tasks, options.jobs, Path("results/simulators/coverage.csv"))


if __name__ == "__main__":
    main()
