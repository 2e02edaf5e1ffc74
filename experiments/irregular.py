"""Where the split LRT fails: Bernoulli models with a gap, and rare outliers that lie far away."""

from typing import Any

from scipy import stats

import sbi_rui as rui
from experiments.figures import Panels
from experiments.runner import Experiment, Plan, Run

__all__ = ["EXPERIMENT"]


def _rare_event(n: int) -> Any:
    return stats.bernoulli(0.8 / n)


def _near_tie(n: int) -> Any:
    return stats.bernoulli(0.5 + 0.5 / n)


def _far_outliers(n: int) -> Any:
    """Half an outlier in a data set, on average. The mean, and so the KL projection, is n/20."""
    far, share = n**2 / 10, 0.5 / n
    parts = [stats.Normal(mu=0, sigma=1), stats.Uniform(a=far - 1, b=far + 1)]
    return stats.Mixture(parts, weights=[1 - share, share])


def _bernoulli(*pieces: Any) -> Any:
    return rui.Bernoulli(rui.Union(*({"prob": piece} for piece in pieces)))


PROBLEMS = {
    "rare event": (
        _rare_event,
        _bernoulli(0, (0.5, 1)),
        ["split LRT", "KL", "DP 0.1", "DP 1", "Hellinger"],
    ),
    "near tie": (_near_tie, _bernoulli((0, 0.4), (0.6, 1)), ["split LRT", "KL"]),
    "two points": (_near_tie, _bernoulli(0.25, 0.75), ["split LRT", "KL"]),
    "far outliers": (_far_outliers, rui.Normal(sd=1), ["split LRT", "KL", "DP 1", "Hellinger"]),
}


def main(run: Run) -> None:
    studies = [
        run.study({"problem": name, "method": method}, truth(n), model, mean_widths=True, n=n)
        for name, (truth, model, methods) in PROBLEMS.items()
        for method in methods
        for n in run.plan.n
    ]
    table = run.table("irregular", studies)

    panels = Panels(2 if run.plan.sizes else 1, len(PROBLEMS))
    groups = table.groupby("problem", sort=False)
    for (first, *others), (name, own) in zip(panels.axes.T, groups, strict=True):
        panels.curves(first, own, "n", "coverage", level=1 - run.alpha, title=name, ylim=(0, 1.04))
        width = "width_mean" if name == "far outliers" else "width_prob"
        scale = {"yscale": "log"} if name == "far outliers" else {"ylim": (-0.04, 1.04)}
        for axes in others:
            panels.curves(axes, own, "n", width, ylabel="mean width", **scale)
    run.figure("irregular", panels.finished())


EXPERIMENT = Experiment("irregular", Plan, main)

if __name__ == "__main__":
    EXPERIMENT.main()
