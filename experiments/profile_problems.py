"""The problems on which the coverage of the printed interval is measured.

Each has a strength, from a parameter that the data hardly determine to one that they do.
"""

import numpy as np
import pandas as pd
import torch
from scipy import special
from torch import distributions as D

import sbi_rui as rui
from experiments import groups, irregular_problems, part_problems, sharp_problems, written_problems
from experiments.problem import Problem

__all__ = ["Problem", "problems"]


class _Curve(D.Distribution):
    """Rows (x, y), with x uniform on (0, 1) and y a mixture of normals around curves of x."""

    arg_constraints, support = {}, D.constraints.real_vector

    def __init__(self, curves, sd, weights=None):
        self.curves, self.sd = curves, sd
        self.weights = [torch.ones_like(sd)] if weights is None else weights
        super().__init__(sd.shape, torch.Size([2]))

    def log_prob(self, rows):
        x, y = rows.unbind(-1)
        pairs = zip(self.curves(x), self.weights, strict=True)
        logs = [
            D.Normal(mean, self.sd).log_prob(y) + w.clamp(min=1e-300).log() for mean, w in pairs
        ]
        return logs[0] if len(logs) == 1 else torch.logaddexp(*logs)

    def sample(self, shape=()):
        x = torch.rand(*shape, *self.batch_shape, dtype=torch.float64)
        means = self.curves(x)
        mean = torch.where(torch.rand_like(x) < self.weights[0], means[0], means[-1])
        return torch.stack([x, mean + self.sd * torch.randn_like(x)], dim=-1)


def _curve_model(curve, **bounds):
    def make(t):
        return _Curve(lambda x: [curve(t, x)], t["sd"])

    return rui.TorchModel(make, rui.Box(**bounds, sd=(0.05, 20)))


def _curve_rows(model_curve, truth, errors):
    def simulate(n, rng):
        x = rng.random(n)
        return np.c_[x, model_curve(truth, torch.tensor(x)).numpy() + errors(x, rng)]

    return simulate


def _bump(height):
    def curve(t, x):
        return t["height"] * torch.exp(-0.5 * ((x - t["place"]) / 0.05) ** 2)

    truth = {"height": height, "place": 0.4, "sd": 1}
    model = _curve_model(curve, height=(-9, 9), place=(0, 1))
    simulate = _curve_rows(curve, truth, lambda x, rng: rng.standard_normal(len(x)))
    return Problem(simulate, model, 300, "height", truth)


def _kink(size):
    def curve(t, x):
        return t["level"] + t["slope"] * x + t["size"] * (x - t["place"]).clamp(min=0)

    truth = {"level": 0, "slope": 1, "size": size, "place": 0.5, "sd": (13 / 12) ** 0.5}
    model = _curve_model(curve, level=(-30, 30), slope=(-90, 90), size=(-90, 90), place=(0.1, 0.9))
    simulate = _curve_rows(curve, truth, lambda x, rng: (0.5 + x) * rng.standard_normal(len(x)))
    return Problem(simulate, model, 200, ["size", "place"], truth)


def _emax(top):
    def curve(t, x):
        return t["top"] * x / (t["half"] + x)

    truth = {"top": top, "half": 0.2, "sd": (13 / 12 * 5 / 3) ** 0.5}
    model = _curve_model(curve, top=(0, 200), half=(0.001, 20))
    simulate = _curve_rows(curve, truth, lambda x, rng: (0.5 + x) * rng.standard_t(5, len(x)))
    return Problem(simulate, model, 100, "half", truth)


def _two_lines(gap):
    """The lines' intercepts lie on either side of 0, which tells them apart."""

    def make(t):
        def curves(x):
            return [t["low"] + t["slope"] * x, t["high"] + t["other"] * x]

        return _Curve(curves, t["sd"], [t["weight"], 1 - t["weight"]])

    def simulate(n, rng):
        x, is_low = rng.random(n), rng.random(n) < 0.4
        return np.c_[x, np.where(is_low, -gap / 2 - x, gap / 2 + x) + rng.standard_normal(n)]

    slopes = dict.fromkeys(("slope", "other"), (-15, 15))
    space = rui.Box(weight=(0.05, 0.95), low=(-15, 0), high=(0, 15), **slopes, sd=(0.2, 9))
    return Problem(
        simulate, rui.TorchModel(make, space), 300, "slope", [0.4, -gap / 2, gap / 2, -1, 1, 1]
    )


def length(theta):
    return theta.norm(dim=1)


def product(theta):
    return theta[:, 0] * theta[:, 1]


def _means(errors, quantity):
    """Each mean lies so many standard errors from 0."""
    means = np.array(errors) / 200**0.5
    return Problem(
        lambda n, rng: means + rng.standard_normal((n, len(means))),
        rui.MultivariateNormal(len(means)),
        200,
        quantity,
        means,
    )


def _light(weight):
    return Problem(
        lambda n, rng: rng.normal(4.0 * (rng.random(n) < weight)),
        rui.NormalMixture(2, sd=1),
        300,
        "sorted_weight_2",
        [1 - weight, weight, 0, 4],
    )


def _two_normals(gap, is_right=True):
    def simulate(n, rng):
        errors = rng.standard_normal(n) if is_right else (rng.gamma(8, size=n) - 8) / 8**0.5
        return gap * (rng.random(n) < 0.64) + errors

    truth = [0.36, 0.64, 0, gap, 1, 1] if is_right else None
    return Problem(simulate, rui.NormalMixture(2, sd=(0.25, 9)), 272, "sorted_mean_1", truth)


def _two_poissons(second):
    return Problem(
        lambda n, rng: rng.poisson(np.where(rng.random(n) < 0.5, 3, second)),
        rui.PoissonMixture(2),
        300,
        "sorted_mean_2",
        [0.5, 0.5, 3, second],
    )


def _rare(events, model, divergence="kl"):
    def simulate(n, rng):
        return rng.poisson(events / n, n) if name == "rate" else rng.random(n) < events / n

    name = "rate" if isinstance(model, rui.Poisson) else "prob"
    return Problem(simulate, model, 200, name, [events / 200], divergence)


def _rare_dummy(n, rng):
    x = np.c_[np.arange(n) < 8, rng.standard_normal(n)]
    return x, rng.poisson(np.exp(x @ [-1, 0.3]))


def _few_events(n, rng):
    x = rng.standard_normal((n, 2))
    return x, rng.random(n) < special.expit(-3.3 + x[:, 0])


def _clean(kind, n):
    def simulate(n, rng):
        x = rng.standard_normal((n, 2))
        eta = 0.3 + x @ [0.4, -0.2]
        if kind is rui.PoissonRegression:
            return x, rng.poisson(np.exp(eta))
        return x, rng.normal(eta) if kind is rui.LinearRegression else rng.logistic(eta) > 0

    return Problem(
        simulate, kind(), n, "coef_1", [0.3, 0.4, -0.2] + [1] * (kind is rui.LinearRegression)
    )


def _resampled(frame, model, quantity, unit=None):
    """The table is the truth, and its rows or groups are drawn with replacement."""
    parts = [own for _, own in frame.groupby(unit)] if unit else None

    def simulate(n, rng):
        if parts is None:
            return frame.iloc[rng.integers(len(frame), size=n)]
        drawn = enumerate(rng.integers(len(parts), size=n))
        return pd.concat([parts[j].assign(**{unit: k}) for k, j in drawn])

    test = rui.sharp_test(frame, model)
    return Problem(
        simulate,
        test.model,
        len(frame if parts is None else parts),
        quantity,
        test.estimate,
        groups=unit,
    )


def _of_the_sharp_tests(name, n, quantity=None):
    own = sharp_problems.PROBLEMS[name]
    return Problem(
        own.simulate, own.model, n, quantity or own.quantity, own.projection, own.divergence
    )


def problems(folder=None):
    """By (family, strength). Those that resample real data need the `folder` that has them."""
    found = {}
    for size in (5, 15):
        for errors in (1, 4, 12):
            found[f"a vector's length, in {size} dimensions", errors] = _means(
                [errors / size**0.5] * size, length
            )
    found |= {("a product of two means", own): _means([own, own], product) for own in (0, 1.5, 5)}
    found |= {
        ("the height of a bump whose place is unknown", own): _bump(own) for own in (0.3, 1.5)
    }
    found |= {("a light component's weight", own): _light(own) for own in (0.01, 0.1)}
    found |= {("a mean of two normals", own): _two_normals(own) for own in (2, 3, 4.3)}
    found["a mean of two normals, of wrong shapes", 3] = _two_normals(3, False)
    found |= {("a kink's {}", own): _kink(own) for own in (4, 16)}
    found |= {("the half-effect dose of an Emax curve", own): _emax(own) for own in (4, 12)}
    found |= {("a slope in a mixture of two lines", own): _two_lines(own) for own in (2, 4)}
    found |= {("the higher rate of two Poissons", own): _two_poissons(own) for own in (4, 6, 9)}
    for events in (0.5, 2.5, 3.5, 8):
        found["a Poisson rate, by the events expected", events] = _rare(events, rui.Poisson())
        found["a Bernoulli chance under l2, likewise", events] = _rare(
            events, rui.Bernoulli(), "l2"
        )
    found["Poisson regression, a dummy on 8 rows", 200] = Problem(
        _rare_dummy, rui.PoissonRegression(), 200, "coef_1", [0, -1, 0.3]
    )
    found["logistic regression, about 10 events", 200] = Problem(
        _few_events, rui.LogisticRegression(), 200, "coef_1", [-3.3, 1, 0]
    )
    for name, own in sharp_problems.PROBLEMS.items():
        if "weight of 0" not in name or "first" not in name:
            found[name, own.sizes[0]] = _of_the_sharp_tests(name, own.sizes[0])
    found["linear, lognormal errors, the intercept", 200] = _of_the_sharp_tests(
        "linear, lognormal errors", 200, "intercept"
    )
    found["linear, 50 coefficients, the sd", 200] = _of_the_sharp_tests(
        "linear, 50 coefficients, a modifier left out", 200, "sd"
    )
    for name, (simulate, model, (quantity, *_), truth) in groups.PROBLEMS.items():
        for count in (30, 100):
            found[f"in groups: {name}", count] = Problem(
                simulate, model, count, quantity, truth, groups="id"
            )
    for kind in (rui.LinearRegression, rui.PoissonRegression, rui.LogisticRegression):
        for n in (120, 500):
            found[f"clean: {kind.__name__}", n] = _clean(kind, n)
    found |= written_problems.problems() | part_problems.problems() | irregular_problems.problems()
    if folder is not None:
        formula = "Claims ~ C(District) + Group + Age + offset(np.log(Holders))"
        claims = pd.read_csv(f"{folder}/insurance.csv").astype({"District": "category"})
        model = rui.PoissonRegression(formula=formula)
        found["insurance claims resampled", 64] = _resampled(claims, model, "Age[T.>35]")
        patients = pd.read_csv(f"{folder}/epil.csv")
        model = rui.PoissonRegression(formula="y ~ lbase + trt + lage + V4")
        for quantity in ("lbase", "trt[T.progabide]"):
            found[f"epilepsy patients resampled, {quantity}", 59] = _resampled(
                patients, model, quantity, "subject"
            )
    return found
