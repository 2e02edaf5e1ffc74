"""How often the intervals that `confint` prints, and the amortized sharp set, hold the projection.

python -m experiments.sharp_printed [--samples 200] [--jobs 1]
"""

import argparse
import warnings

import pandas as pd
from joblib import Parallel, delayed

import sbi_rui as rui
from experiments.sharp_coverage import projection_of
from experiments.sharp_problems import PROBLEMS
from sbi_rui.core.arrays import Array
from sbi_rui.core.seeds import generator
from sbi_rui.core.threads import one_thread

_CHOSEN = {  # the rows, and the quantities
    "first example, equal probabilities": (1000, [rui.Probability(0), "mean"]),
    "Poisson regression, overdispersed and curved": (200, ["intercept", "coef_1", "coef_2"]),
}
_BUDGET = 2000


def replicate(name: str, theta: Array, seed: int) -> dict[str, bool]:
    problem, (n, asked) = PROBLEMS[name], _CHOSEN[name]
    data = problem.simulate(n, generator(seed, "printed", name))
    with warnings.catch_warnings(), one_thread():
        warnings.simplefilter("ignore", rui.ReliabilityWarning)
        test = rui.sharp_test(data, problem.model, divergence=problem.divergence, seed=seed)
        region = rui.build_set(test, budget=_BUDGET, seed=seed, progress=False)
        covered = {
            "exact sharp set": test.contains(theta),
            "amortized sharp set": region.contains(theta),
        }
        table = rui.confint(test, asked, progress=False)
        for quantity, found in zip(asked, table.itertuples(), strict=True):
            value = rui.focus(test, quantity).quantity.values(theta[None])[0]
            covered[f"confint of {found.Index}"] = found.lower <= value <= found.upper
    return covered


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    for name, (n, _) in _CHOSEN.items():
        theta = projection_of(PROBLEMS[name], n)
        tasks = (delayed(replicate)(name, theta, seed) for seed in range(options.samples))
        covered = 100 * pd.DataFrame(Parallel(options.jobs)(tasks)).mean()
        print(f"{name}, {n:,} rows\n{covered.to_string()}", flush=True)


if __name__ == "__main__":
    main()
