"""Example 1: Negative Binomial counts under a Geometric mixture, wrong and not identified."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from omegaconf import MISSING
from scipy import stats

import sbi_rui as rui
from experiments import wald
from experiments.figures import Panels
from experiments.runner import Experiment, Plan, Run, settings_of
from sbi_rui.core.arrays import Array
from sbi_rui.core.seeds import generator
from sbi_rui.models import Sample

__all__ = ["EXPERIMENT"]

TRUTH = stats.nbinom(16 / 14, 4 / 18)
KL_PROB = 1 / (1 + TRUTH.mean())
ALTERNATIVE_PROB = 0.23

Membership = Callable[[Array], Array] | None  # of points (π, λ₁, λ₂); None where there is no set


@dataclass
class MixturePlan(Plan):
    components: list[int] = MISSING
    compared: int = MISSING  # data sets on which the classical sets are built too
    resamples: int = MISSING
    pixels: int = MISSING  # along each side of a set's picture


def main(run: Run) -> None:
    studies = [
        run.study(
            {"method": method, "components": k},
            TRUTH,
            rui.GeometricMixture(k),
            alternatives=np.r_[np.full(k, 1 / k), np.full(k, ALTERNATIVE_PROB)],
            sizes=run.plan.sizes if k == 2 else 0,
        ).filter(regex="^(?!target_)")
        for method in ("L2", "KL")
        for k in run.plan.components
    ]
    by_components = run.table("components", studies)

    sets = [_sets(run, k) for k in range(run.plan.compared)]
    methods = ("KL", "sandwich Wald", "bootstrap")
    run.table("classical", [_coverage(name, [own[name] for own in sets]) for name in methods])

    panels = Panels(2, 3)
    shown = next((own for own in sets if all(own.values())), sets[0])
    for axes, name in zip(panels.axes[0], ("L2", *methods[1:]), strict=True):
        _draw_shadow(axes, name, shown[name], run.plan.pixels)
    largest = by_components[by_components.n == by_components.n.max()]
    panels.curves(panels.axes[1, 0], largest, "components", "coverage", level=1 - run.alpha)
    against = f"power against λ = {ALTERNATIVE_PROB}"
    panels.curves(panels.axes[1, 1], largest, "components", "power_1", ylabel=against, ylim=(0, 1))
    _draw_shadow(panels.axes[1, 2], "KL", shown["KL"], run.plan.pixels)
    run.figure("mixture", panels.finished())


def _sets(run: Run, number: int) -> dict[str, Membership]:
    rng = generator(run.seed, "classical", number)
    counts = TRUTH.rvs(max(run.plan.n), random_state=rng).astype(float)
    sample = Sample.tally(counts)
    estimate = wald.maximum_likelihood([sample])[0]
    classical = {
        "sandwich Wald": wald.sandwich_set(sample, estimate, run.alpha),
        "bootstrap": wald.bootstrap_set(sample, estimate, run.alpha, run.plan.resamples, rng),
    }

    def robust(method: str) -> Membership:
        test = rui.split_test(counts, rui.GeometricMixture(), seed=number, **settings_of(method))
        return lambda points: test.contains(np.c_[1 - points[:, 0], points], run.alpha)

    ellipsoids = {name: found and found.contains for name, found in classical.items()}
    return {"L2": robust("L2"), "KL": robust("KL"), **ellipsoids}


def _coverage(method: str, sets: list[Membership]) -> dict[str, object]:
    """The KL projection is three segments: any π with equal λ, and either λ free at weight 0."""
    free, zero = np.linspace(0.001, 0.999, 999), np.zeros(999)
    same = zero + KL_PROB
    segments = [np.c_[free, same, same], np.c_[zero, same, free], np.c_[zero + 1, free, same]]
    held = np.array(
        [[own(part) if own else zero > 0 for part in segments] for own in sets]
    )  # (sets, segments, points)
    return {
        "method": method,
        "replicates": len(sets),
        "has_a_set": np.mean([own is not None for own in sets]),
        "holds_some_point": held.any(axis=(1, 2)).mean(),
        "holds_equal_weights": held[:, 0, len(free) // 2].mean(),
        "holds_every_point": held.all(axis=(1, 2)).mean(),
    }


def _draw_shadow(axes: Any, name: str, contains: Membership, pixels: int) -> None:
    """The (λ₁, λ₂) that are members with some π, and darker, with π = ½. A dot is the target."""
    probs, shares = (np.arange(pixels) + 0.5) / pixels, np.linspace(0, 1, pixels // 4 * 2 + 1)
    points = np.stack(np.meshgrid(shares, probs, probs, indexing="ij"), axis=-1)
    if contains:
        inside = contains(points.reshape(-1, 3)).reshape(points.shape[:3])
        shade = inside.any(axis=0) + 1.0 * inside[len(shares) // 2]
        axes.imshow(shade.T, "Greys", vmin=0, vmax=3, origin="lower", extent=(0, 1, 0, 1))
    title = f"{name}\nany π (light), π = ½ (dark)" if contains else f"{name}: singular"
    if name != "L2":
        axes.plot(KL_PROB, KL_PROB, "wo", markeredgecolor="black", markersize=4)
    axes.set(xlabel="λ₁", ylabel="λ₂", title=title, xlim=(0, 1), ylim=(0, 1))


EXPERIMENT = Experiment("mixture", MixturePlan, main)

if __name__ == "__main__":
    EXPERIMENT.main()
