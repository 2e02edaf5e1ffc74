"""The figure that explains the method, the README's, and those that the worked examples save.

python -m experiments.manual_figures docs/figures
"""

import re
import sys
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import sbi_rui as rui
from sbi_rui.proposals import Boundary

BLUE, ORANGE = "#1f4e79", "#c55a11"
# Fisher, Corbet and Williams (1943): the species of butterfly that were caught 1, 2, … 24 times.
SPECIES = [118, 74, 44, 24, 29, 22, 20, 19, 20, 15, 12, 14, 6, 12, 6, 9, 9, 6, 10, 10, 11, 5, 3, 3]


class Scattered:
    """The default proposal, which also keeps what it proposed."""

    def __init__(self):
        self.proposed = []

    def propose(self, round):
        self.proposed.append(Boundary().propose(round))
        return self.proposed[-1]


_OF_PAGES = {
    "own-models.md": ["assay"],
    "simulators.md": ["clinic"],
    "examples.md": ["zero-inflated", None, "regression-mixture", "cure", "latent-classes"],
}


def method() -> Figure:
    truth = stats.gamma(6)
    rows = truth.rvs(400, random_state=np.random.default_rng(1))
    pilot = [rows[:200].mean(), rows[:200].std()]
    test = rui.SplitTest(rui.Normal(), rows[200:], pilot)
    figure = Figure((11, 3.7), layout="constrained")
    first, second, third = figure.subplots(1, 3)

    x = np.linspace(0, 15, 200)
    first.hist(rows[:200], np.arange(16), density=True, color="0.8", label="the pilot rows")
    first.plot(x, stats.norm.pdf(x, *pilot), color=ORANGE, label="the pilot: a normal")
    first.set(title="1. Fit a pilot to half of the rows", xlabel="value", yticks=[], ylim=(0, 0.24))

    mean, sd = np.meshgrid(np.linspace(4.6, 7.4, 200), np.linspace(1.6, 3.8, 200))
    grid = np.column_stack([mean.ravel(), sd.ravel()])
    second.contourf(mean, sd, test.p_value(grid).reshape(mean.shape), [0.05, 1], colors="#a9c4de")
    second.plot(*pilot, "o", color=ORANGE, label="the pilot")
    second.plot(truth.mean(), truth.std(), "k*", ms=10, label="the closest fit to the truth")
    second.fill([], [], color="#a9c4de", label="not clearly worse than the pilot")
    second.set_title("2. Test each θ on the other half")

    region = rui.build_set(test, budget=1000, proposal=(kept := Scattered()), progress=False)
    tried = np.vstack(kept.proposed)
    inside = test.contains(tried)
    third.plot(*tried[inside].T, ".", ms=3, color=BLUE, label="accepted")
    third.plot(*tried[~inside].T, "x", ms=3, color="0.6", label="rejected")
    third.contour(mean, sd, region.p_value(grid).reshape(mean.shape), [0.05], colors=ORANGE)
    third.plot([], [], color=ORANGE, label="the surrogate")
    third.set_title("3. Learn the set from some tests")
    for ax in (second, third):
        ax.set(xlabel="mean", ylabel="sd", xlim=mean[0, [0, -1]], ylim=sd[[0, -1], 0])
    for ax in (first, second, third):
        ax.legend(loc="upper right", fontsize=9, edgecolor="none", framealpha=0.9)
    return figure


def butterflies() -> Figure:
    model = rui.GeometricMixture(2, start=1)
    test = rui.split_test(np.arange(1, 25), model, counts=SPECIES, divergence="l2")
    figure = Figure((6.4, 3.4), layout="constrained")
    rui.build_set(test, progress=False).plot_fit(ax=(ax := figure.subplots()))
    ax.set(title="", xlabel="times caught", ylabel="share of the species")
    return figure


def draw_the_examples(folder: Path) -> None:
    """Each is of the `fit` that a block of its page leaves."""
    docs = Path(__file__).resolve().parents[1] / "docs"
    for page, figures in _OF_PAGES.items():
        blocks = re.findall(r"^```python\n(.*?)^```", (docs / page).read_text("utf-8"), re.M | re.S)
        names: dict[str, Any] = {}
        for block, figure in zip(blocks, figures, strict=False):
            exec(block, names)
            if figure:
                names["fit"].plot_fit().savefig(folder / f"{figure}.png")


if __name__ == "__main__":
    for draw in (method, butterflies):
        draw().savefig(Path(sys.argv[1]) / f"{draw.__name__}.png", dpi=100)
    draw_the_examples(Path(sys.argv[1]))
