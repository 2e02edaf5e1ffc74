"""Pilots against SciPy's optimiser, statsmodels and known projections."""

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from scipy import optimize, special, stats
from torch import distributions as D

import sbi_rui as rui
from sbi_rui.fitting.pilot import fit_pilots
from sbi_rui.models import Sample
from sbi_rui.splitting.pairing import pair
from tests.reference import NAMES, real_data


def fit(model, divergence, data, counts=None):
    model = model.bound_to(data)
    sample = Sample.tally(model.read(data), None if counts is None else np.asarray(counts))
    settled = pair(model, divergence, "studentized")[0].settled(model, sample, 0)
    return fit_pilots(model, settled, [sample], [0])[0]


def best_of(loss, starts, bounds):
    return min(optimize.minimize(loss, start, bounds=bounds).fun for start in starts)


@pytest.mark.parametrize("name", ["kl", "l2"])
@pytest.mark.parametrize("components", [2, 5, pytest.param(20, marks=pytest.mark.long)])
def test_geometric_mixture(components, name):
    rng = np.random.default_rng(components)
    rows = rng.geometric(rng.choice([0.01, 0.1, 0.7], 3000, p=[0.1, 0.4, 0.5])) - 1
    values, counts = np.unique(rows, return_counts=True)

    def loss(weights, probs):
        mass = (weights * probs) @ (1 - probs[:, None]) ** values
        if name == "kl":
            return -counts @ np.log(mass + 1e-300) / 3000
        square = (weights * probs) @ (1 / (1 - np.outer(1 - probs, 1 - probs))) @ (weights * probs)
        return square - 2 * counts @ mass / 3000

    k = min(components, 4)
    best = best_of(
        lambda z: 100 * loss(special.softmax(z[:k]), special.expit(z[k:])),
        rng.normal(-1, 2, (5, 2 * k)),
        [(-12, 12)] * 2 * k,
    )
    pilot = fit(rui.GeometricMixture(components), name, rows)
    assert loss(*np.split(pilot, 2)) <= best / 100 + (2e-5 if name == "kl" else 1e-6)


def test_normal_mixture():
    rng = np.random.default_rng(0)
    which = rng.choice(3, 900, p=[0.6, 0.3, 0.1])
    rows = rng.normal(np.array([0, 3, 12])[which], np.array([1, 0.4, 2])[which])

    def loss(weights, means, sds):
        return -np.log(stats.norm.pdf(rows[:, None], means, sds) @ weights + 1e-300).mean()

    best = best_of(
        lambda z: loss(special.softmax(z[:3]), z[3:6], np.exp(z[6:])),
        [np.r_[0, 0, 0, means, 0, 0, 0] for means in ([0, 3, 12], [-1, 1, 5])],
        [(-5, 5)] * 3 + [(-9, 20)] * 3 + [(-2, 3)] * 3,
    )
    assert loss(*np.split(fit(rui.NormalMixture(3), "kl", rows), 3)) <= best + 1e-6


@pytest.mark.parametrize(
    ("name", "expected"),
    [("apples", [0.419, 0.077, 0.419]), ("hawaii", [0.614, 0.071, 0.660])],
)
def test_species_counts(name, expected):
    table = real_data(name)
    pilot = fit(rui.GeometricMixture(2, start=1), "l2", table.abundance, table.taxa)
    rare = pilot[2:].argmin()
    np.testing.assert_allclose([pilot[rare], *np.sort(pilot[2:])], expected, atol=1e-3)


@pytest.mark.parametrize(("number", "slope"), [(76, 1.144), (18, -1.273), (12, 11.06)])
def test_least_squares_effects(number, slope):
    rows = real_data(f"pair{number}").to_numpy()
    pilot = fit(rui.LinearRegression(), "kl", (rows[:, 0], rows[:, 1]))
    assert pilot[1] == pytest.approx(slope, rel=5e-4)
    centred = rows - rows.mean(axis=0)
    cause = int(rows[:, 1].var() < rows[:, 0].var())  # with equal errors, the cause varies less
    expected = np.eye(2)[cause] * np.polyfit(centred[:, cause], centred[:, 1 - cause], 1)[0]
    np.testing.assert_allclose(fit(rui.CausalPair(), "kl", centred)[:2], expected, rtol=1e-4)


CONTAMINATED = {  # weights, means and sds of the truth; then its projection in each divergence
    1: (
        ([0.99, 0.01], [0, 0], [1, 30]),
        [(0, 3.161), (0, 1.004), (0, 1.007), (0, 1.004), (0, 1.010)],
    ),
    2: (
        ([0.94, 0.01, 0.05], [0, 20, -30], [1, 20, 20]),
        [(-1.3, 8.5), (0, 1.024), (0, 1.043), (-0.001, 1.011), (-0.005, 1.062)],
    ),
    3: (
        ([0.7, 0.2, 0.1], [2, -2, 0], [1, 1, 30]),
        [(1, 9.67), (1.535, 1.859), (1.901, 1.462), (1.111, 1.995), (1.72, 1.398)],
    ),
}


@pytest.mark.parametrize("name", NAMES[:5])
@pytest.mark.parametrize("case", CONTAMINATED)
def test_pilots_tend_to_the_projections_of_contaminated_normals(case, name):
    truth, projections = CONTAMINATED[case]
    rows = np.concatenate(
        [
            stats.norm.ppf((np.arange(size) + 0.5) / size, mean, sd)
            for weight, mean, sd in zip(*truth, strict=True)
            for size in [round(weight * 40_000)]
        ]
    )
    expected = projections[NAMES.index(name)]
    np.testing.assert_allclose(fit(rui.Normal(), name, rows), expected, atol=0.01)


@pytest.mark.parametrize("name", ["hellinger", "total_variation"])
def test_a_few_far_outliers_do_not_inflate_a_robust_pilot(name):
    rng = np.random.default_rng(0)
    samples = np.c_[rng.normal(size=(20, 297)), rng.normal(0, 30, (20, 3))]
    errors = [fit(rui.Normal(), name, rows) - [0, 1] for rows in samples]
    assert np.sqrt(np.mean(np.square(errors))) < 0.08  # a clean sample's mean has 0.058


@pytest.mark.parametrize("name", ["hellinger", "total_variation"])
def test_rounding_the_data_does_not_tilt_a_robust_pilot(name):
    rows = stats.norm.ppf((np.arange(1000) + 0.5) / 1000, 0, 2).round()
    np.testing.assert_allclose(fit(rui.Normal(), name, rows), [0, 2], atol=0.15)


REGRESSIONS = {
    "linear": (rui.LinearRegression, sm.families.Gaussian(), lambda rng, m: rng.normal(m, 0.5)),
    "poisson": (
        rui.PoissonRegression,
        sm.families.Poisson(),
        lambda rng, m: rng.poisson(np.exp(m)),
    ),
    "logistic": (
        rui.LogisticRegression,
        sm.families.Binomial(),
        lambda rng, m: rng.binomial(1, special.expit(m)),
    ),
}
DESIGNS = {
    "plain": lambda x: x,
    "scaled": lambda x: x * [1e-6, 1, 1e7],
    "shifted": lambda x: x + np.array([1e6, 2000, 0]),
    "nearly collinear": lambda x: np.c_[x[:, :2], x[:, 0] + 1e-5 * x[:, 2]],
    "collinear": lambda x: np.c_[x, x[:, 0] - x[:, 1], np.ones(len(x))],
}


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("kind", REGRESSIONS)
def test_regressions_fit_the_same_however_the_covariates_are_written(kind, design):
    (model, family, draw), rng = REGRESSIONS[kind], np.random.default_rng(3)
    x = rng.normal(size=(400, 3))
    y = draw(rng, 0.5 + x @ [0.6, -0.4, 0.3])
    y[:20] = 0 if kind == "logistic" else 9
    written = DESIGNS[design](x)

    def predictor(name, covariates):
        pilot = fit(model(), name, (covariates, y))
        return pilot[0] + covariates @ pilot[1 : 1 + covariates.shape[1]]

    expected = sm.add_constant(x) @ sm.GLM(y, sm.add_constant(x), family).fit().params
    np.testing.assert_allclose(predictor("kl", written), expected, atol=1e-5)
    robust = predictor("density_power", x)
    np.testing.assert_allclose(predictor("density_power", written), robust, atol=2e-3)
    if kind != "logistic":
        assert abs(robust - 0.5 - x @ [0.6, -0.4, 0.3]).mean() < 0.1


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    ("wide", "plain"),
    [
        (rui.Normal(mean=(-1e11, 1e11), sd=(0, 1e15)), rui.Normal()),
        (rui.Poisson(rate=(0, 1e12)), rui.Poisson()),
        (rui.NegativeBinomial(mean=(0, 1e9), size=(0, 1e9)), rui.NegativeBinomial()),
    ],
    ids=["normal", "poisson", "negative binomial"],
)
def test_very_wide_bounds_change_nothing(wide, plain, name):
    rng = np.random.default_rng(0)
    rows = rng.negative_binomial(5, 0.5, 300) if plain.discrete else rng.normal(5, 2, 300)
    np.testing.assert_allclose(fit(wide, name, rows), fit(plain, name, rows), rtol=5e-3)


@pytest.mark.parametrize("reach", [10, 1e6])
def test_torch_model_against_scipy(reach):
    rows = stats.t.rvs(4, 3, 0.5, size=300, random_state=0)
    space = rui.Box(loc=(-reach, reach), scale=(1 / reach, reach))
    model = rui.TorchModel(lambda t: D.StudentT(4.0, t["loc"], t["scale"]), space)
    np.testing.assert_allclose(fit(model, "kl", rows), stats.t.fit(rows, fdf=4)[1:], atol=1e-3)


def test_a_support_that_moves_with_theta():
    rows = np.random.default_rng(0).uniform(0, 3, 200)
    model = rui.TorchModel(
        lambda t: D.Uniform(torch.zeros_like(t["top"]), t["top"]), rui.Box(top=(0.1, 10))
    )
    assert rows.max() <= fit(model, "kl", rows)[0] < rows.max() + 0.01


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    ("model", "value"),
    [(rui.Normal(), 7.0), (rui.Poisson(), 0), (rui.GeometricMixture(2, start=1), 1)],
)
def test_constant_data(model, value, name):
    test = rui.split_test([value] * 30, model, divergence=name)
    assert test.contains(test.pilot)
    assert test.fit.mean(test.pilot[None])[0] == pytest.approx(value, abs=1e-2)
    assert "differ from the commonest" in test.warnings[0]


@pytest.mark.parametrize("name", NAMES)
def test_union_spaces(name):
    model = rui.Bernoulli(rui.Union({"prob": 0}, {"prob": 0.1}, {"prob": (0.5, 0.8)}))
    for ones, expected in [(0, 0), (12, 0.1), (45, 0.5), (60, 0.6), (99, 0.8)]:
        assert fit(model, name, [0, 1], [100 - ones, ones])[0] == pytest.approx(expected, abs=1e-3)
