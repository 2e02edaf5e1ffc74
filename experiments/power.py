"""Power in the normal location model, when it is right and when the data are contaminated."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from omegaconf import MISSING
from scipy import stats

import sbi_rui as rui
from experiments.figures import Panels
from experiments.runner import Experiment, Run
from sbi_rui.core.arrays import Array, whole
from sbi_rui.core.seeds import generator
from sbi_rui.studies.coverage_result import binomial_interval

__all__ = ["EXPERIMENT"]

SPLIT_METHODS = ("KL", "KL crossfit", "split LRT", "split LRT crossfit")
SHARES = {"right": 0.0, "contaminated": 0.05}  # of rows from N(−2, 10²)


@dataclass
class PowerPlan:
    n: int = MISSING
    replicates: int = MISSING
    right: list[float] = MISSING  # centres of the main component; 0 gives the null hypothesis
    contaminated: list[float] = MISSING
    sizes: int = 0


def _simulate(share: float, centre: float, n: int, rng: np.random.Generator) -> Array:
    z = rng.standard_normal(n)
    return np.where(rng.random(n) < share, 10 * z - 2, z + centre)


def _projection(share: float, centre: float) -> float:
    return (1 - share) * centre - 2 * share


def main(run: Run) -> None:
    rows: list[Any] = []
    for truth, share in SHARES.items():
        for centre in getattr(run.plan, truth):
            labels = {"truth": truth, "centre": centre}
            rows += [
                run.study(
                    labels | {"method": method},
                    partial(_simulate, share, centre),
                    rui.Normal(sd=1),
                    projection=[_projection(share, centre)],
                    alternatives=[_projection(share, 0)],
                ).rename(columns={"power_1": "power"})
                for method in SPLIT_METHODS
            ]
            rows += [labels | row for row in _classical(run, share, centre)]
    table = run.table("power", rows)
    null = table[table.centre == 0]
    run.table("coverage", [null.filter(regex="truth|method|replicates|coverage")])

    panels = Panels(1, 2)
    for axes, (truth, own) in zip(panels.axes[0], table.groupby("truth", sort=False), strict=False):
        panels.curves(axes, own, "centre", "power", level=run.alpha, title=truth, xlabel="θ")
    run.figure("power", panels.finished())


def _classical(run: Run, share: float, centre: float) -> list[dict[str, Any]]:
    """The likelihood ratio test, which trusts sd = 1, and Wald's with the sandwich variance."""
    n, count, rng = run.plan.n, whole(run.plan.replicates, "replicates"), generator(run.seed, "z")
    samples = (_simulate(share, centre, n, rng) for _ in range(count))
    mean, sd = np.array([(rows.mean(), rows.std()) for rows in samples]).T
    rows = []
    for method, spread in (("LRT", 1.0), ("sandwich Wald", sd)):
        reach = stats.norm.isf(run.alpha / 2) * spread / np.sqrt(n)
        hits = int(np.sum(abs(mean - _projection(share, centre)) <= reach))
        lower, upper = binomial_interval(hits, count)
        rows.append(
            {"method": method, "n": n, "replicates": count, "failed": 0, "coverage": hits / count}
            | {"coverage_lower": lower, "coverage_upper": upper}
            | {"power": np.mean(abs(mean - _projection(share, 0)) > reach)}
        )
    return rows


EXPERIMENT = Experiment("power", PowerPlan, main)

if __name__ == "__main__":
    EXPERIMENT.main()
