"""Each divergence's terms against plain SciPy, and the properties that make its test valid."""

from typing import Any, NamedTuple

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats
from torch import distributions as D

import sbi_rui as rui
from sbi_rui.models import Law
from tests.reference import BETAS, NAMES, Mix, Pair, divergence_named, geometrics, normals

pytestmark = pytest.mark.filterwarnings("ignore:divide by zero:RuntimeWarning:scipy")

METRICS = NAMES[3:]
repeatable = settings(derandomize=True, deadline=None, max_examples=8, database=None)


class Case(NamedTuple):
    model: Any
    law: Any  # from θ to a Mix
    p: list[float]
    q: list[float]
    rows: list[float]
    bandwidth: float = 1.0

    def terms(self, name, theta, pilot):
        divergence = divergence_named(name, self.bandwidth)
        return rui.SplitTest(self.model, self.rows, pilot, divergence=divergence).terms(theta)

    def pair(self):
        return Pair(self.law(self.p), self.law(self.q), self.bandwidth)


def normal(*rest):
    return Case(rui.Normal(), lambda t: Mix(stats.norm(*t)), *rest)


def normal_mixture(*rest):
    return Case(rui.NormalMixture(2), lambda t: normals(t[:2], t[2:4], t[4:]), *rest)


def geometric(*rest, start=0):
    return Case(rui.GeometricMixture(2, start), lambda t: geometrics(t[:2], t[2:], start), *rest)


def poisson(*rest):
    return Case(rui.Poisson(), lambda t: Mix(stats.poisson(*t)), *rest)


def poisson_mixture(*rest):
    def law(t):
        return Mix(*map(stats.poisson, t[2:]), weights=t[:2])

    return Case(rui.PoissonMixture(2), law, *rest)


def negative_binomial(*rest):
    def law(t):
        return Mix(stats.nbinom(t[1], t[1] / (t[0] + t[1])))

    return Case(rui.NegativeBinomial(), law, *rest)


def own(make, law, p, q, *rest):
    space = rui.Box(a=sorted([p[0], q[0]]), b=sorted([p[1], q[1]]))
    model = rui.TorchModel(lambda t: make(t["a"], t["b"]), space)

    def mix(theta):
        return made if isinstance(made := law(*theta), Mix) else Mix(made)

    return Case(model, mix, p, q, *rest)


def two_humps(weight, mean):
    chooser = D.Categorical(torch.stack([weight, 1 - weight], dim=-1))
    return D.MixtureSameFamily(chooser, D.Normal(torch.stack([0 * mean, mean], dim=-1), 0.5))


CASES = {
    "normal": normal([0.3, 1.4], [0, 1], [-3, -0.2, 0.5, 2]),
    "normal, tiny sd": normal([0.3, 1e-4], [0, 1], [-1, 0.3, 0.3001, 2]),
    "normal, beyond 39 sd": normal([0.5, 1], [0, 1.01], [-120, -45, 0.1, 45, 70, 200]),
    "normal, far apart": normal([500, 0.1], [0, 2], [-1, 250, 499.9]),
    "mixture": normal_mixture([0.3, 0.7, -1, 2, 0.5, 1], [0.5, 0.5, 0, 1, 1, 2], [-4, 0, 1, 3]),
    "mixture, far apart": normal_mixture(
        [0.4, 0.6, -300, 200, 0.01, 1], [0.5, 0.5, -299, 201, 1, 0.3], [-300, -50, 200.5]
    ),
    "mixture, zero weight": normal_mixture(
        [0, 1, 3, 0.2, 0.01, 1], [0.9, 0.1, 0, 1, 1, 3], [-2, 0, 3, 60]
    ),
    "mixture, near-tangent densities": normal_mixture(
        [0.9, 0.1, 0, 3, 1, 1], [0.8, 0.2, 0, 3, 1, 2.0118], [0, 2, 2.9, 2.95, 3, 3.05, 5]
    ),
    "geometric": geometric([0.3, 0.7, 0.1, 0.6], [0.5, 0.5, 0.2, 0.25], [0, 1, 4, 30]),
    "geometric from 1": geometric([1, 0, 0.3, 0.01], [0.5, 0.5, 0.1, 0.5], [1, 2, 90], start=1),
    "geometric near 0": geometric([0.5, 0.5, 2e-4, 0.3], [0.2, 0.8, 1e-3, 0.1], [0, 7, 9000], 3),
    "geometric, narrow kernel": geometric([1, 0, 3e-3, 1], [0, 1, 1, 1e-2], [0, 7, 900], 0.4),
    "geometric at 1": geometric([0.4, 0.6, 1, 0.2], [0.5, 0.5, 1, 1], [0, 1, 5]),
    "poisson": poisson([2.5], [4], [0, 3, 12]),
    "poisson at 0": poisson([0], [0.3], [0, 1, 4]),
    "poisson, large": poisson([100_200], [100_000], [99_000, 100_090, 101_000], 300),
    "poisson mixture": poisson_mixture([0.3, 0.7, 1, 3000], [0.5, 0.5, 2, 2950], [0, 4, 2990], 5),
    "negative binomial": negative_binomial([4, 1.1], [6, 8], [0, 2, 25]),
    "negative binomial, spread": negative_binomial([30, 0.05], [400, 3], [0, 1, 300, 2500], 20),
    "bernoulli": Case(rui.Bernoulli(), lambda t: Mix(stats.bernoulli(*t)), [0.2], [0.7], [0, 1]),
    "StudentT": own(
        lambda a, b: D.StudentT(4.0, a, b), lambda a, b: stats.t(4, a, b),
        [0.5, 2], [0, 1], [-30, -0.2, 1, 8], 2,
    ),
    "Gamma": own(
        D.Gamma, lambda a, b: stats.gamma(a, scale=1 / b), [0.8, 0.5], [3, 2], [0.01, 1, 9]
    ),
    "LogNormal": own(
        D.LogNormal, lambda a, b: stats.lognorm(b, scale=np.exp(a)),
        [0.4, 0.9], [0, 0.4], [0.1, 1, 9], 2,
    ),
    "Weibull": own(
        D.Weibull, lambda a, b: stats.weibull_min(b, scale=a), [0.8, 0.9], [2.5, 7], [0.1, 1, 3], 2
    ),
    "Pareto": own(
        D.Pareto, lambda a, b: stats.pareto(b, scale=a), [0.98, 3.2], [0.66, 6.6], [1.1, 2, 6], 2
    ),
    "Beta": own(D.Beta, stats.beta, [0.9, 1.5], [4, 2.5], [0.02, 0.5, 0.97], 0.3),
    "Laplace": own(D.Laplace, stats.laplace, [0.7, 0.5], [0, 1], [-6, 0.3, 2]),
    "Uniform": own(
        D.Uniform, lambda a, b: stats.uniform(a, b - a), [-1, 2], [0, 2.5], [-0.5, 1, 2.2]
    ),
    "Poisson": own(
        lambda a, b: D.Poisson(a * b), lambda a, b: stats.poisson(a * b),
        [20, 20], [21, 21], [350, 420, 500], 10,
    ),
    "NegativeBinomial": own(
        D.NegativeBinomial, lambda a, b: stats.nbinom(a, 1 - b), [0.7, 0.95], [5, 0.5], [0, 3, 40]
    ),
    "Binomial": own(
        lambda a, b: D.Binomial(12, a * b), lambda a, b: stats.binom(12, a * b),
        [0.5, 0.5], [0.7, 0.9], [0, 5, 12],
    ),
    "MixtureSameFamily": own(
        two_humps, lambda a, b: normals([a, 1 - a], [0, b], [0.5, 0.5]),
        [0.3, 40], [0.6, 3], [-1, 2, 39.5],
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("label", CASES)
def test_terms_match_scipy_flip_their_sign_and_vanish_at_the_pilot(label, name):
    case = CASES[label]
    expected = case.pair().terms(name, np.array(case.rows, dtype=float))
    terms, at_pilot = case.terms(name, [case.p, case.q], case.q)
    np.testing.assert_allclose(terms, expected, atol=1e-6, rtol=1e-8)
    np.testing.assert_allclose(at_pilot, 0, atol=1e-9)
    np.testing.assert_allclose(case.terms(name, case.q, case.p), -expected, atol=1e-6, rtol=1e-8)


@pytest.mark.parametrize("name", METRICS)
@pytest.mark.parametrize("label", ["normal, tiny sd", "mixture", "geometric", "poisson", "Gamma"])
def test_distance(label, name):
    case = CASES[label]
    test = rui.SplitTest(case.model, case.rows, case.q, divergence=divergence_named(name))
    both = Law(case.model, torch.tensor([case.p, case.q], dtype=torch.float64))
    found = test.divergence.distance(both, test.pilot_law)
    np.testing.assert_allclose(found, [case.pair().distance(name), 0], atol=1e-6)


@pytest.mark.parametrize("label", ["StudentT", "Gamma", "Uniform", "geometric near 0"])
def test_mmd_on_many_close_rows(label):
    case = CASES[label]
    rows = np.arange(300.0) if case.model.discrete else np.geomspace(0.01, 40, 300)
    found = case._replace(rows=rows).terms("mmd", case.p, case.q)
    np.testing.assert_allclose(found, case.pair().terms("mmd", rows), atol=1e-7)


def test_only_metrics_have_a_distance():
    test = rui.SplitTest(rui.Poisson(), [1, 2], [1.0])
    with pytest.raises(rui.InputError, match="not a metric"):
        test.divergence.distance(test.pilot_law, test.pilot_law)


@pytest.mark.parametrize("sd", [2.0109, 2.0118, 2.0122, 2.01226, 2.0123, 2.013])
def test_two_crossings_that_nearly_touch(sd):
    case = CASES["mixture, near-tangent densities"]._replace(q=[0.8, 0.2, 0, 3, 1, sd])
    expected = case.pair().terms("total_variation", np.array(case.rows))
    np.testing.assert_allclose(case.terms("total_variation", case.p, case.q), expected, atol=1e-6)


def test_geometric_with_a_billion_terms_matches_the_closed_forms():
    a, b, rows = 1e-9, 3e-9, np.array([0, 1e8, 2e9])
    case = geometric([0.5, 0.5, a, a], [0.3, 0.7, b, b], list(rows))
    last = np.floor(np.log(b / a) / (np.log1p(-a) - np.log1p(-b)))  # p > q beyond it
    in_a = (stats.geom.sf(last + 1, a) + stats.geom.sf(last + 1, b)) / 2
    found = case.terms("total_variation", case.p, case.q)
    np.testing.assert_allclose(found, in_a - (rows > last), atol=1e-6)
    found = case.terms("wasserstein", case.p, case.q)
    np.testing.assert_allclose(found, (1 / a + 1 / b) / 2 - 1 - rows, rtol=1e-8)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    ("case", "twins"),
    [
        (
            geometric([], [0.3, 0.7, 0.2, 0.2], [0, 1, 5, 4000]),
            [[0.9, 0.1, 0.2, 0.2], [0, 1, 0.77, 0.2], [1, 0, 0.2, 1e-6]],
        ),
        (
            normal_mixture([], [0.3, 0.7, -1, 2, 0.5, 1], [-90, 0, 1, 3]),
            [[0.7, 0.3, 2, -1, 1, 0.5]],
        ),
        (
            poisson_mixture([], [0.3, 0.7, 5e5, 5e5], [499_000, 500_000, 500_700], 500),
            [[0.55, 0.45, 5e5, 5e5], [0, 1, 3, 5e5]],
        ),
    ],
)
def test_terms_vanish_wherever_the_distribution_is_the_pilots(case, twins, name):
    np.testing.assert_allclose(case.terms(name, twins, case.q), 0, atol=1e-9)


def mixtures(low, high):
    return st.tuples(st.floats(0, 1), st.floats(low, high), st.floats(low, high)).map(
        lambda t: [t[0], 1 - t[0], t[1], t[2]]
    )


@pytest.mark.parametrize("name", NAMES)
@repeatable
@given(p=mixtures(0.05, 0.95), q=mixtures(0.05, 0.95), size=st.floats(0.5, 9))
def test_mean_term_obeys_the_inequality_behind_the_guarantee(name, p, q, size):
    truth, rows = Mix(stats.nbinom(size, size / (size + 4))), np.arange(300.0)
    case = geometric(p, q, list(rows))
    terms = case.terms(name, p, q)
    np.testing.assert_allclose(case.terms(name, q, p), -terms, atol=1e-7)
    mean = terms @ truth.pdf(rows)
    to_p, to_q = (Pair(truth, case.law(theta)).distance(name) for theta in (p, q))
    if name == "hellinger":
        assert (1 + 2**0.5) * mean <= (3 + 2 * 2**0.5) * to_p**2 - to_q**2 + 1e-9
    elif name in ("total_variation", "wasserstein"):
        assert 2 * mean <= 3 * to_p - to_q + 1e-9
    elif name == "mmd":
        assert 2 * mean * case.pair().distance(name) == pytest.approx(to_p**2 - to_q**2, abs=1e-8)
    else:
        assert mean == pytest.approx(to_p - to_q, abs=1e-8)


@pytest.mark.parametrize("name", NAMES)
@repeatable
@given(p=mixtures(-30, 30), q=mixtures(-30, 30), log_sds=st.tuples(*[st.floats(-6, 3)] * 4))
def test_normal_mixtures_are_antisymmetric(name, p, q, log_sds):
    p, q = p + list(np.exp(log_sds[:2])), q + list(np.exp(log_sds[2:]))
    case = normal_mixture(p, q, [-40, -1, 0.3, 7])
    np.testing.assert_allclose(case.terms(name, p, q), -case.terms(name, q, p), 1e-8, 1e-6)


@pytest.mark.parametrize("name", [name for name in NAMES if name != "wasserstein"])
def test_multivariate_normal_against_a_fine_grid(name):
    covariance, p, q = np.array([[2, 0.6], [0.6, 0.7]]), [0.8, -0.3], [0, 0.1]
    rows = np.array([[0, 0], [1, -2], [3, 1.5], [-60, 40]])
    laws = [stats.multivariate_normal(mean, covariance) for mean in (p, q)]
    axis = np.arange(-12, 12, 0.1)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    a, b = (law.pdf(grid) for law in laws)
    ratio = laws[1].logpdf(rows) - laws[0].logpdf(rows)
    if name == "kl":
        expected = ratio
    elif beta := BETAS.get(name):
        powers = laws[0].pdf(rows) ** beta - laws[1].pdf(rows) ** beta
        expected = (a ** (1 + beta) - b ** (1 + beta)).sum() / 100 - (1 + 1 / beta) * powers
    elif name == "hellinger":
        expected = np.sqrt(special.expit(ratio)) - np.sqrt(special.expit(-ratio))
        expected += (np.sqrt(a + b) * (np.sqrt(b) - np.sqrt(a))).sum() / 200
    elif name == "total_variation":
        expected = 0.5 - (ratio < 0)  # a reflection swaps p and q, so P(A) + Q(A) = 1
    else:
        blur, gap = np.exp(-((axis[:, None] - axis) ** 2) / 2), (a - b).reshape(len(axis), -1) / 100
        at_rows = np.exp(-((rows[:, None] - grid) ** 2).sum(axis=2) / 2) @ gap.ravel()
        expected = -at_rows / np.sqrt((gap * (blur @ gap @ blur)).sum())
    model = rui.MultivariateNormal(2, covariance=covariance)
    test = rui.SplitTest(model, rows, q, divergence=divergence_named(name))
    np.testing.assert_allclose(test.terms([p, q]), [expected, 0 * expected], atol=1e-8)


def test_one_wild_row_does_not_blur_the_other_rows_terms():
    rows = np.random.default_rng(0).normal(size=(50, 2))
    outlying = rui.SplitTest(rui.MultivariateNormal(2), np.r_[rows, [[1e12, 0]]], [0, 0])
    expected = (((rows - [0.3, 0.1]) ** 2).sum(axis=1) - (rows**2).sum(axis=1)) / 2
    np.testing.assert_allclose(outlying.terms([0.3, 0.1])[:-1], expected, atol=1e-9)


@pytest.mark.parametrize("name", NAMES[:3])
@pytest.mark.parametrize(
    ("model", "law", "y", "extra"),
    [
        (rui.LinearRegression(), stats.norm, [0.3, -2, 1, 50], [[0.7], [1.2]]),
        (rui.PoissonRegression(), lambda m: stats.poisson(np.exp(m)), [0, 2, 1, 900], [[], []]),
        (
            rui.LogisticRegression(),
            lambda m: stats.bernoulli(special.expit(m)),
            [0, 1, 1, 0],
            [[], []],
        ),
    ],
)
def test_regressions_row_by_row(model, law, y, extra, name):
    x = np.array([[0.5, 1], [-1, 2], [-20, 0], [8, -1]])
    p, q = [0.2, 0.8, -0.3, *extra[0]], [-0.1, 0.7, 0.1, *extra[1]]
    expected = [
        Pair(*(Mix(law(t[0] + row @ t[1:3], *t[3:])) for t in (p, q))).terms(name, np.array(value))
        for row, value in zip(x, y, strict=True)
    ]
    found = rui.SplitTest(model, (x, y), q, divergence=name).terms(p)
    np.testing.assert_allclose(found, expected, atol=1e-7)


@pytest.mark.parametrize("name", NAMES[:3])
def test_causal_pair_across_its_branches(name):
    rows, p, q = np.array([[0.2, 1], [-1, -0.5], [2, 0.1]]), [0.7, 0, 1.2], [0, -0.4, 0.8]

    def law(theta):
        mixing = np.linalg.inv([[1, -theta[1]], [-theta[0], 1]])
        return stats.multivariate_normal([0, 0], theta[2] ** 2 * mixing @ mixing.T)

    expected = law(q).logpdf(rows) - law(p).logpdf(rows)
    if beta := BETAS.get(name):
        constant = integrate.cubature(
            lambda x: law(p).pdf(x) ** (1 + beta) - law(q).pdf(x) ** (1 + beta), [-9, -9], [9, 9]
        ).estimate
        expected = constant - (1 + 1 / beta) * (law(p).pdf(rows) ** beta - law(q).pdf(rows) ** beta)
    found = rui.SplitTest(rui.CausalPair(), rows, q, divergence=name).terms(p)
    np.testing.assert_allclose(found, expected, atol=1e-7)


def test_torch_model_of_several_variables():
    def make(theta):
        return D.Dirichlet(torch.stack([theta["a"], theta["b"], theta["a"] + 1], dim=-1))

    model, rows = rui.TorchModel(make, rui.Box(a=(1, 5), b=(1, 5))), np.eye(3) * 0.4 + 0.2
    expected = stats.dirichlet.logpdf(rows.T, [2, 2, 3]) - stats.dirichlet.logpdf(rows.T, [3, 1, 4])
    np.testing.assert_allclose(rui.SplitTest(model, rows, [2, 2]).terms([3, 1]), expected)
    with pytest.raises(rui.InputError, match="Use 'kl'"):
        rui.SplitTest(model, rows, [2, 2], divergence="l2")


@pytest.mark.parametrize("name", NAMES[1:])
@pytest.mark.parametrize("label", ["mixture", "geometric near 0", "poisson mixture", "Gamma"])
def test_a_batch_gives_what_each_theta_gives_alone(label, name):
    case = CASES[label]
    test = rui.SplitTest(case.model, case.rows, case.q, divergence=divergence_named(name))
    theta = np.r_[test.space.sample(3), [case.p]]
    np.testing.assert_allclose(test.terms(theta), [test.terms(t) for t in theta], 1e-7, 1e-7)
