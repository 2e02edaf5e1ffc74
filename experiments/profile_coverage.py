"""How often the interval that `fit` prints holds the quantity's value at the projection.

python -m experiments.profile_coverage [--samples 1000] [--jobs 1] [--only TEXT] [--data FOLDER]

Where a check fails, the printed interval also holds the quantity's range over its focused set. The
search for that takes seconds, so it runs only in the first `--searched` samples of a problem, which
give the printed width. In the others, the range counts as holding the value if the focused test
accepts the projection, which understates what a search finds.

If the loss may have several minima, only the first `--detailed` samples get a whole interval, from
which come the widths and the share that pass the checks. A later one gets it only where the best
fit's own profile does not reach the value. The last column counts the samples that belied either
short cut.
"""

import argparse
import re
import time
import warnings
from dataclasses import replace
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
from sbi_rui.models.quantities.named import Named, named
from sbi_rui.profile.intervals import Profile, Profiles

# Data sets' worth of rows, to which a projection without a closed form is fitted.
_POPULATION = 1000
_Z = 1.959964


def _test(problem: Problem, n: int, rng: np.random.Generator, seed: int = 0) -> Any:
    options = {"divergence": problem.divergence, "groups": problem.groups, "seed": seed}
    return rui.sharp_test(problem.simulate(n, rng), problem.model, **options)


def projection_of(problem: Problem) -> Array:
    known = problem.projection is not None
    test = _test(problem, problem.n * (1 if known else _POPULATION), generator(0, "population"))
    return test.space.batch(problem.projection)[0] if known else test.estimate[None]


def profiles_of(test: Any, count: int | None = None) -> Profiles:
    """Around so many of the local fits."""
    guard, minima = test.guard, test.guard.minima[:count]
    p_guard = np.r_[1, guard.p_value(guard.other_fits) if len(minima) > 1 else []]
    return Profiles(guard.loss, minima, p_guard, test.model.components, test.model.given_bounds)


def reaches(maker: Profiles, quantity: Named, value: float, alpha: float) -> tuple[bool, Profile]:
    """Whether the profile surely reaches the value, which needs no search for its ends."""
    with np.errstate(all="ignore"):
        profile = maker.branched(quantity)
    cautious = replace(profile, failed_check="a path that fails stops there")
    p = min(maker.p_values([cautious], [value], sign)[0] for sign in (-1, 1))
    return p > 1.02 * alpha, profile


def by_the_best_fit(test: Any, asked: Any, theta: Array) -> dict[str, Any]:
    """`covered` is true only if the printed interval holds the value."""
    quantity = named(asked, test.model, test.space)
    with np.errstate(all="ignore"):
        value = quantity.values(theta)[0]
    reached, profile = reaches(profiles_of(test, 1), quantity, value, 0.05)
    falls_back = not reached and profile.failed_check is not None
    error = abs(quantity.values(test.estimate[None])[0] - value)
    return {
        "covered": 100 * (reached or (falls_back and rui.focus(test, asked).contains(theta[0]))),
        "sandwich": 100 * (error <= _Z * profile.usual_error),
        "few rows": 100 * (profile.effective_rows < 5),
    }


def in_full(test: Any, asked: Any, theta: Array, search: bool) -> dict[str, Any]:
    quantity, maker = named(asked, test.model, test.space), profiles_of(test)
    (profile,), value = maker.of([quantity]), quantity.values(theta)[0]
    (interval,) = maker.intervals([profile], 0.05)
    alone = interval is not None and interval.lower <= value <= interval.upper
    passes, usual = profile.failed_check is None, 2 * _Z * profile.usual_error
    accepted = not passes and (search or not alone) and rui.focus(test, asked).contains(theta[0])
    covered = expected = alone or accepted
    if search and not passes:
        interval = rui.confint(test, [asked], progress=False).iloc[0]
        covered = interval.lower <= value <= interval.upper
    return {
        "covered": 100 * covered,
        "checks pass": 100 * passes,
        "with no checks": 100 * alone,
        "width": (interval.upper - interval.lower) / usual if passes and usual else np.nan,
        "printed width": interval.upper - interval.lower if search else np.nan,
        "belied": expected and not covered,
    }


def judged(test: Any, asked: Any, theta: Array, is_detailed: bool, search: bool) -> dict[str, Any]:
    quick = by_the_best_fit(test, asked, theta)
    if not is_detailed:
        return quick | {
            "covered": quick["covered"] or in_full(test, asked, theta, False)["covered"]
        }
    full = in_full(test, asked, theta, search)
    return quick | full | {"belied": full["belied"] or quick["covered"] > full["covered"]}


def measure(
    key: tuple[str, float], seeds: range, detailed: int, searched: int, data: str | None = None
) -> list[dict[str, Any]]:
    problem, start = problems(data)[key], time.process_time()
    asked = problem.quantity if isinstance(problem.quantity, list) else [problem.quantity]
    rows: list[list[dict[str, Any]]] = [[] for _ in asked]
    with warnings.catch_warnings(), one_thread():
        warnings.simplefilter("ignore")
        theta = projection_of(problem)
        for k, seed in enumerate(seeds):
            test = _test(problem, problem.n, generator(seed, key[0], str(key[1])), seed)
            is_detailed = k < detailed or test.guard.loss.has_one_minimum
            for quantity, own in zip(asked, rows, strict=True):
                own.append(judged(test, quantity, theta, is_detailed, k < searched))
    seconds = round(time.process_time() - start)
    names = [key[0].format(quantity) for quantity in asked]
    return [
        {"problem": name, "strength": key[1], **_summary(pd.DataFrame(own)), "seconds": seconds}
        for name, own in zip(names, rows, strict=True)
    ]


def _summary(table: pd.DataFrame) -> dict[str, Any]:
    apart = ["width", "printed width", "belied"]
    table = table.reindex(columns=table.columns.union(apart, sort=False))
    found = table.drop(columns=apart).mean().round(1).to_dict()
    widths = {"width": round(table.width.median(), 2), "least width": round(table.width.min(), 2)}
    widths["printed width"] = float(f"{table['printed width'].dropna().median():.3g}")
    return {"samples": len(table), **found, **widths, "belied": int(table.belied.sum())}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0, help="the first sample's seed")
    parser.add_argument("--detailed", type=int, default=100)
    parser.add_argument("--searched", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--only", default="", help="only problems whose name matches this pattern")
    parser.add_argument("--data", help="the folder with insurance.csv and epil.csv")
    options = parser.parse_args()
    chosen = [key for key in problems(options.data) if re.search(options.only, key[0])]
    seeds = range(options.first, options.first + options.samples)
    shared = seeds, options.detailed, options.searched, options.data
    tasks = (delayed(measure)(key, *shared) for key in chosen)
    tabulate(tasks, options.jobs, Path("results/profile/coverage.csv"))


if __name__ == "__main__":
    main()
