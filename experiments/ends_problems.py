"""The problems on which reported ends are checked: each model, divergence and kind of data."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import distributions as D

import sbi_rui as rui
from sbi_rui.core.arrays import Array
from sbi_rui.core.seeds import generator

__all__ = ["FAMILIES", "KINDS", "Case", "cases", "make", "normals_in_three_variables"]

KINDS = ("clean", "contaminated", "miscoded")
_CODE = 999.0  # stands for a missing value


class Family(NamedTuple):
    model: Callable[[], Any]
    draw: Callable[[int, np.random.Generator], Any]
    robust: str | None
    plain: str | None = "kl"


class Case(NamedTuple):
    family: str
    divergence: str
    kind: str


def normals_in_three_variables() -> rui.TorchModel:
    """Three spherical components: 14 free parameters."""

    def law(theta):
        def block(name):
            return torch.stack([theta[f"{name}_{k}"] for k in (1, 2, 3)], dim=1)

        centres = torch.stack([block(name) for name in "xyz"], dim=2)
        parts = D.Independent(D.Normal(centres, block("sd")[..., None]), 1)
        return D.MixtureSameFamily(D.Categorical(block("weight")), parts)

    means = {f"{name}_{k}": (-6, 6) for name in "xyz" for k in (1, 2, 3)}
    sds = {f"sd_{k}": (0.3, 4) for k in (1, 2, 3)}
    return rui.TorchModel(law, rui.Product(rui.Simplex(3), rui.Box(**means, **sds)))


def _student() -> rui.TorchModel:
    space = rui.Box(df=(1, 30), loc=(-5, 5), scale=(0.1, 10))
    return rui.TorchModel(lambda t: D.StudentT(t["df"], t["loc"], t["scale"]), space)


def _censored() -> rui.Simulator:
    def draw(theta, n, rng):
        return np.maximum(rng.normal(theta["level"], 1, n), 0)

    return rui.Simulator(draw, rui.Box(level=(-3, 3)), draws=150)


def _two_modes(n, rng):
    return np.where(rng.random(n) < 0.35, rng.normal(-2, 1, n), rng.normal(2, 1, n))


def _overdispersed(n, rng):
    return rng.negative_binomial(16 / 14, 4 / 18, n)


def _clusters(n, rng):
    centres = np.array([[-2, 0, 0], [2, 1, 0], [0, -2, 2]])
    return centres[rng.choice(3, n, p=[0.5, 0.3, 0.2])] + rng.standard_normal((n, 3))


def _regression(respond):
    def draw(n, rng):
        x = np.column_stack([rng.standard_normal(n), rng.random(n) < 0.2])
        return x, respond(0.5 + x @ [0.8, -0.5], rng).astype(float)

    return draw


FAMILIES = {
    "two Geometrics": Family(rui.GeometricMixture, _overdispersed, "l2"),
    "three Geometrics": Family(
        lambda: rui.GeometricMixture(3),
        lambda n, r: r.geometric(r.choice([0.04, 0.5], n)) - 1,
        "l2",
    ),
    "Poisson": Family(rui.Poisson, _overdispersed, "hellinger"),
    "two Poissons": Family(
        rui.PoissonMixture, lambda n, r: r.poisson(r.choice([2, 2, 9], n)), "l2"
    ),
    "Negative Binomial": Family(
        rui.NegativeBinomial, lambda n, r: r.negative_binomial(8, 0.65, n), "density_power"
    ),
    "Bernoulli": Family(rui.Bernoulli, lambda n, r: r.random(n) < 0.1, "l2"),
    "Normal": Family(rui.Normal, lambda n, r: r.standard_t(6, n), "density_power"),
    "two normals": Family(rui.NormalMixture, _two_modes, "l2"),
    "two normals, sd bounded": Family(
        lambda: rui.NormalMixture(2, sd=(0.02, 20)), _two_modes, "l2"
    ),
    "two normals, rounded": Family(
        rui.NormalMixture, lambda n, r: (5 * _two_modes(n, r)).round(), "density_power"
    ),
    "three normals, bounded": Family(
        lambda: rui.NormalMixture(3, mean=(-8, 8), sd=(0.2, 4)),
        lambda n, r: r.normal(r.choice([-4, 0, 4], n), 0.8),
        "l2",
    ),
    "multivariate normal": Family(
        lambda: rui.MultivariateNormal(3), lambda n, r: r.standard_normal((n, 3)), "density_power"
    ),
    "linear regression": Family(
        rui.LinearRegression, _regression(lambda mean, r: r.normal(mean)), "density_power"
    ),
    "Poisson regression": Family(
        rui.PoissonRegression, _regression(lambda log, r: r.poisson(np.exp(log))), "density_power"
    ),
    "logistic regression": Family(
        rui.LogisticRegression, _regression(lambda odds, r: r.logistic(odds) > 0), "density_power"
    ),
    "causal pair": Family(
        rui.CausalPair, lambda n, r: r.standard_normal((n, 2)) @ [[1, 0.5], [0, 1]], "density_power"
    ),
    "torch Student": Family(_student, lambda n, r: r.standard_t(4, n), "l2"),
    "torch mixture": Family(normals_in_three_variables, _clusters, None),
    "Gaussian mixture": Family(lambda: rui.GaussianMixture(3, "diag"), _clusters, "l2"),
    "full Gaussian mixture": Family(rui.GaussianMixture, lambda n, r: _clusters(n, r)[:, :2], "l2"),
    "latent classes": Family(
        rui.LatentClass, lambda n, r: r.random((n, 6)) < r.choice([0.2, 0.7], (n, 1)), "l2"
    ),
    "Negative Binomial regression": Family(
        rui.NegativeBinomialRegression,
        _regression(lambda log, r: r.negative_binomial(2, 2 / (2 + np.exp(log)))),
        "density_power",
    ),
    "simulator": Family(_censored, lambda n, r: np.maximum(r.normal(0.5, 1, n), 0), "mmd", None),
}


def cases() -> list[Case]:
    return [
        Case(name, divergence, kind)
        for name, family in FAMILIES.items()
        for divergence in filter(None, (family.plain, family.robust))
        for kind in KINDS
    ]


def make(case: Case, seed: int) -> tuple[Any, Array]:
    """The test, on between 150 and 1,200 rows, and the numbers that occur in its data."""
    rng, family = generator(seed, *case), FAMILIES[case.family]
    model, data = family.model(), family.draw(int(150 * 8 ** rng.random()), rng)
    rows = np.column_stack(data if isinstance(data, tuple) else [data]).astype(float)
    if case.kind != "clean":
        _spoil(rows, case.kind, model, rng)
    data = (rows[:, :-1], rows[:, -1]) if isinstance(data, tuple) else rows
    return rui.split_test(data, model, divergence=case.divergence, seed=seed), np.unique(rows)


def _spoil(rows: Array, kind: str, model: Any, rng: np.random.Generator) -> None:
    """Contamination redraws 5% of the last column. Miscoding sets 3% of the first to a code."""
    column = rows[:, -1 if kind == "contaminated" else 0]
    hit = rng.random(len(rows)) < (0.05 if kind == "contaminated" else 0.03)
    if set(column) <= {0, 1}:  # a yes or no can only be flipped
        column[hit] = 1 - column[hit]
    elif kind == "miscoded":
        column[hit] = _CODE
    else:
        outlying = 10 * column.std() * rng.standard_normal(hit.sum())
        outlying = abs(outlying) if model.discrete else outlying
        column[hit] = outlying.round() if (column % 1 == 0).all() else outlying
