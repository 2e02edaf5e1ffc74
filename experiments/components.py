"""How often `count_components` overstates the number of components, and how often it finds it.

python -m experiments.components [--samples 100] [--jobs 1]
"""

import argparse
import warnings

import numpy as np
from joblib import Parallel, delayed

import sbi_rui as rui
from sbi_rui.core.seeds import generator

_GEOMETRICS, _NORMALS = rui.GeometricMixture(3), rui.NormalMixture(3, sd=(0.5, 10))
_PROBLEMS = {  # the model, its divergence, the number that the closest mixture has, and the truth
    "Negative Binomial, closest to one Geometric": (
        _GEOMETRICS,
        "l2",
        1,
        lambda n, rng: rng.negative_binomial(16 / 14, 4 / 18, n),
    ),
    "one Poisson": (rui.PoissonMixture(3), "kl", 1, lambda n, rng: rng.poisson(4, n)),
    "two Geometrics": (
        _GEOMETRICS,
        "kl",
        2,
        lambda n, rng: rng.geometric(rng.choice([0.08, 0.42], n, p=[0.42, 0.58])) - 1,
    ),
    "two normals, 3 sd apart": (
        _NORMALS,
        "kl",
        2,
        lambda n, rng: rng.normal(rng.choice([0, 3], n)),
    ),
}
_SIZES = 200, 1000


def counted(name: str, n: int, seed: int) -> int:
    model, divergence, _, simulate = _PROBLEMS[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rui.ReliabilityWarning)
        rows = simulate(n, generator(seed, "components", name, n))
        return rui.count_components(rows, model, divergence=divergence, seed=seed).lower


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=100)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    for name, (_, _, true, _) in _PROBLEMS.items():
        for n in _SIZES if true > 1 else _SIZES[:1]:
            tasks = (delayed(counted)(name, n, seed) for seed in range(options.samples))
            found = np.array(Parallel(options.jobs)(tasks))
            shares = f"overstated {(found > true).mean():.1%}, found {(found == true).mean():.1%}"
            print(f"{name}, {n:,} rows: {shares}", flush=True)


if __name__ == "__main__":
    main()
