"""How often a simulator's printed intervals cover, with their width and their time.

python -m experiments.simulator_coverage [--samples 400] [--only PATTERN] [--minutes M]

The samples of a case share summaries that were learned for one further sample, unless each learns
its own from scratch. Each sample is kept in tables/simulators/, and a second run goes on from
there. The case that has had the least time goes next, so a run may be stopped at any point.
After a change to the method, delete that folder.
"""

import argparse
import re
import time
import warnings
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import sbi_rui as rui
from sbi_rui.bench.simulators import SIMULATORS
from sbi_rui.core.arrays import Array
from sbi_rui.core.seeds import generator

_FOLDER, _FROM_SCRATCH = Path(__file__).parent / "tables/simulators", 20
_POPULATION = 50_000  # rows, to which a wrong simulator's closest fit is fitted


class Case(NamedTuple):
    problem: str
    rows: int | None = None
    outliers: float = 0.0  # the share of the rows that are moved by 60
    simulations: int | None = None
    effort: float = 1.0  # of the training
    is_for_any_data: bool = False
    is_from_scratch: bool = False

    def simulate(self, rng: np.random.Generator, rows: int | None = None) -> Array:
        x = SIMULATORS[self.problem].simulate(rng, rows or self.rows)
        return x + 60 * (rng.random(x.shape) < self.outliers)


_TITLES = {
    "g-and-k": "g_and_k",
    "SLCP": "slcp",
    "epidemic": "epidemic",
    "two normals, apart": "two_normals_apart",
    "two normals, merged": "two_normals_merged",
    "toggle switch": "toggle_switch",
}
CASES = {title: Case(name) for title, name in _TITLES.items()} | {
    "g-and-k, 2% of outliers": Case("g_and_k", outliers=0.02),
    "g-and-k, 100 rows": Case("g_and_k", rows=100),
    "g-and-k, 10,000 rows": Case("g_and_k", rows=10_000),
    "g-and-k, a tenth of the simulations": Case("g_and_k", simulations=23_000),
    "g-and-k, untrained": Case("g_and_k", effort=0),
    "g-and-k, summaries for any data": Case("g_and_k", is_for_any_data=True),
}
CASES |= {
    f"{title}, from scratch": Case(name, is_from_scratch=True) for title, name in _TITLES.items()
}


@cache
def _simulator(name: str) -> rui.Simulator:
    case, make = CASES[name], SIMULATORS[CASES[name].problem].simulator
    plain = make(simulations=case.simulations)
    if case.is_from_scratch:
        return plain
    data = None if case.is_for_any_data else case.simulate(generator(0, name, "summaries"))
    summaries = rui.learn_summaries(plain, data, effort=case.effort, progress=False)
    left = case.simulations and case.simulations - summaries.simulations
    return make(summaries=summaries, simulations=left)


@cache
def _truth(name: str) -> dict[str, float]:
    case, asked = CASES[name], SIMULATORS[CASES[name].problem].quantities
    if not case.outliers:
        return asked
    population = case.simulate(generator(0, name, "population"), _POPULATION)
    return (
        rui.fit(population, _simulator(name), progress=False).table(list(asked)).estimate.to_dict()
    )


@cache
def _exact_widths(problem: str, rows: int | None) -> Array:
    return 2 * 1.959964 * SIMULATORS[problem].exact_errors(rows or SIMULATORS[problem].rows)


def measure(name: str, seed: int) -> pd.DataFrame:
    """One sample, with a row for each quantity."""
    case, simulator, truth = CASES[name], _simulator(name), pd.Series(_truth(name))
    exact, start = _exact_widths(case.problem, case.rows), time.process_time()
    fit = rui.fit(case.simulate(generator(seed, name)), simulator, seed=seed, progress=False)
    table = fit.table(list(truth.index))
    columns = {
        "seed": seed,
        "covered": (table.lower <= truth) & (truth <= table.upper),
        "width": table.upper - table.lower,
        "multiple": (table.upper - table.lower) / exact,
        "rejected": fit.misfit < 0.05,
        "simulations": fit.simulations,
        "seconds": time.process_time() - start,
    }
    return pd.DataFrame(columns).rename_axis("quantity").reset_index()


def summary(records: pd.DataFrame) -> pd.DataFrame:
    by_case = records.groupby("case", sort=False)
    by_quantity = records.groupby(["case", "quantity"], sort=False)
    columns = {
        "samples": by_case.seed.nunique(),
        "covered": 100 * by_case.covered.mean(),
        "least": 100 * by_quantity.covered.mean().groupby("case").min(),
        "multiple": by_case.multiple.median(),
        "widths": by_quantity.width.median().map("{:.2g}".format).groupby("case").agg(" ".join),
        "rejected": 100 * by_case.rejected.mean(),
        "simulations": by_case.simulations.median().astype(int),
        "seconds": by_case.seconds.median(),
    }
    return pd.DataFrame(columns).reindex(by_case.size().index).round(2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=400)
    parser.add_argument("--only", default="", help="only cases whose name matches this pattern")
    parser.add_argument("--minutes", type=float, default=np.inf)
    options = parser.parse_args()
    warnings.simplefilter("ignore", rui.ReliabilityWarning)
    _FOLDER.mkdir(parents=True, exist_ok=True)
    files = {
        name: _FOLDER / f"{re.sub('[^a-z0-9]+', '_', name.lower())}.csv"
        for name in CASES
        if re.search(options.only, name)
    }
    seconds = {
        name: list(pd.read_csv(file).groupby("seed").seconds.first()) if file.exists() else []
        for name, file in files.items()
    }
    wanted = {
        name: _FROM_SCRATCH if CASES[name].is_from_scratch else options.samples for name in files
    }
    end = time.monotonic() + 60 * options.minutes
    while time.monotonic() < end and (left := [k for k in files if len(seconds[k]) < wanted[k]]):
        name = min(left, key=lambda name: sum(seconds[name]))
        record = measure(name, len(seconds[name]))
        record.to_csv(
            files[name], mode="a", header=not seconds[name], index=False, float_format="%.3g"
        )
        seconds[name].append(record.seconds[0])
    records = (pd.read_csv(file).assign(case=name) for name, file in files.items() if file.exists())
    print(summary(pd.concat(records)).to_string())


if __name__ == "__main__":
    main()
