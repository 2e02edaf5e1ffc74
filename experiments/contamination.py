"""Three contaminated normals, under a normal location model and a location-scale one."""

from dataclasses import dataclass
from typing import Any

import pandas as pd
from omegaconf import MISSING
from scipy import stats

import sbi_rui as rui
from experiments.approximate import METRICS, approximate_set
from experiments.figures import Panels
from experiments.runner import Experiment, Plan, Run

__all__ = ["CASES", "EXPERIMENT"]


def _normals(*parts: tuple[float, float, float]) -> Any:
    """A mixture from each component's weight, mean and standard deviation."""
    components = [stats.Normal(mu=mean, sigma=sd) for _, mean, sd in parts]
    return stats.Mixture(components, weights=[part[0] for part in parts])


CASES = {
    1: _normals((0.99, 0, 1), (0.01, 0, 30)),
    2: _normals((0.94, 0, 1), (0.01, 20, 20), (0.05, -30, 20)),
    3: _normals((0.7, 2, 1), (0.2, -2, 1), (0.1, 0, 30)),
}
MODELS = {"location": rui.Normal(sd=1), "location_scale": rui.Normal()}


@dataclass
class ContaminationPlan(Plan):
    cases: list[int] = MISSING
    betas: list[float] = MISSING
    approximate_replicates: int = MISSING  # for Hellinger and TV


def main(run: Run) -> None:
    plan = run.plan
    if not plan.cases or not set(plan.cases) <= set(CASES):
        raise rui.InputError(f"cases must be some of {list(CASES)}, not {plan.cases}.")
    methods = ["split LRT", "KL", *(f"DP {beta:g}" for beta in plan.betas), *METRICS]
    targets = [
        {"case": case} | approximate_set(CASES[case], MODELS["location_scale"], method)
        for case in plan.cases
        for method in METRICS
    ]
    run.table("approximate_sets", targets)
    for family, model in MODELS.items():
        studies = [
            run.study(
                {"case": case, "method": method},
                CASES[case],
                model,
                replicates=plan.approximate_replicates if method in METRICS else plan.replicates,
            )
            for case in plan.cases
            for method in methods
        ]
        _draw(run, family, run.table(family, studies))


def _draw(run: Run, family: str, table: pd.DataFrame) -> None:
    panels = Panels(3 if run.plan.sizes else 1, len(run.plan.cases))
    for (first, *others), (case, own) in zip(panels.axes.T, table.groupby("case"), strict=True):
        panels.curves(first, own, "n", "coverage", level=1 - run.alpha, title=f"Case {case}")
        sizes = {"excess": "median excess divergence", "width_mean": "median width in the mean"}
        for axes, (column, label) in zip(others, sizes.items(), strict=False):
            panels.curves(axes, own, "n", column, yscale="log", ylabel=label)
    run.figure(family, panels.finished())


EXPERIMENT = Experiment("contamination", ContaminationPlan, main)

if __name__ == "__main__":
    EXPERIMENT.main()
