"""The benchmark's rows for Geometric mixtures of any size."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import sbi_rui as rui
from experiments.memory import peak_gigabytes
from experiments.timing import Row, printed_by, require, seconds
from sbi_rui.core.arrays import Array


def counts(kind: str, size: int = 5000) -> Array:
    rng = np.random.default_rng(7)
    if kind == "Negative Binomial":
        return rng.negative_binomial(0.4, 0.05, size)
    return rng.geometric(1 / (1 + rng.lognormal(1, 2, size))) - 1


def _over(base: float, work: str, took: float, target: float) -> Row:
    return f"{work}, over import torch", took / base, f"≤ {target}", f"{took:.2f} s, {base:.1f} s"


def _table(rows: Array, components: int | str) -> pd.DataFrame:
    return rui.fit(rows, rui.GeometricMixture(components)).table()


def _by_a_convex_solver(rows: Array) -> float:
    """The least loss over 300 means, by Clarabel."""
    import cvxpy

    values, frequencies = np.unique(rows, return_counts=True)
    means = np.r_[0, np.geomspace(0.01, rows.max(), 299)]
    densities = stats.geom.pmf(values[:, None] + 1, 1 / (1 + means))
    units, weights = densities.max(axis=1), cvxpy.Variable(len(means), nonneg=True)
    gain = frequencies @ cvxpy.log(densities / units[:, None] @ weights) / len(rows)
    cvxpy.Problem(cvxpy.Maximize(gain), [cvxpy.sum(weights) == 1]).solve("CLARABEL")
    return -frequencies @ np.log(densities @ weights.value / weights.value.sum())


def mixture_fits() -> Iterator[Row]:
    base = seconds(partial(printed_by, "import torch"))
    for kind in ("Negative Binomial", "long-tailed"):
        rows = counts(kind)
        took = max(seconds(partial(_table, rows, k), 2) for k in (5, 20, 100, 250, "any"))
        yield _over(base, f"slowest fit, {kind}", took, 2)

        def ours(rows: Array = rows) -> float:
            return rui.fit(rows, rui.GeometricMixture("any")).local_fits.loss.item()

        gain = _by_a_convex_solver(rows) - ours()
        require(gain > -1e-4, "losses")
        took, theirs = seconds(ours), seconds(partial(_by_a_convex_solver, rows), 2)
        details = f"{took:.3f} s against {theirs:.2f} s, and a loss {gain:.3f} lower"
        yield f"the fit against Clarabel, {kind}", theirs / took, "≥ 10", details
    rows = counts("long-tailed", 10**6)
    took = max(seconds(partial(_table, rows, k), 1) for k in (20, 250, "any"))
    yield _over(base, "slowest fit, a million counts", took, 5)


def summarise(components: int, divergence: str) -> None:
    """Prints the recall, the precision and the peak memory."""
    model = rui.GeometricMixture(components)
    test = rui.split_test(counts("Negative Binomial"), model, divergence=divergence)
    str(region := rui.build_set(test, progress=False))
    print(region.audit.recall, region.audit.precision, peak_gigabytes())


def mixture_sets() -> Iterator[Row]:
    """Each in a process of its own, with its imports."""
    base = seconds(partial(printed_by, "import torch"))
    for components, target in ((20, 15), (100, 50), (250, 150)):
        for divergence in ("kl", "l2"):
            start = time.perf_counter()
            recall, precision, memory = printed_by(
                f"import {__name__} as s; s.summarise({components}, {divergence!r})"
            )
            took = time.perf_counter() - start
            require(recall >= 0.99 and precision >= 0.9, "sets")
            *row, details = _over(base, f"set of {components}, {divergence}", took, target)
            yield *row, f"{details}; {memory:.1f} GB"


def sweep() -> Iterator[Row]:
    base, rng = seconds(partial(printed_by, "import torch")), np.random.default_rng(7)
    rates = rng.lognormal(rng.uniform(-1, 1, 200), rng.uniform(1, 2, 200), (3000, 200))
    table = pd.DataFrame(rng.poisson(rates)).add_prefix("sample_")
    command = [
        Path(sys.executable).with_name("sbi-rui"),
        "-m",
        "data.path=taxa.csv",
        f"data.columns={','.join(table)}",
        "data.drop_zeros=true",
        "model.start=1",
        "model.components=any",
        "build=false",
        'quantities=[median,"P(1)","mean_given(2)"]',
    ]
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(Path(folder) / "taxa.csv", index_label="taxon")
        run = partial(subprocess.run, command, cwd=folder, check=True, capture_output=True)
        yield _over(base, "a sweep of 200 samples", seconds(run, 1), 100)
