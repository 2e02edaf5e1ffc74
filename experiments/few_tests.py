"""Whole answers under a total budget, with every exact test counted, at the worst of some seeds.

python -m experiments.few_tests [--seeds 5] [--only bent_2] [--totals 40 80]
"""

import argparse
import time
import warnings
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

import sbi_rui as rui
from sbi_rui.bench.cache import kept_reference
from sbi_rui.bench.catalogue import problem
from sbi_rui.bench.scores import precision_of
from sbi_rui.bench.shapes import BEND, BENT_RADII

TOTALS = {"bent_2": 150, "bent_5": 800, "geometric_2": 500, "geometric_5": 3000}


def true_ends(dim: int) -> np.ndarray:
    """Of a bent ellipsoid. The bend lifts its second coordinate most part of the way along."""
    lower, upper, (long, short) = -BENT_RADII[:dim], BENT_RADII[:dim].copy(), BENT_RADII[:2]
    upper[1] = BEND * long**2 + short**2 / (4 * BEND * long**2)
    return np.array([lower, upper])


def measure(name: str, total: int, seed: int, **options: Any) -> dict[str, float]:
    test, sizes, start = problem(name).make(None), [], time.process_time()
    reference, verdict = (
        kept_reference(problem(name), test, "results/references", 4000),
        type(test).verdict,
    )

    def counted(self, theta):
        sizes.append(len(theta))
        return verdict(self, theta)

    with mock.patch.object(type(test), "verdict", counted), warnings.catch_warnings():
        warnings.simplefilter("ignore", rui.ReliabilityWarning)
        region = rui.build_set(test, total_budget=total, seed=seed, progress=False, **options)
        ends, volume, audit = region.intervals(), region.volume(), region.audit
        recall = region.contains(reference.members).mean()
    found = {"tests": sum(sizes), "seconds": time.process_time() - start, "recall": recall}
    found |= {"precision": precision_of(region, reference), "bound": audit.nearby_lower}
    found["volume off"] = abs(volume.fraction / reference.share - 1)
    if name.startswith("bent"):
        lower, upper = true_ends(test.space.dim)
        outward = np.array([lower - ends.lower, ends.upper - upper]) / (upper - lower)
        confirmed = (ends.confirmed_upper - ends.confirmed_lower) / (upper - lower)
        found |= {"least outward": outward.min(), "wider": outward.sum(axis=0).max()}
        found["confirmed"] = confirmed.min()
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--only", default="")
    parser.add_argument("--totals", type=int, nargs="+", help="in place of each problem's own")
    options = parser.parse_args()
    for name in (name for name in TOTALS if options.only in name):
        for total in options.totals or [TOTALS[name]]:
            found = pd.DataFrame([measure(name, total, seed) for seed in range(options.seeds)])
            print(f"{name}, {total}\n{found.agg(['min', 'max']).round(4).to_string()}", flush=True)


if __name__ == "__main__":
    main()
