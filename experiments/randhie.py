"""Doctor visits in the RAND health insurance experiment: a Poisson regression that is wrong."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from omegaconf import MISSING
from scipy import stats

import sbi_rui as rui
from experiments.figures import Panels
from experiments.runner import Experiment, Run
from sbi_rui.core.arrays import whole

__all__ = ["EXPERIMENT"]


@dataclass
class RandhiePlan:
    covariates: int = MISSING  # the first so many of the nine
    stride: int = MISSING  # use one row in so many
    methods: list[str] = MISSING
    surrogate: str = MISSING
    budget: int | None = MISSING
    audit_budget: int | None = MISSING


def main(run: Run) -> None:
    try:
        import statsmodels.api as sm
    except ImportError:
        raise rui.InputError("The data come with statsmodels: pip install statsmodels.") from None

    frame = sm.datasets.randhie.load_pandas().data[:: whole(run.plan.stride, "stride")]
    visits = frame["mdvis"]
    covariates = frame.drop(columns="mdvis").iloc[:, : whole(run.plan.covariates, "covariates")]
    design = sm.add_constant(covariates).rename(columns={"const": "intercept"})
    glm = sm.GLM(visits, design, family=sm.families.Poisson())
    trusting, sandwich = glm.fit(), glm.fit(cov_type="HC0")
    dispersion = trusting.pearson_chi2 / trusting.df_resid
    print(f"{len(visits):,} rows, whose variance is {dispersion:.2f} times the model's.")

    single, joint = (np.sqrt(stats.chi2.isf(run.alpha, k)) for k in (1, design.shape[1]))
    reaches = {
        "Poisson Wald": single * trusting.bse,
        "sandwich": single * sandwich.bse,
        "sandwich, simultaneous": joint * sandwich.bse,
    }
    intervals = {
        name: pd.DataFrame({"lower": sandwich.params - reach, "upper": sandwich.params + reach})
        for name, reach in reaches.items()
    }
    for method in run.plan.methods:
        region = run.region({"method": method}, (covariates, visits), rui.PoissonRegression())
        intervals[method] = region.intervals()[["lower", "upper", "at_edge"]]
    parts = [
        own.assign(
            estimate=sandwich.params,
            times_sandwich=(own.upper - own.lower) / (2 * reaches["sandwich"]),
        )
        for own in intervals.values()
    ]
    joined = pd.concat(parts, keys=intervals, names=["method", "parameter"]).reset_index()
    table = run.table("intervals", [joined])

    panels = Panels(1, 1, width=9)
    axes = panels.axes[0, 0]
    for k, (method, own) in enumerate(table.groupby("method", sort=False)):
        x = np.arange(len(own)) + 0.7 * (k + 0.5) / len(intervals) - 0.35
        ends = own[["lower", "upper"]].to_numpy().T - own.estimate.to_numpy()
        ends /= sandwich.bse.to_numpy()
        style = panels.style(method) | {"linestyle": "none", "markersize": 4}
        axes.vlines(x, *ends, color=style["color"], linewidth=1)
        axes.plot(np.tile(x, 2), ends.ravel(), **style)
    axes.axhline(0, color="0.75", zorder=0)
    axes.set_xticks(range(design.shape[1]), design.columns)
    axes.set_ylabel("sandwich standard errors\nfrom the estimate")
    run.figure("intervals", panels.finished())


EXPERIMENT = Experiment("randhie", RandhiePlan, main)

if __name__ == "__main__":
    EXPERIMENT.main()
