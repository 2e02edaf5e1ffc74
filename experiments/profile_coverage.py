"""How often the interval that `fit` prints holds the quantity's value at the projection.

python -m experiments.profile_coverage [--samples 1000] [--jobs 1] [--only TEXT] [--data FOLDER]

Every sample gets its whole interval. With `--released`, only public names are used, so that the
same samples can be given to an earlier release that stands first on the path. With `--until-clear`,
a problem stops early once its coverage is shown to be over 93.5%.
"""

import argparse
import re
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from joblib import delayed
from scipy import stats

import sbi_rui as rui
from experiments.profile_problems import Problem, problems
from experiments.tabulating import tabulate
from sbi_rui.core.arrays import Array
from sbi_rui.core.seeds import generator
from sbi_rui.models.quantities.named import named

# Data sets' worth of rows, to which a projection without a closed form is fitted.
_POPULATION = 1000
_Z = 1.959964
_LEAST_COVERAGE, _DOUBT, _BATCH = 0.935, 0.025, 20  # for stopping early


def _fit(problem: Problem, n: int, rng: np.random.Generator) -> Any:
    options = {"divergence": problem.divergence, "groups": problem.groups}
    return rui.fit(problem.simulate(n, rng), problem.model, **options)


def _asked(problem: Problem) -> list[Any]:
    return problem.quantity if isinstance(problem.quantity, list) else [problem.quantity]


def true_values(problem: Problem) -> Array:
    """(projections, quantities). Where several tie, an interval must hold each one's value."""
    is_known = problem.projection is not None
    size = problem.n * (1 if is_known else _POPULATION)
    test = _fit(problem, size, generator(0, "population")).test
    theta = test.space.batch(problem.projection)[0] if is_known else test.estimate[None]
    return np.column_stack(
        [named(q, test.model, test.space).values(theta) for q in _asked(problem)]
    )


def _printed(fit: Any, asked: list[Any]) -> pd.DataFrame:
    """The `table`, without the p-values that would take as long again."""
    from sbi_rui.results.fit_result import fitted_of
    from sbi_rui.results.focusing import Focusing

    focusing = Focusing(fitted := fitted_of(fit), fitted.named(asked), fit.alpha)
    return pd.DataFrame(
        {
            "estimate": focusing.estimates,
            "lower": [interval.lower for interval in focusing.intervals],
            "upper": [interval.upper for interval in focusing.intervals],
            "error": list(map(focusing.usual_error, range(len(asked)))),
            "plain": [reason is None for reason in focusing.why_widened],
            "unsettled": [bool(interval.unsettled) for interval in focusing.intervals],
        }
    )


def _as_released(fit: Any, asked: list[Any]) -> pd.DataFrame:
    table = rui.confint(fit.test, asked, progress=False).reset_index(drop=True)
    return table.assign(error=np.nan, plain=np.nan, unsettled=np.nan)


def _is_clear(tables: list[pd.DataFrame], truths: Array) -> bool:
    """Whether so few misses of each true value would be rare at the least coverage."""
    lower, upper = np.array([table[["lower", "upper"]] for table in tables], float).T[:, None]
    misses = ((truths[..., None] < lower) | (upper < truths[..., None])).sum(axis=-1).max()
    return bool(stats.binom.cdf(misses, len(tables), 1 - _LEAST_COVERAGE) < _DOUBT)


def measure(
    key: tuple[str, float],
    seeds: range,
    data: str | None = None,
    is_released: bool = False,
    may_stop: bool = False,
) -> list[dict[str, Any]]:
    problem, tables = problems(data)[key], []
    asked, printed = _asked(problem), _as_released if is_released else _printed
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        torch.set_num_threads(1)
        truths, start = true_values(problem), time.process_time()
        for seed in seeds:
            fit = _fit(problem, problem.n, generator(seed, key[0], str(key[1])))
            tables.append(printed(fit, asked))
            if may_stop and len(tables) % _BATCH == 0 and _is_clear(tables, truths):
                break
    seconds = float(f"{(time.process_time() - start) / len(tables):.2g}")
    return [
        {"problem": key[0].format(asked[k]), "strength": key[1]}
        | _summary(table, truths[:, k, None])
        | {"seconds": seconds}
        for k, table in pd.concat(tables).groupby(level=0)
    ]


def _summary(table: pd.DataFrame, truths: Array) -> dict[str, Any]:
    """In percent, and then the medians of the width and of its multiple of the sandwich's."""
    lower, upper, estimate, error = table[["lower", "upper", "estimate", "error"]].to_numpy(float).T
    shares = {
        "covered": ((lower <= truths) & (truths <= upper)).mean(axis=1).min(),
        "sandwich": (abs(estimate - truths) <= _Z * error).mean(axis=1).min(),
        "plain": table.plain.mean(),
        "finite": np.isfinite(upper - lower).mean(),
        "unsettled": table.unsettled.mean(),
    }
    width = np.quantile(upper - lower, 0.5, method="inverted_cdf")
    multiple = pd.Series((upper - lower) / (2 * _Z * error)).clip(upper=1e9).median()
    rounded = {name: round(100 * float(share), 1) for name, share in shares.items()}
    return {
        "samples": len(table),
        **rounded,
        "width": float(f"{width:.3g}"),
        "multiple": float(f"{multiple:.3g}"),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0, help="the first sample's seed")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--only", default="", help="only problems whose name matches this pattern")
    parser.add_argument("--data", help="the folder with insurance.csv and epil.csv")
    parser.add_argument("--released", action="store_true")
    parser.add_argument("--until-clear", action="store_true")
    options = parser.parse_args()
    chosen = [
        key for key in problems(options.data) if re.search(options.only, f"{key[0]} {key[1]}")
    ]
    seeds = range(options.first, options.first + options.samples)
    tasks = (
        delayed(measure)(key, seeds, options.data, options.released, options.until_clear)
        for key in chosen
    )
    tabulate(tasks, options.jobs, Path("results/profile/coverage.csv"))


if __name__ == "__main__":
    main()
