"""How often the intervals over all mixtures hold the closest mixture's values, and their widths.

python -m experiments.mixing_coverage [--samples 1000] [--jobs 1]
"""

import argparse
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import delayed
from scipy import stats

import sbi_rui as rui
from experiments.tabulating import tabulate
from sbi_rui.core.seeds import generator

_ASKED = ["P(0)", "quantile(0.9)", "weight_below(3)", "mean_given(2)"]
_SUPPORT, _POPULATION = np.arange(400), 5 * 10**8
_NEGATIVE_BINOMIAL = stats.nbinom.pmf(_SUPPORT, 2, 1 / 3)
_TRUTHS = {  # the family, and the chance of each count
    "one Poisson": (rui.PoissonMixture, stats.poisson.pmf(_SUPPORT, 2)),
    "two Geometrics": (
        rui.GeometricMixture,
        [0.6, 0.4] @ stats.geom.pmf(_SUPPORT + 1, [[0.5], [0.1]]),
    ),
    "Poissons with gamma rates": (rui.PoissonMixture, _NEGATIVE_BINOMIAL),
    "Geometrics for those, wrongly": (rui.GeometricMixture, _NEGATIVE_BINOMIAL),
    "Poissons for two Binomials, wrongly": (
        rui.PoissonMixture,
        [0.5, 0.5] @ stats.binom.pmf(_SUPPORT, 12, [[0.1], [0.6]]),
    ),
}


def _table(family: Any, counts: np.ndarray) -> pd.DataFrame:
    return rui.fit(_SUPPORT[counts > 0], family("any"), counts=counts[counts > 0]).table(_ASKED)


def measure(name: str, rows: int, samples: int) -> list[dict[str, Any]]:
    family, chances = _TRUTHS[name]
    warnings.simplefilter("ignore", rui.ReliabilityWarning)
    truth = _table(family, np.round(_POPULATION * chances).astype(int)).estimate
    if name == "Poissons with gamma rates":  # which the fit's few components only approach
        truth["weight_below(3)"] = stats.gamma.cdf(3, 2, scale=2)
    start, rngs = time.process_time(), (generator(k, name, str(rows)) for k in range(samples))
    every = pd.concat(
        _table(family, rng.multinomial(rows, chances / chances.sum())) for rng in rngs
    )
    seconds, values = (time.process_time() - start) / samples, truth[every.index]
    covered = (every.lower - 1e-6 <= values) & (values <= every.upper + 1e-6)
    shares, widths = (each.groupby(level=0) for each in (100 * covered, every.upper - every.lower))
    return [
        {"truth": name, "rows": rows, "quantity": asked, "covered": round(shares.mean()[asked], 1)}
        | {"width": round(widths.median()[asked], 3), "seconds": round(seconds, 2)}
        for asked in _ASKED
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    tasks = (delayed(measure)(name, n, options.samples) for name in _TRUTHS for n in (200, 2000))
    tabulate(tasks, options.jobs, Path("results/profile/mixing.csv"))


if __name__ == "__main__":
    main()
