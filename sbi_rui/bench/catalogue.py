"""The bench's problems: tests whose sets are hard to find."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sbi_rui.bench import shapes
from sbi_rui.bench.shapes import Cover
from sbi_rui.bench.simulators import SIMULATORS
from sbi_rui.builder.settings import usual_budget
from sbi_rui.core.errors import InputError, unknown_name
from sbi_rui.models import (
    GaussianMixture,
    GeometricMixture,
    LatentClass,
    MultivariateNormal,
    NonlinearRegression,
    NormalMixture,
    RegressionMixture,
)
from sbi_rui.protocol import InvertibleTest, boundary_of
from sbi_rui.sharp.making import guard_of
from sbi_rui.sharp.tests import SharpTest
from sbi_rui.splitting.split import split_test
from sbi_rui.studies.example import example_counts
from sbi_rui.tables.reading import read_table

__all__ = ["PROBLEMS", "Problem", "problem", "problems"]

Folder = str | os.PathLike[str] | None


def _whole_space(test: Any, n: int, rng: np.random.Generator) -> Cover:
    return test.space.sample(n, rng), 1.0


@dataclass(frozen=True)
class Problem:
    """`budget` is the one at which `recall` and `precision` are asked of the default builder."""

    make: Callable[[Folder], InvertibleTest]
    budget: int
    recall: float
    precision: float
    cover: Callable[[Any, int, np.random.Generator], Cover] = _whole_space


def _geometric(components: int, rows: int, folder: Folder) -> InvertibleTest:
    counts = example_counts(rows, np.random.default_rng(0))
    return split_test(counts, GeometricMixture(components), divergence="l2")


_OTHER_COUNTS: dict[str, Callable[[np.random.Generator], Any]] = {
    "lognormal": lambda rng: rng.lognormal(1, 1, 1500).round(),
    "poisson": lambda rng: rng.poisson(4, 1000),
    "two_kinds": lambda rng: rng.geometric(rng.choice([0.08, 0.42], 1000)) - 1,
    "many_zeros": lambda rng: rng.poisson(6, 600) * (rng.random(600) < 0.4),
}


def _two_geometrics(kind: str, folder: Folder) -> InvertibleTest:
    counts = _OTHER_COUNTS[kind](np.random.default_rng(0))
    return split_test(counts, GeometricMixture(2), divergence="l2")


def _species(name: str, folder: Folder) -> InvertibleTest:
    if folder is None:
        raise InputError(f"The problem {name!r} needs the folder that holds {name}.csv.")
    table = read_table(Path(folder) / f"{name}.csv", columns="abundance", counts="taxa")
    model = GeometricMixture(4, start=1)
    return split_test(table.data, model, divergence="l2", counts=table.counts)


def _normal_mixture(folder: Folder) -> InvertibleTest:
    rows = np.random.default_rng(0).standard_t(8, 4000)
    return split_test(rows, NormalMixture(3, mean=(-4, 4), sd=(0.2, 4)))


def _normals(count: int, size: int, rows: int, covariance: str, folder: Folder) -> InvertibleTest:
    """Clusters that touch, with heavier tails than normal ones, and correlations if "full"."""
    rng = np.random.default_rng(0)
    cluster = rng.choice(
        count, rows, p=np.arange(count, 2 * count) / np.arange(count, 2 * count).sum()
    )
    centres = 2.5 * (
        np.arange(count)[:, None] + np.arange(size) * (np.arange(count)[:, None] + 1) % count
    )
    roots = np.eye(size) * rng.uniform(0.6, 1.4, (count, size, 1))
    roots += np.tril(rng.normal(0, 0.4, roots.shape), -1) * (covariance == "full")
    noise = rng.standard_normal((rows, size)) / np.sqrt(rng.chisquare(20, (rows, 1)) / 20)
    data = centres[cluster] + np.einsum("nij,nj->ni", roots[cluster], noise)
    return split_test(data, GaussianMixture(count, covariance))


def _classes(count: int, spare: int, items: int, rows: int, folder: Folder) -> InvertibleTest:
    """The model has so many `spare` classes more than the truth."""
    rng = np.random.default_rng(0)
    probs = rng.uniform(0.1, 0.9, (count - spare, items))[rng.integers(count - spare, size=rows)]
    return split_test(rng.random(probs.shape) < probs, LatentClass(count))


def _curve(folder: Folder) -> InvertibleTest:
    """A dose-response curve, whose errors grow with the dose."""
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 6, 400)
    rows = pd.DataFrame({"x": x, "y": 1 + 8 * x**2 / (4 + x**2) + rng.normal(0, 0.5 + x / 6)})
    start = {"low": 0, "top": 5, "half": 1, "steep": 1}
    positive = dict.fromkeys(["half", "steep"], (0, None))
    curve = "y ~ low + top / (1 + (half / x) ** steep)"
    return split_test(rows, NonlinearRegression(curve, start, coef=positive))


def _lines(count: int, folder: Folder) -> InvertibleTest:
    """Two lines with Student errors."""
    rng = np.random.default_rng(0)
    x, is_high = rng.standard_normal(count), rng.random(count) < 0.4
    rows = pd.DataFrame({"x": x, "y": x + is_high * (5 + x) + rng.standard_t(8, count)})
    return split_test(rows, RegressionMixture("y ~ x"))


def _location(folder: Folder) -> InvertibleTest:
    rows = np.random.default_rng(0).standard_normal((1000, 20))
    return split_test(rows, MultivariateNormal(20, mean=(-5, 5)))


def _around_location(test: Any, n: int, rng: np.random.Generator) -> Cover:
    """With m the test mean less the pilot, a member lies within |m| + 2zs/√n of the test mean."""
    rows, dim = test.test_rows, test.space.dim
    widest = np.sqrt(np.linalg.eigvalsh(np.cov(rows.T))[-1] / len(rows))
    radius = np.linalg.norm(rows.mean(axis=0) - test.pilot) + 2 * boundary_of(0.05) * widest + 0.01
    return rows.mean(axis=0) + radius * shapes.in_ball(n, dim, rng), shapes.ball_volume(
        radius / 10, dim
    )


def _sharpened(split: Problem) -> Problem:
    return replace(
        split, make=lambda folder: SharpTest(guard_of(split.make(folder))), precision=0.9
    )


PROBLEMS = {
    "geometric_2": Problem(partial(_geometric, 2, 1000), 2000, 0.99, 0.97),
    "geometric_5": Problem(partial(_geometric, 5, 10_000), 10_000, 0.99, 0.97),
    "geometric_10": Problem(partial(_geometric, 10, 1000), 20_000, 0.99, 0.97),
    "geometric_20": Problem(partial(_geometric, 20, 1000), 20_000, 0.99, 0.97),
    "apples": Problem(partial(_species, "apples"), 20_000, 0.99, 0.95),
    "hawaii": Problem(partial(_species, "hawaii"), 20_000, 0.99, 0.95),
    "normal_mixture": Problem(_normal_mixture, 20_000, 0.99, 0.90),
    "curve": Problem(_curve, 8500, 0.99, 0.90),
    "lines": Problem(partial(_lines, 800), 11_500, 0.99, 0.90),
    "lines_5000": Problem(partial(_lines, 5000), 11_500, 0.99, 0.90),
    "location_20": Problem(_location, 40_000, 0.99, 0.80, _around_location),
    "shell": Problem(
        partial(shapes.in_the_cube, shapes.shell), 30_000, 0.98, 0.85, shapes.around_shell
    ),
    "balls": Problem(
        partial(shapes.in_the_cube, shapes.balls), 30_000, 0.98, 0.85, shapes.around_balls
    ),
    "tube": Problem(
        partial(shapes.in_the_cube, shapes.tube), 30_000, 0.98, 0.85, shapes.around_tube
    ),
    "bent_2": Problem(partial(shapes.bent, 2), 4000, 0.99, 0.95, shapes.around_bent),
    "bent_5": Problem(partial(shapes.bent, 5), 8500, 0.99, 0.85, shapes.around_bent),
    "discrimination_2": Problem(shapes.discrimination_2, 1000, 0.99, 0.95),
    "discrimination_8": Problem(shapes.discrimination_8, 5000, 0.99, 0.95),
    "himmelblau": Problem(shapes.himmelblau, 1000, 0.99, 0.95),
    "normals_11": Problem(partial(_normals, 2, 2, 5000, "full"), 17_500, 0.99, 0.9),
    "normals_14": Problem(partial(_normals, 3, 3, 1500, "spherical"), 22_000, 0.995, 0.95),
    "normals_20": Problem(partial(_normals, 3, 3, 1500, "diag"), 31_000, 0.995, 0.95),
    "normals_20_tenfold": Problem(partial(_normals, 3, 3, 15_000, "diag"), 31_000, 0.995, 0.95),
    "normals_59": Problem(partial(_normals, 4, 4, 5000, "full"), 80_000, 0.99, 0.9),
    "classes_50": Problem(partial(_classes, 3, 0, 16, 5000), 76_000, 0.99, 0.9),
    "classes_83": Problem(partial(_classes, 4, 1, 20, 3000), 80_000, 0.99, 0.9),
    "geometric_50": Problem(partial(_geometric, 50, 1000), 20_000, 0.995, 0.95),
    "geometric_250": Problem(partial(_geometric, 250, 1000), 20_000, 0.99, 0.9),
}
PROBLEMS |= {
    f"geometric_2_{kind}": Problem(partial(_two_geometrics, kind), 2000, 0.99, 0.97)
    for kind in _OTHER_COUNTS
}
PROBLEMS |= {
    f"sharp_{name}": _sharpened(PROBLEMS[name])
    for name in ("geometric_2", "geometric_5", "geometric_10", "geometric_20", "normal_mixture")
}


def problems() -> list[str]:
    """The names of the bench's own problems: the tests, and then the simulators."""
    return [*PROBLEMS, *SIMULATORS]


def problem(choice: Any) -> Problem:
    """By its name; or a user's test, with the budget that `build_set` would give it."""
    if isinstance(choice, InvertibleTest):
        return Problem(lambda _: choice, usual_budget(choice.space.dim), 0.99, 0.9)
    if not isinstance(choice, str):
        raise InputError(
            f"problem must be a name from bench.problems(), or a test, not {choice!r}."
        )
    if choice not in PROBLEMS:
        raise unknown_name("problem", choice, problems())
    return PROBLEMS[choice]
