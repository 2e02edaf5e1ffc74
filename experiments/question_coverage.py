"""How often a fit's other answers hold their targets, beside the delta method's.

python -m experiments.question_coverage [--samples 1000] [--jobs 1] [--only TEXT]
"""

import argparse
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import delayed
from scipy import special

import sbi_rui as rui
from experiments.part_problems import counts_with_extra_zeros
from experiments.tabulating import tabulate
from sbi_rui.core.seeds import generator
from sbi_rui.core.threads import one_thread
from sbi_rui.results.fit_result import fitted_of, responses_of

_ROWS, _ALPHA = 300, 0.05
_NEW = pd.DataFrame({"x": [1.0], "z": [0.0], "w": [0.0], "site": ["a"]})
_WEAK = 0.1  # the coefficient of w, which is about two standard errors
_LEVELS = ["site[T.b]", "site[T.c]"]
_MODELS = {  # the model, the log odds of an extra zero and the size, and the rest of the projection
    "regular": (rui.PoissonRegression(formula="y ~ x + w + site"), -np.inf, 3, []),
    "irregular": (rui.ZeroInflatedRegression("y ~ x + w + site | z"), -3, None, [-3, 0.5]),
}


def simulate(odds: float, size: float | None, rng: np.random.Generator) -> pd.DataFrame:
    """The counts are thinned, so that w has its coefficient. The site has none."""
    table, w = counts_with_extra_zeros(odds, size)(_ROWS, rng), rng.uniform(-1.7, 1.7, _ROWS)
    y = rng.binomial(table.y, np.exp(_WEAK * (w - 1.7)))
    return table.assign(y=y, w=w, site=rng.choice(list("abc"), _ROWS))


def _verdict(row: pd.Series, truth: float) -> dict[str, Any]:
    return {
        "covered": row.lower <= truth <= row.upper,
        "delta method": row.usual_lower <= truth <= row.usual_upper,
        "plain": row.basis == "profile",
        "multiple": (row.upper - row.lower) / (row.usual_upper - row.usual_lower),
    }


def _joint_test(fit: rui.FitResult) -> dict[str, Any]:
    table = fit.table(_LEVELS)
    z = table.estimate / (table.usual_upper - table.estimate) * special.ndtri(1 - _ALPHA / 2)
    return {
        "covered": len(_LEVELS) * table.p_value.min() >= _ALPHA,
        "delta method": abs(z).max() <= special.ndtri(1 - _ALPHA / 2 / len(_LEVELS)),
        "plain": (table.basis == "profile").all(),
    }


def replicate(name: str, seed: int) -> list[dict[str, Any]]:
    """The two samples share the coefficient of x."""
    model, odds, size, rest = _MODELS[name]
    rng = generator(seed, "questions", name)
    theta = np.r_[0.7 - 1.7 * _WEAK, 0.4, _WEAK, 0, 0, rest][None]
    fit, other = (rui.fit(simulate(odds, size, rng), model) for _ in range(2))
    responses = responses_of(fit, None)
    asked = {
        "a prediction": (fit.predict(_NEW), responses.predictions(_NEW)),
        "an effect": (fit.effects("x"), responses.effects(["x"])),
        "a ratio": (fit.table("x / w"), fitted_of(fit).named("x / w")),
    }
    found = {
        question: _verdict(table.iloc[0], quantity.values(theta)[0])
        for question, (table, (quantity,)) in asked.items()
    }
    found["a comparison"] = _verdict(rui.compare(fit, other, "x").iloc[0], 0)
    found["the joint test"] = _joint_test(fit)
    return [{"question": question} | verdict for question, verdict in found.items()]


def measure(name: str, samples: int) -> list[dict[str, Any]]:
    start = time.process_time()
    with warnings.catch_warnings(), one_thread():
        warnings.simplefilter("ignore")
        rows = [row for seed in range(samples) for row in replicate(name, seed)]
    every = pd.DataFrame(rows).set_index("question").astype(float).groupby(level=0, sort=False)
    table = (100 * every.mean()).round(1).assign(multiple=every.multiple.median().round(2))
    seconds = round((time.process_time() - start) / samples, 2)
    return [
        {"model": name} | row | {"seconds": seconds}
        for row in table.reset_index().to_dict("records")
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--only", default="", help="only models whose name begins with this text")
    options = parser.parse_args()
    tasks = (
        delayed(measure)(name, options.samples) for name in _MODELS if name.startswith(options.only)
    )
    tabulate(tasks, options.jobs, Path("results/profile/questions.csv"))


if __name__ == "__main__":
    main()
