"""The bound on species richness: how often it holds, and how near the truth it lies.

python -m experiments.richness [--samples 400] [--jobs 1] [--data FOLDER]   # with apples.csv
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import sbi_rui as rui
from sbi_rui.core.seeds import generator

_TAXA = 1500  # seen or not
_MODEL = rui.GeometricMixture(2, start=1)
_RATES = {  # each taxon's count is Poisson with such a rate; an exponential rate gives a Geometric
    "two Geometrics": lambda n, rng: rng.exponential(np.where(rng.random(n) < 0.68, 1.4, 12)),
    "gamma, shape 0.5": lambda n, rng: rng.gamma(0.5, 10, n),
    "gamma, shape 2": lambda n, rng: rng.gamma(2, 2, n),
    "lognormal, sd 1.5": lambda n, rng: rng.lognormal(0.5, 1.5, n),
    "equal, 1.5": lambda n, rng: np.full(n, 1.5),
}


def bounds(abundances, counts=None) -> dict[str, float]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rui.ReliabilityWarning)
        found = rui.richness(rui.split_test(abundances, _MODEL, divergence="l2", counts=counts))
    return {"observed": found.observed, "lower": found.lower, "estimate": found.estimate}


def replicate(name: str, seed: int) -> dict[str, float]:
    rng = generator(seed, "richness", name)
    counts = rng.poisson(_RATES[name](_TAXA, rng))
    return bounds(counts[counts > 0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=400)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--data", type=Path)
    options = parser.parse_args()
    for name in ("apples", "hawaii") if options.data else ():
        table = pd.read_csv(options.data / f"{name}.csv")
        print(name, bounds(table.abundance, table.taxa), flush=True)
    for name in _RATES:
        tasks = (delayed(replicate)(name, k) for k in range(options.samples))
        found = pd.DataFrame(Parallel(options.jobs)(tasks))
        held, medians = (found.lower <= _TAXA).mean(), (found.median() / _TAXA).round(2).to_dict()
        print(f"{name}: held in {held:.1%}; medians over the truth {medians}", flush=True)


if __name__ == "__main__":
    main()
