"""The ends over a large Geometric mixture's split set, beside those over a fine grid of components.

python -m experiments.subfamily_ends [--components 20] [--samples 1] [--jobs 1]

The rival is SciPy's SLSQP on the weights of 90 components, whose means are fixed. An end is *short*
by as far as that goes beyond it, as a share of the interval's width.
"""

import argparse
import itertools
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from joblib import delayed
from scipy import optimize, special

import sbi_rui as rui
from experiments.tabulating import tabulate
from sbi_rui.core.arrays import Array
from sbi_rui.core.seeds import generator
from sbi_rui.models.quantities.named import named
from sbi_rui.results.quantities import searchable
from sbi_rui.search.subfamily import geometry_of

QUANTITIES = ["P(0)", "P(3 to 9)", "weight_below(3)", "mean_given(2)"]
LAWS = {
    "one": lambda rng: rng.geometric(0.25, 500) - 1,
    "three": lambda rng: rng.geometric(rng.choice([0.5, 0.1, 0.02], 5000, p=[0.5, 0.3, 0.2])) - 1,
    "smooth": lambda rng: rng.geometric(1 / (1 + rng.lognormal(1, 1.5, 20_000))) - 1,
    "wrong": lambda rng: rng.negative_binomial(2, 0.3, 2000),
}
_BOUNDARY, _NUDGE = -special.ndtri(0.05), 1e-7


def on_a_grid(counts: Array, test: Any, name: str) -> list[float]:
    """The two ends. The `test` takes any number of components."""
    means = np.r_[0, np.geomspace(0.03, 100 * counts.max(), 87), 3 - 1e-9, 3 + 1e-9]
    probs, values = 1 / (1 + means), np.arange(10)[:, None]
    chances = probs * (1 - probs) ** values
    top, bottom = {
        "P(0)": (chances[0], 1 + 0 * means),
        "P(3 to 9)": (chances[3:].sum(axis=0), 1 + 0 * means),
        "weight_below(3)": (1.0 * (means <= 3), 1 + 0 * means),
        "mean_given(2)": (chances[2] * means, chances[2]),
    }[name]

    def slack(weights: Array) -> Array:
        weights = np.atleast_2d(weights).clip(0)
        theta = np.hstack([weights / weights.sum(axis=1, keepdims=True), probs + 0 * weights])
        return _BOUNDARY - test.verdict(theta).score

    def slopes(weights: Array) -> Array:
        around = slack(np.vstack([weights, weights + _NUDGE * np.eye(len(weights))]))
        return (around[1:] - around[0]) / _NUDGE

    start = np.full(len(means), 1 / len(means))
    distinct, frequencies = np.unique(counts, return_counts=True)
    densities = probs * (1 - probs) ** distinct[:, None]
    for _ in range(300):
        start *= densities.T @ (frequencies / (densities @ start)) / len(counts)
    constraints = [
        {"type": "ineq", "fun": lambda w: slack(w)[0] - 1e-6, "jac": slopes},
        {"type": "eq", "fun": lambda w: w.sum() - 1, "jac": np.ones_like},
    ]

    def end(sign: int) -> float:
        """A ratio takes a few linear problems, each from the value that the last one reached."""
        weights = start
        for _ in range(1 if np.ptp(bottom) == 0 else 3):
            gains = (
                sign * (top - bottom * (top @ weights) / (bottom @ weights)) / (bottom @ weights)
            )
            farthest = optimize.minimize(
                lambda w, gains=gains: (-gains @ w / abs(gains).max(), -gains / abs(gains).max()),
                weights,
                jac=True,
                bounds=[(0, 1)] * len(start),
                constraints=constraints,
                method="SLSQP",
                options={"maxiter": 300, "ftol": 1e-9},
            ).x
            way = start + np.linspace(0, 1, 1001)[:, None] * (farthest - start)
            weights = way[slack(way) >= 0][-1]
        return (top @ weights) / (bottom @ weights)

    return [end(-1), end(1)]


def measure(law: str, divergence: str, components: int, seed: int) -> dict[str, Any]:
    counts = LAWS[law](generator(seed, law))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        test = rui.split_test(counts, rui.GeometricMixture(components), divergence=divergence)
    geometry = geometry_of(test, _BOUNDARY, test.hints, seed=seed, test_budget=10**6)
    asked = [named(name, test.model, test.space) for name in QUANTITIES]
    start = time.process_time()
    ours = geometry.project([searchable(each, test, _BOUNDARY, print) for each in asked])
    seconds = time.process_time() - start
    ends = np.array([(interval.lower, interval.upper) for interval in ours])
    theirs = np.array([on_a_grid(counts, test, name) for name in QUANTITIES])
    short = (theirs - ends) * [-1, 1] / np.ptp(ends, axis=1, keepdims=True)
    return {
        "law": law,
        "divergence": divergence,
        "seed": seed,
        "most short": round(short.max(), 4),
        "most beyond": round(-short.min(), 4),
        "which": QUANTITIES[short.argmax() // 2],
        "unsettled": sum(len(interval.unsettled) for interval in ours),
        "seconds": round(seconds, 1),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--components", type=int, default=20)
    parser.add_argument("--samples", type=int, default=1)
    parser.add_argument("--first", type=int, default=0, help="the first sample's seed")
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.samples)
    tasks = (
        delayed(measure)(law, divergence, options.components, seed)
        for law, divergence, seed in itertools.product(LAWS, ("kl", "l2"), seeds)
    )
    tabulate(tasks, options.jobs, Path("results/subfamily_ends.csv"))


if __name__ == "__main__":
    main()
