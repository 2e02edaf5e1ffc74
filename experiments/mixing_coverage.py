"""How often the intervals over all mixtures hold the closest mixture's values, and their widths.

python -m experiments.mixing_coverage [--samples 1000] [--jobs 1]

A sample is covered if the true value's p-value is at least α, which takes one held fit. The first
hundred also get their whole intervals, which give the widths, and must agree.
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
from sbi_rui.core.arrays import Array
from sbi_rui.core.seeds import generator
from sbi_rui.results.fit_result import fitted_of
from sbi_rui.results.focusing import Focusing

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


_WHOLE = 100  # samples


def _fit(family: Any, counts: np.ndarray) -> rui.FitResult:
    return rui.fit(_SUPPORT[counts > 0], family("any"), counts=counts[counts > 0])


def _is_covered(fit: rui.FitResult, truth: pd.Series) -> Array:
    fitted = fitted_of(fit)
    asked = list(enumerate(truth))
    return np.array(Focusing(fitted, fitted.named(_ASKED), fit.alpha).p_values(asked)) >= fit.alpha


def measure(name: str, rows: int, samples: int) -> list[dict[str, Any]]:
    family, chances = _TRUTHS[name]
    warnings.simplefilter("ignore", rui.ReliabilityWarning)
    truth = _fit(family, np.round(_POPULATION * chances).astype(int)).table(_ASKED).estimate
    if name == "Poissons with gamma rates":  # which the fit's few components only approach
        truth["weight_below(3)"] = stats.gamma.cdf(3, 2, scale=2)
    rngs = (generator(k, name, str(rows)) for k in range(samples))
    fits = [_fit(family, rng.multinomial(rows, chances / chances.sum())) for rng in rngs]
    covered, start = np.array([_is_covered(fit, truth) for fit in fits]), time.process_time()
    lower, upper = np.array([fit.table(_ASKED)[["lower", "upper"]] for fit in fits[:_WHOLE]]).T
    seconds = (time.process_time() - start) / len(lower.T)
    is_within = (truth.to_numpy() >= lower.T - 1e-6) & (truth.to_numpy() <= upper.T + 1e-6)
    return [
        {
            "truth": name,
            "rows": rows,
            "quantity": asked,
            "covered": round(100 * covered[:, k].mean(), 1),
            "disagree": int((is_within != covered[:_WHOLE])[:, k].sum()),
            "width": round(np.median(upper[k] - lower[k]), 3),
            "seconds": round(seconds, 2),
        }
        for k, asked in enumerate(_ASKED)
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
