"""How often the interval that `fit` prints holds the quantity's value at the projection.

python -m experiments.profile_coverage [--samples 1000] [--jobs 1] [--only TEXT] [--data FOLDER]

Where a check fails, the printed interval also holds the quantity's range over its focused set. The
search for that takes seconds, so it runs only in the first `--searched` such samples of a problem.
In the others, the range counts as holding the value if the focused test accepts the projection,
which understates what a search finds. The last column counts searches that belied this.
"""

import argparse
import re
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import delayed

import sbi_rui as rui
from experiments.profile_problems import Problem, problems
from experiments.tabulating import tabulate
from sbi_rui.core.arrays import Array
from sbi_rui.core.seeds import generator
from sbi_rui.core.threads import one_thread
from sbi_rui.models.quantities import named
from sbi_rui.profile.intervals import Profiles

# Data sets' worth of rows, to which a projection without a closed form is fitted.
_POPULATION = 1000


def _test(problem: Problem, n: int, rng: np.random.Generator, seed: int = 0) -> Any:
    options = {"divergence": problem.divergence, "groups": problem.groups, "seed": seed}
    return rui.sharp_test(problem.simulate(n, rng), problem.model, **options)


def projection_of(problem: Problem) -> Array:
    known = problem.projection is not None
    test = _test(problem, problem.n * (1 if known else _POPULATION), generator(0, "population"))
    return test.space.batch(problem.projection)[0] if known else test.estimate[None]


def profile_of(test: Any, asked: Any) -> tuple[Any, Any]:
    """A quantity's profile, and its interval whether or not the checks pass."""
    guard = test.guard
    p_guard = np.r_[1, guard.p_value(guard.other_fits) if len(guard.other_fits) else []]
    maker = Profiles(guard.loss, guard.minima, p_guard, test.model.components, test.given_bounds)
    profiles = maker.of([named(asked, test.model, test.space)])
    return profiles[0], maker.intervals(profiles, 0.05)[0]


def judged(test: Any, asked: Any, theta: Array, search: bool) -> dict[str, Any]:
    quantity, (profile, interval) = named(asked, test.model, test.space), profile_of(test, asked)
    value = quantity.values(theta)[0]
    alone = interval is not None and interval.lower <= value <= interval.upper
    passes, usual = profile.flaw is None, 2 * 1.959964 * profile.usual_error
    accepted = not passes and (search or not alone) and rui.focus(test, asked).contains(theta[0])
    covered = expected = alone or accepted
    if search and not passes:
        printed = rui.confint(test, [asked], progress=False).iloc[0]
        covered = printed.lower <= value <= printed.upper
    return {
        "covered": 100 * covered,
        "checks pass": 100 * passes,
        "with no checks": 100 * alone,
        "sandwich": 100 * (abs(quantity.values(test.estimate[None])[0] - value) <= usual / 2),
        "width": (interval.upper - interval.lower) / usual if passes and usual else np.nan,
        "few rows": 100 * (profile.carrying < 5),
        "belied": expected and not covered,
    }


def measure(
    key: tuple[str, float], samples: int, searched: int, first: int = 0, data: str | None = None
) -> dict[str, Any]:
    problem, rows, start = problems(data)[key], [], time.process_time()
    with warnings.catch_warnings(), one_thread():
        warnings.simplefilter("ignore")
        theta, searches = projection_of(problem), 0
        for seed in range(first, first + samples):
            test = _test(problem, problem.n, generator(seed, key[0], str(key[1])), seed)
            rows.append(judged(test, problem.quantity, theta, searches < searched))
            searches += not rows[-1]["checks pass"]
    table = pd.DataFrame(rows)
    found = table.drop(columns=["width", "belied"]).mean().round(1).to_dict()
    found |= {"width": round(table.width.median(), 2), "least width": round(table.width.min(), 2)}
    found |= {"seconds": round(time.process_time() - start), "belied": table.belied.sum()}
    return {"problem": key[0], "strength": key[1], "samples": len(table), **found}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0, help="the first sample's seed")
    parser.add_argument("--searched", type=int, default=2)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--only", default="", help="only problems whose name matches this pattern")
    parser.add_argument("--data", help="the folder with insurance.csv and epil.csv")
    options = parser.parse_args()
    chosen = [key for key in problems(options.data) if re.search(options.only, key[0])]
    shared = options.samples, options.searched, options.first, options.data
    tasks = (delayed(measure)(key, *shared) for key in chosen)
    tabulate(tasks, options.jobs, Path("results/profile/coverage.csv"))


if __name__ == "__main__":
    main()
