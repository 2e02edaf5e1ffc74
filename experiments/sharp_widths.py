"""The widths of split, sharp and focused intervals on real data, as multiples of the usual ones.

python -m experiments.sharp_widths FOLDER   # with nmes.csv, faithful.csv, apples.csv and hawaii.csv
"""

import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import stats

import sbi_rui as rui
from experiments.usual_intervals import glm, resampled_coefficients, resampled_fits, sandwich_errors
from sbi_rui.core.arrays import Array
from sbi_rui.storage.migrations import under_a_split_guard

_SMALL_BUILD = {"surrogate": "knn", "budget": 2000, "audit_budget": 20_000, "progress": False}
_Z, _RESAMPLES = stats.norm.isf(0.025), 1000


def show(label: str, ratios: Any, start: float | None = None) -> None:
    took = "" if start is None else f", in {time.process_time() - start:.0f} s"
    print(f"  {label}: {np.min(ratios):.3f} to {np.max(ratios):.3f}{took}", flush=True)


def compare(make: Callable[[int], Any], asked: list[Any], errors: Array, refits: Array) -> None:
    """Widths over that of the estimate ± 1.96 `errors`. `make` gives the sharp test of a seed."""
    usual, test = 2 * _Z * errors, make(0)
    show("bootstrap", np.ptp(np.quantile(refits, [0.025, 0.975], axis=0), axis=0) / usual)
    start, ends = time.process_time(), rui.confint(test, asked)[["lower", "upper"]].to_numpy()
    show("focused", (widths := np.ptp(ends, axis=1)) / usual, start)
    others = [
        rui.confint(make(seed), asked)[["lower", "upper"]].to_numpy() for seed in (1, 2, 3, 4)
    ]
    show(
        "most that each of four other seeds moves an end, in widths",
        (abs(others - ends) / widths[:, None]).max(axis=(1, 2)),
    )
    for name, own in (("sharp set", test), ("split set", under_a_split_guard(test).guard)):
        start, region = time.process_time(), rui.build_set(own, **_SMALL_BUILD)
        found = [region.project(quantity) for quantity in asked]
        widths = np.array([projection.upper - projection.lower for projection in found])
        show(name, widths / usual, start)
        show(
            "  over the projected ellipsoid",
            widths / (2 * stats.chi.isf(0.05, test.space.dim) * errors),
        )
        if len(asked) < 3:
            print("   ", *found, sep="  ")


def regression(x: pd.DataFrame, y: pd.Series) -> None:
    """Against statsmodels' HC0 intervals."""
    fit = glm(model := rui.PoissonRegression(), x, y).fit(cov_type="HC0")
    refits = resampled_coefficients(fit, _RESAMPLES, np.random.default_rng(0))
    compare(
        lambda seed: rui.sharp_test((x, y), model, seed=seed), ["intercept", *x], fit.bse, refits
    )


def two_normals(rows: Array) -> None:
    def make(seed: int) -> Any:
        return rui.sharp_test(rows, rui.NormalMixture(2), seed=seed)

    def log_densities(theta: Array) -> Array:
        parts = stats.norm.pdf(rows[:, None], theta[1:3], theta[3:])
        return np.log(parts @ [1 - theta[0], theta[0]])

    fit = make(0).estimate[1:]
    errors = sandwich_errors(log_densities, fit)[1:3][fit[1:3].argsort()]
    refits = np.sort(resampled_fits(make(0), _RESAMPLES, np.random.default_rng(0))[:, 2:4], axis=1)
    compare(make, ["sorted_mean_1", "sorted_mean_2"], errors, refits)


def species(table: pd.DataFrame) -> None:
    """The chance that a taxon is seen once, against the plain binomial interval."""

    def make(seed: int) -> Any:
        model = rui.GeometricMixture(2, start=1)
        return rui.sharp_test(table.abundance, model, divergence="l2", counts=table.taxa, seed=seed)

    share = table.taxa[table.abundance == 1].sum() / table.taxa.sum()
    error = np.sqrt([share * (1 - share) / table.taxa.sum()])
    refits = resampled_fits(make(0), _RESAMPLES, np.random.default_rng(0))
    compare(make, [rui.Probability(1)], error, (refits[:, :2] * refits[:, 2:]).sum(axis=1)[:, None])


def main(folder: Path) -> None:
    print("nmes")
    nmes = pd.read_csv(folder / "nmes.csv")
    regression(nmes[["chronic", "age", "school", "income"]], nmes.visits)
    print("randhie")
    randhie = sm.datasets.randhie.load_pandas().data
    regression(randhie.drop(columns="mdvis"), randhie.mdvis)
    print("faithful")
    two_normals(pd.read_csv(folder / "faithful.csv").waiting.to_numpy(float))
    for name in ("apples", "hawaii"):
        print(name)
        species(pd.read_csv(folder / f"{name}.csv"))


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    warnings.filterwarnings("ignore", ".*(amortized|audit)", rui.ReliabilityWarning)
    main(Path(sys.argv[1]))
