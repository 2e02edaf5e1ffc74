"""Coverage problems for each rule of the wider cut: spare components, rivals, bumps and steps."""

import itertools

import numpy as np
import pandas as pd
from scipy import special, stats

import sbi_rui as rui
from experiments.problem import Problem

__all__ = ["problems"]

_NODES = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)  # stand for a standard normal


def _normals(gap, components=2, floor=0.25, quantity="sorted_mean_1", divergence="kl", n=272):
    """With no gap, or a spare component, any split of a true one is the projection."""
    spare = components - 2
    truth = np.r_[
        0.36, [0.64 / (1 + spare)] * (1 + spare), 0, [gap] * (1 + spare), [1] * components
    ]
    model = rui.NormalMixture(components, sd=(floor, 9))
    return Problem(
        lambda n, rng: rng.normal(gap * (rng.random(n) < 0.64)),
        model,
        n,
        quantity,
        truth,
        divergence,
    )


def _spare_in_several_variables(size):
    """The spare component has no weight and may lie anywhere. The hardest place to hold is far."""
    roots = np.eye(size)[np.tril_indices(size)]
    truth = np.r_[1, 0, np.zeros(size), roots, np.full(size, 8), roots]
    model = rui.GaussianMixture(2, sd=(0.25, 9))
    return Problem(
        lambda n, rng: rng.standard_normal((n, size)), model, 272, "sorted_mean_2_1", truth
    )


def _spare_class(items):
    truth = np.r_[1, 0, np.full(items, 0.4), np.full(items, 0.99)]
    return Problem(
        lambda n, rng: 1 * (rng.random((n, items)) < 0.4),
        rui.LatentClass(2),
        400,
        "sorted_mean_2",
        truth,
    )


def _four_poissons():
    rates = np.array([1, 3, 6, 12])
    return Problem(
        lambda n, rng: rng.poisson(rng.choice(rates, n)),
        rui.PoissonMixture(4),
        300,
        ["sorted_mean_2", "P(0)"],
        np.r_[[0.25] * 4, rates],
    )


def _wrong_geometrics():
    def simulate(n, rng):
        return rng.negative_binomial(0.7, 0.15, n)

    return Problem(simulate, rui.GeometricMixture(2), 300, ["sorted_mean_2", "P(0)"])


def _light_and_far(weight):
    return Problem(
        lambda n, rng: rng.normal(12.0 * (rng.random(n) < weight)),
        rui.NormalMixture(2, sd=(0.25, 9)),
        300,
        ["sorted_weight_2", "sorted_mean_2", "mean"],
        [1 - weight, weight, 0, 12, 1, 1],
    )


def _two_rivals(gap):
    """Three even clusters, for two components. By symmetry, either outer one may stand alone."""
    centres, model = gap * np.array([-1, 0, 1]), rui.NormalMixture(2, sd=(0.25, 9))
    population = (centres[:, None] + _NODES).ravel()
    fit = rui.fit(population, model).test.estimate
    return Problem(
        lambda n, rng: rng.normal(rng.choice(centres, n)),
        model,
        300,
        ["sorted_weight_1", "sorted_mean_1"],
        np.array([fit, fit * [1, 1, -1, -1, 1, 1]]),
    )


def _three_rivals(radius):
    """Three clusters at the corners of a triangle, of which any two may share a component."""
    angles = 0.3 + 2 * np.pi * np.arange(3) / 3
    centres = radius * np.column_stack([np.cos(angles), np.sin(angles)])
    truths = []
    for pair in map(list, itertools.combinations(range(3), 2)):
        half = np.diff(centres[pair], axis=0)[0] / 2
        root = np.linalg.cholesky(np.eye(2) + np.outer(half, half))[np.tril_indices(2)]
        truths.append(
            np.r_[
                2 / 3,
                1 / 3,
                centres[pair].mean(axis=0),
                root,
                np.delete(centres, pair, 0)[0],
                1,
                0,
                1,
            ]
        )
    return Problem(
        lambda n, rng: rng.normal(centres[rng.integers(3, size=n)]),
        rui.GaussianMixture(2, sd=(0.25, 30)),
        300,
        ["sorted_weight_1", "sorted_mean_1_2"],
        np.array(truths),
    )


def _near_a_swap():
    """Two components that differ in their spread, and hardly in their mean."""

    def simulate(n, rng):
        is_wide = rng.random(n) < 0.3
        return rng.normal(0.02 * is_wide, np.where(is_wide, 5, 1))

    model = rui.NormalMixture(2, sd=(0.25, 20))
    return Problem(
        simulate, model, 400, ["sorted_weight_1", "sorted_mean_1"], [0.7, 0.3, 0, 0.02, 1, 5]
    )


def _curve(mean, model, quantity, truth, n=200):
    def simulate(n, rng):
        x = rng.random(n)
        return pd.DataFrame({"x": x, "y": mean(x) + rng.standard_normal(n)})

    return Problem(simulate, model, n, quantity, truth)


def _bump(height, width, quantity):
    model = rui.NonlinearRegression(
        f"y ~ height * exp(-0.5 * ((x - place) / {width}) ** 2)",
        {"height": 1, "place": 0.5},
        coef={"place": (0, 1)},
    )
    return _curve(
        lambda x: height * np.exp(-0.5 * ((x - 0.4) / width) ** 2),
        model,
        quantity,
        [height, 0.4, 1],
        300,
    )


def _step(size):
    model = rui.NonlinearRegression("y ~ a + b * (x > place)", {"a": 0, "b": 1, "place": 0.5})
    return _curve(lambda x: size * (x > 0.4), model, ["place", "b"], [0, size, 0.4, 1])


def _stairs():
    """Two even steps, for a model of one. Either may be the one that it takes."""
    model = rui.NonlinearRegression("y ~ a + b * (x > place)", {"a": 0, "b": 1, "place": 0.5})
    sd = (1 + 2 / 3) ** 0.5
    truths = np.array([[0, 3, 1 / 3, sd], [1, 3, 2 / 3, sd]])
    return _curve(lambda x: 2.0 * (x > 1 / 3) + 2.0 * (x > 2 / 3), model, ["place", "a"], truths)


def _two_steps():
    start = {"a": 0, "b": 1, "first": 0.25, "c": -1, "second": 0.75}
    bounds = {"first": (0, 0.5), "second": (0.5, 1)}
    model = rui.NonlinearRegression(
        "y ~ a + b * (x > first) + c * (x > second)", start, coef=bounds
    )
    return _curve(
        lambda x: 1.5 * (x > 0.3) - 1.0 * (x > 0.7),
        model,
        ["second", "c"],
        [0, 1.5, 0.3, -1, 0.7, 1],
        100,
    )


def _many_covariates_of_no_zeros():
    def simulate(n, rng):
        table = pd.DataFrame(rng.standard_normal((n, 4)), columns=list("xabc"))
        return table.assign(y=rng.poisson(np.exp(0.7 + 0.4 * table.x)))

    model = rui.ZeroInflatedRegression("y ~ x | x + a + b + c")
    truth = [0.7, 0.4, -40, 0, 0, 0, 30]
    return Problem(simulate, model, 300, ["Intercept", "x", "inflate_c"], truth)


def _in_groups(sizes, is_treated, family):
    """Each group has its own level. The projection is the closed form of the marginal means."""
    group = np.repeat(np.arange(len(sizes)), sizes)
    x = np.asarray(is_treated(group, np.arange(len(group))), float)
    model = {
        "linear": rui.LinearRegression,
        "Poisson": rui.PoissonRegression,
        "logistic": rui.LogisticRegression,
    }[family]

    def simulate(n, rng):
        level = (0.5 if family == "Poisson" else 1) * rng.standard_normal(len(sizes))[
            group
        ] + 0.5 * x
        if family == "linear":
            y = level + rng.standard_normal(len(x))
        else:
            y = rng.poisson(np.exp(1 + level)) if family == "Poisson" else rng.logistic(level) > 0
        return pd.DataFrame({"id": group, "x": x, "y": 1.0 * y})

    slope = special.logit(special.expit(_NODES + 0.5).mean()) if family == "logistic" else 0.5
    truth = [0, slope] + [1] * (family == "linear")
    return Problem(simulate, model(formula="y ~ x"), len(sizes), "x", truth, groups="id")


def _designs():
    designs = {
        "five": ([20] * 5, lambda group, row: group < 2),
        "one treated": ([10] * 40, lambda group, row: group < 1),
        "two treated": ([10] * 40, lambda group, row: group < 2),
        "one has half the rows": ([195] + [5] * 39, lambda group, row: group % 2 == 0),
        "30 pairs": ([2] * 30, lambda group, row: row % 2),
        "1,000 pairs": ([2] * 1000, lambda group, row: row % 2),
        "100": ([10] * 100, lambda group, row: group % 2),
    }
    return {
        (f"groups: {family}", name): _in_groups(*design, family)
        for family in ("linear", "Poisson", "logistic")
        for name, design in designs.items()
    }


def problems():
    far = {"quantity": ["sorted_mean_1", "median"]}
    spare = {
        (f"wider: one normal for two, with an sd floor of {floor}, {{}}", 0): _normals(
            0, floor=floor, **far
        )._replace(projection=[0, 1, -8, 0, 1, 1])
        for floor in (0.03, 0.25)
    }
    return {
        **spare,
        ("wider: a mean of two normals", 1): _normals(1),
        ("wider: three normals for two, {}", 4): _normals(4, 3, **far),
        ("wider: two normals under l2, {}", 2): _normals(2, divergence="l2", **far),
        **{
            ("wider: a spare normal in several variables", k): _spare_in_several_variables(k)
            for k in (2, 4)
        },
        **{("wider: a spare latent class, by the items", k): _spare_class(k) for k in (5, 12)},
        ("wider: four Poissons, {}", 4): _four_poissons(),
        ("wider: two Geometrics, model wrong, {}", 2): _wrong_geometrics(),
        ("wider: a light, far component, {}", 0.01): _light_and_far(0.01),
        **{("wider: two rivals, {}", gap): _two_rivals(gap) for gap in (4, 7)},
        ("wider: three rivals, {}", 6): _three_rivals(6),
        ("wider: near a swap, {}", 0.02): _near_a_swap(),
        **{
            ("wider: the height of no bump, by its width", w): _bump(0, w, "height")
            for w in (0.1, 0.01)
        },
        ("wider: the place of a faint bump", 0.6): _bump(0.6, 0.05, "place"),
        **{("wider: a step, {}", size): _step(size) for size in (0.5, 2)},
        ("wider: two even steps for one, {}", 2): _stairs(),
        ("wider: two steps, {}", 2): _two_steps(),
        ("wider: no extra zeros, with four covariates, {}", 4): _many_covariates_of_no_zeros(),
        **_designs(),
    }
