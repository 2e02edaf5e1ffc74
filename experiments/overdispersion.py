"""Negative Binomial counts under a Poisson model, and the finite-sample rules compared."""

from dataclasses import dataclass
from typing import Any

import pandas as pd
from omegaconf import MISSING
from scipy import stats

import sbi_rui as rui
from experiments.approximate import METRICS, approximate_set
from experiments.figures import Panels
from experiments.runner import Experiment, Plan, Run

__all__ = ["EXPERIMENT"]

MEAN = 10
MODEL = rui.Poisson(rate=(0, 50))


@dataclass
class OverdispersionPlan(Plan):
    ratios: list[float] = MISSING  # of the variance to the mean
    rules: list[str] = MISSING
    rules_ratio: float = MISSING
    rules_n: list[int] = MISSING
    rules_replicates: int = MISSING


def main(run: Run) -> None:
    plan = run.plan
    truths, for_rules = {ratio: _truth(ratio) for ratio in plan.ratios}, _truth(plan.rules_ratio)
    studies = [
        run.study({"ratio": ratio, "method": method}, truth, MODEL)
        for method in ("split LRT", "KL", "Hellinger", "TV")
        for ratio, truth in truths.items()
    ]
    ratios = run.table("ratios", studies)
    targets = [
        {"ratio": ratio} | approximate_set(truth, MODEL, method)
        for method in METRICS
        for ratio, truth in truths.items()
    ]
    approximate = run.table("approximate_sets", targets)
    options = {"n": plan.rules_n, "replicates": plan.rules_replicates}
    studies = [
        run.study({"method": "TV", "rule": rule}, for_rules, MODEL, threshold=rule, **options)
        for rule in plan.rules
    ]
    _draw(run, ratios, approximate, run.table("rules", studies))


def _truth(ratio: float) -> Any:
    if ratio <= 1:
        raise rui.InputError(f"A ratio of variance to mean must exceed 1, not {ratio}.")
    return stats.nbinom(MEAN / (ratio - 1), 1 / ratio)


def _draw(run: Run, ratios: pd.DataFrame, approximate: pd.DataFrame, rules: pd.DataFrame) -> None:
    panels, ratios = Panels(2, 2), ratios[ratios.n == ratios.n.max()]
    (coverage, width), (targets, by_rule) = panels.axes
    across = {"xlabel": "variance / mean"}
    panels.curves(coverage, ratios, "ratio", "coverage", level=1 - run.alpha, **across)
    for end in ("rate_lower", "rate_upper"):
        panels.curves(targets, approximate, "ratio", end, ylabel="ν-approximate set", **across)
    if run.plan.sizes:
        panels.curves(width, ratios, "ratio", "width_rate", ylabel="median width", **across)
        log = {"yscale": "log", "ylabel": "median width under TV"}
        panels.curves(by_rule, rules, "n", "width_rate", by="rule", **log)
    run.figure("overdispersion", panels.finished())


EXPERIMENT = Experiment("overdispersion", OverdispersionPlan, main)

if __name__ == "__main__":
    EXPERIMENT.main()
