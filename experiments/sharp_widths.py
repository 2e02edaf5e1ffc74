"""The widths of sharp and focused intervals on real data, as multiples of the usual intervals.

python -m experiments.sharp_widths FOLDER   # it has nmes.csv, apples.csv and hawaii.csv
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import stats

import sbi_rui as rui

_SMALL_BUILD = {"surrogate": "knn", "budget": 800, "audit_budget": 20_000, "progress": False}


def show(label: str, ratios: pd.Series, start: float) -> None:
    seconds = time.process_time() - start
    print(f"{label}: {ratios.min():.2f} to {ratios.max():.2f}, in {seconds:.0f} s", flush=True)


def regression(name: str, x: pd.DataFrame, y: pd.Series, joint: bool) -> None:
    """Against statsmodels' HC0 intervals, and for the joint set, their ellipsoid's shadows."""
    errors = sm.GLM(y, sm.add_constant(x), sm.families.Poisson()).fit(cov_type="HC0").bse.to_numpy()
    start, test = time.process_time(), rui.sharp_test((x, y), rui.PoissonRegression())
    found = rui.confint(test)
    show(
        f"{name}, focused",
        (found.upper - found.lower) / (2 * stats.norm.isf(0.025) * errors),
        start,
    )
    if joint:
        start, found = time.process_time(), rui.build_set(test, **_SMALL_BUILD).intervals()
        shadows = 2 * np.sqrt(stats.chi2.isf(0.05, len(errors))) * errors
        show(f"{name}, sharp set", (found.upper - found.lower) / shadows, start)


def species(name: str, table: pd.DataFrame) -> None:
    """The chance that a taxon is seen once, against the plain binomial interval."""
    start, model = time.process_time(), rui.GeometricMixture(2, start=1)
    test = rui.sharp_test(table.abundance, model, divergence="l2", counts=table.taxa)
    found, taxa = rui.confint(test, rui.Probability(1)), table.taxa.sum()
    share = table.taxa[table.abundance == 1].sum() / taxa
    plain = 2 * stats.norm.isf(0.025) * np.sqrt(share * (1 - share) / taxa)
    show(f"{name}, focused", (found.upper - found.lower) / plain, start)


def main(folder: Path) -> None:
    nmes = pd.read_csv(folder / "nmes.csv")
    regression("nmes", nmes[["chronic", "age", "school", "income"]], nmes.visits, joint=True)
    for name in ("apples", "hawaii"):
        species(name, pd.read_csv(folder / f"{name}.csv"))
    randhie = sm.datasets.randhie.load_pandas().data
    regression("randhie", randhie.drop(columns="mdvis"), randhie.mdvis, joint=False)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    warnings.filterwarnings("ignore", ".*(amortized|audit)", rui.ReliabilityWarning)
    main(Path(sys.argv[1]))
