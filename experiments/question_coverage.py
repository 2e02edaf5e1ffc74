"""How often a fit's other answers hold their targets, beside the delta method's.

python -m experiments.question_coverage [--samples 1000] [--detailed 50] [--jobs 1] [--only TEXT]

The short cuts are those of `experiments.profile_coverage`. After the first `--detailed` samples, a
whole interval is worked out only where the best fit's own profile does not reach the value. One
that falls back counts as covering if the focused test accepts the projection.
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
from experiments.profile_coverage import profiles_of, reaches
from experiments.tabulating import tabulate
from sbi_rui.core.arrays import Array
from sbi_rui.core.seeds import generator
from sbi_rui.core.threads import one_thread
from sbi_rui.fitting.summed import SummedLoss
from sbi_rui.models.quantities.named import Named, named
from sbi_rui.profile.intervals import Profiles
from sbi_rui.results.fit_result import responses_of
from sbi_rui.results.focusing import Focusing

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


def _verdict(quick: bool, whole: tuple[bool, bool] | None, usual: bool) -> dict[str, Any]:
    """`whole` is whether the printed interval covers, and whether it is a profile."""
    covered, passes = whole or (quick, np.nan)
    return {
        "covered": covered,
        "delta method": usual,
        "profile": passes,
        "belied": quick and not covered,
    }


def judged(test: Any, quantity: Named, theta: Array, alpha: float, in_full: bool) -> dict[str, Any]:
    value, estimate = quantity.values(np.array([theta, test.estimate]))
    quick, profile = reaches(profiles_of(test, 1), quantity, value, alpha)
    usual = abs(estimate - value) <= -special.ndtri(alpha / 2) * profile.usual_error
    if quick and not in_full:
        return _verdict(quick, None, usual)
    (found,) = Focusing(test, [quantity], alpha, 1, may_fall_back=False).intervals
    if found is None:
        covered = reaches(profiles_of(test), quantity, value, alpha)[0]
        covered = covered or rui.focus(test, quantity).contains(theta, alpha)
        return _verdict(quick, (covered, False), usual)
    return _verdict(quick, (found.lower <= value <= found.upper, True), usual)


def compared(fits: list[rui.FitResult], in_full: bool) -> dict[str, Any]:
    """The two samples share the coefficient of x."""
    guards: list[Any] = [own.test.guard for own in fits]
    best, names = [own.minima[0] for own in guards], guards[0].space.names
    loss, along = SummedLoss([own.loss for own in guards], best), np.equal(names, "x") * 1.0
    linear = np.r_[along, -along]
    difference = Named("x", None, lambda theta: theta @ linear, is_smooth=True, linear=linear)
    maker = Profiles(loss, [loss.joined(*best)], np.ones(1), None, {})
    quick, profile = reaches(maker, difference, 0, _ALPHA)
    error = abs(along @ (best[0].theta - best[1].theta))
    usual = error <= -special.ndtri(_ALPHA / 2) * profile.usual_error
    if quick and not in_full:
        return _verdict(quick, None, usual)
    row = rui.compare(*fits, "x").iloc[0]
    return _verdict(quick, (row.lower <= 0 <= row.upper, row.basis == "profile"), usual)


def replicate(name: str, seed: int, in_full: bool) -> list[dict[str, Any]]:
    model, odds, size, rest = _MODELS[name]
    rng = generator(seed, "questions", name)
    theta = np.r_[0.7 - 1.7 * _WEAK, 0.4, _WEAK, 0, 0, rest]
    data, others = simulate(odds, size, rng), simulate(odds, size, rng)
    fits = [rui.fit(own, model, seed=seed) for own in (data, others)]
    test = fits[0].test
    responses = responses_of(fits[0], None)
    asked = {
        "a prediction": responses.predictions(_NEW)[0],
        "an effect": responses.effects(["x"])[0],
        "a ratio": named("x / w", test.model, test.space),
    }
    found = {key: judged(test, own, theta, _ALPHA, in_full) for key, own in asked.items()}
    levels = pd.DataFrame(
        judged(test, named(own, test.model, test.space), theta, _ALPHA / len(_LEVELS), in_full)
        for own in _LEVELS
    )
    found["the joint test"] = levels.min().to_dict() | {"belied": levels.belied.any()}
    found["a comparison"] = compared(fits, in_full)
    for own in found.values():
        own["profile"] = own["profile"] if in_full else np.nan
    return [{"question": question} | own for question, own in found.items()]


def measure(name: str, samples: int, detailed: int) -> list[dict[str, Any]]:
    start = time.process_time()
    with warnings.catch_warnings(), one_thread():
        warnings.simplefilter("ignore")
        rows = [row for seed in range(samples) for row in replicate(name, seed, seed < detailed)]
    every = pd.DataFrame(rows).set_index("question").astype(float).groupby(level=0, sort=False)
    table = (100 * every.mean()).round(1).assign(belied=every.belied.sum().astype(int))
    seconds = round(time.process_time() - start)
    return [
        {"model": name} | row | {"seconds": seconds}
        for row in table.reset_index().to_dict("records")
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--detailed", type=int, default=50)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--only", default="", help="only models whose name begins with this text")
    options = parser.parse_args()
    tasks = (
        delayed(measure)(own, options.samples, options.detailed)
        for own in _MODELS
        if own.startswith(options.only)
    )
    tabulate(tasks, options.jobs, Path("results/profile/questions.csv"))


if __name__ == "__main__":
    main()
