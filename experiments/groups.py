"""How often each test holds the projection when rows come in groups of 2 to 24.

python -m experiments.groups [--samples 1000] [--groups 30 60 100] [--jobs 1] [--only Poisson]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special

import sbi_rui as rui
from experiments.usual_intervals import FAMILIES, glm
from sbi_rui.core.seeds import generator
from sbi_rui.core.threads import one_thread
from sbi_rui.sharp.making import all_sharpened
from sbi_rui.splitting.split import split_tests

_BLOCK = 100  # samples whose pilots are fitted together
_POPULATION = 60_000  # groups to which a projection without a closed form is fitted


def _frame(count: int, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
    """`treated` is the same for a whole group, and `x` varies by row. Also each group's effect."""
    group = np.arange(count).repeat(rng.integers(2, 25, count))
    treated, effect = rng.random(count) < 0.5, rng.standard_normal(count)
    columns = {"treated": 1.0 * treated[group], "x": rng.standard_normal(len(group)), "id": group}
    return pd.DataFrame(columns), effect[group]


def _linear(count, rng):
    x, effect = _frame(count, rng)
    return x, x.treated + x.x + effect + rng.standard_normal(len(x))


def _counts(count, rng):
    x, effect = _frame(count, rng)
    return x, rng.poisson(np.exp(0.5 + 0.5 * x.treated + 0.3 * x.x + 0.7 * effect - 0.245))


def _yes_or_no(count, rng):
    x, effect = _frame(count, rng)
    return x, rng.random(len(x)) < special.expit(x.treated + x.x + 1.5 * effect - 0.5)


def _two_kinds_of_group(count, rng):
    x, effect = _frame(count, rng)
    return x[["id"]].assign(y=rng.geometric(np.where(effect > 0, 0.1, 0.5)) - 1)


PROBLEMS = {  # the truth, the model, the quantities in focus, and the projection if it is known
    "linear": (_linear, rui.LinearRegression(), ["treated", "sd"], [0, 1, 1, 2**0.5]),
    "Poisson": (_counts, rui.PoissonRegression(), ["treated", "intercept"], [0.5, 0.5, 0.3]),
    "logistic": (_yes_or_no, rui.LogisticRegression(), ["treated"], None),
    "Negative Binomial": (_counts, rui.NegativeBinomialRegression(), ["treated"], None),
    "two Geometrics": (
        _two_kinds_of_group,
        rui.GeometricMixture(2),
        ["P(0)"],
        [0.5, 0.5, 0.1, 0.5],
    ),
}


def _without_groups(data):
    return (data[0].drop(columns="id"), data[1]) if isinstance(data, tuple) else data.y


def _projection(name: str) -> np.ndarray:
    simulate, model, _, known = PROBLEMS[name]
    if known is not None:
        return np.array(known, dtype=float)
    data = _without_groups(simulate(_POPULATION, generator(0, "population", name)))
    return rui.split_test(data, model, test_fraction=0.001).pilot


def covers(name: str, count: int, seeds: range, theta: np.ndarray) -> list[dict[str, bool]]:
    simulate, model, quantities, _ = PROBLEMS[name]
    data = [simulate(count, generator(seed, name, count)) for seed in seeds]
    plain = list(map(_without_groups, data))
    splits = split_tests(data, model, seeds, groups="id")
    kinds = {"groups ignored": split_tests(plain, model, seeds), "split": splits}
    sharps = kinds["sharp"] = all_sharpened(splits, "sharp")
    kinds |= {q: [rui.focus(sharp, q) for sharp in sharps] for q in quantities}
    found = [
        {kind: own[k].contains(theta) for kind, own in kinds.items()} for k in range(len(data))
    ]
    for grouped, rows, record in zip(data, plain, found, strict=True):
        if type(model) in FAMILIES:
            fit = glm(model, *rows).fit(cov_type="cluster", cov_kwds={"groups": grouped[0].id})
            lower, upper = fit.conf_int()[1]
            record["sandwich"] = lower <= theta[1] <= upper
    return found


def measure(name: str, counts: list[int], samples: int) -> None:
    with warnings.catch_warnings(), one_thread():
        warnings.simplefilter("ignore")
        theta = _projection(name)
        for count in counts:
            blocks = (range(at, min(at + _BLOCK, samples)) for at in range(0, samples, _BLOCK))
            found = pd.DataFrame([row for own in blocks for row in covers(name, count, own, theta)])
            print(f"{name}, {count} groups: {(100 * found.mean()).round(1).to_dict()}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--groups", type=int, nargs="+", default=[30, 60, 100])
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--only", default="", help="only problems whose name holds this text")
    options = parser.parse_args()
    names = [name for name in PROBLEMS if options.only in name]
    Parallel(options.jobs)(delayed(measure)(n, options.groups, options.samples) for n in names)


if __name__ == "__main__":
    main()
