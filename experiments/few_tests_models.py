"""Everyday models under a total budget, beside the same test's set without one.

python -m experiments.few_tests_models [--seeds 3] [--only logistic]
"""

import argparse
import warnings
from typing import Any

import numpy as np
import pandas as pd
import torch

import sbi_rui as rui
from experiments.ends import QUICK_BUILD
from sbi_rui.core.seeds import generator

_STUDENT = rui.TorchModel(
    lambda theta: torch.distributions.StudentT(4.0, theta["loc"], theta["scale"]),
    rui.Box(loc=(-5, 5), scale=(0.1, 10)),
)
_MIRRORED = rui.TorchModel(  # its set has two separate parts, and nothing says so
    lambda theta: torch.distributions.Normal(theta["root"] ** 2, theta["sd"]),
    rui.Box(root=(-4, 4), sd=(0.3, 4)),
)


def problems(rng: np.random.Generator) -> dict[str, tuple[int, Any, Any, dict[str, Any]]]:
    """Each has its total, data, model and options. A sharp test's name says so."""
    x, heavy = rng.normal(size=(400, 3)), rng.standard_t(6, 400)
    counts, events = rng.negative_binomial(3, 0.4, 400), rng.logistic(size=400) < x[:, 0]
    return {
        "Poisson": (80, counts, rui.Poisson(), {}),
        "normal": (150, heavy, rui.Normal(), {}),
        "normal, density_power": (150, heavy, rui.Normal(), {"divergence": "density_power"}),
        "normal, crossfit": (150, heavy, rui.Normal(), {"crossfit": True}),
        "normal, sharp": (150, heavy, rui.Normal(), {}),
        "Student's t as a TorchModel": (150, heavy, _STUDENT, {}),
        "logistic regression": (300, (x[:, :2], events), rui.LogisticRegression(), {}),
        "linear regression": (800, (x, x[:, 0] + heavy), rui.LinearRegression(), {}),
        "mirrored": (150, 1.5 + 1.5 * heavy, _MIRRORED, {}),
        "two Geometrics": (500, counts, rui.GeometricMixture(2), {}),
    }


def measure(name: str, seed: int) -> dict[str, float]:
    total, data, model, options = problems(generator(seed, "everyday"))[name]
    test = (rui.sharp_test if "sharp" in name else rui.split_test)(data, model, **options)
    exact = rui.build_set(test, seed=seed, progress=False, **QUICK_BUILD)
    capped = rui.build_set(test, total_budget=total, seed=seed, progress=False)
    true, ends = exact.intervals(), capped.intervals()
    outward = np.array([true.lower - ends.lower, ends.upper - true.upper])
    outward /= (true.upper - true.lower).to_numpy()
    return {
        "recall": capped.contains(exact.sample(1000)).mean(),
        "precision": test.contains(capped.sample(1000)).mean(),
        "least outward": np.nanmin(outward),
        "wider": np.nanmax(outward.sum(axis=0)),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=3, help="each has its own data")
    parser.add_argument("--only", default="")
    options = parser.parse_args()
    warnings.simplefilter("ignore", rui.ReliabilityWarning)
    for name in (name for name in problems(generator(0)) if options.only in name):
        found = pd.DataFrame([measure(name, seed) for seed in range(options.seeds)])
        print(f"{name}\n{found.round(4).to_string()}", flush=True)


if __name__ == "__main__":
    main()
