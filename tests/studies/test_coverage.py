"""Coverage studies: their targets, their figures and their refusals."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import sbi_rui as rui
from experiments.contamination import CASES
from sbi_rui.studies.replicates import Design
from sbi_rui.studies.sources import Source

EXAMPLE = stats.nbinom(16 / 14, 4 / 18)
LOCATION = rui.Normal(sd=1)


def study(simulate, model=LOCATION, **options):
    defaults = {"n": 200, "replicates": 1, "sizes": 0, "progress": False}
    return rui.coverage_study(simulate, model, **defaults | options)


def same_tests(simulate, model, count, n=200, **settings):
    """The tests of a study's first replicates."""
    return Design(Source(simulate), model, n, settings, 0).tests(range(count))


@pytest.mark.parametrize(
    ("divergence", "expected"),
    [
        ("kl", [(0, 3.161), (-1.3, 8.5), (1, 9.67)]),
        ("density_power", [(0, 1.004), (0, 1.024), (1.535, 1.859)]),
        ("l2", [(0, 1.007), (0, 1.043), (1.901, 1.462)]),
        ("hellinger", [(0, 1.004), (-0.001, 1.011), (1.111, 1.995)]),
        ("total_variation", [(0, 1.01), (-0.005, 1.062), (1.72, 1.398)]),
    ],
)
def test_projections_of_the_contaminated_normals(divergence, expected):
    found = [study(case, rui.Normal(), divergence=divergence).projection for case in CASES.values()]
    np.testing.assert_allclose(pd.concat(found), expected, atol=2.5e-3)


@pytest.mark.parametrize(("divergence", "prob"), [("l2", 0.18908), ("kl", 0.2)])
def test_projection_of_a_mixture_that_is_not_identified(divergence, prob):
    theta = study(EXAMPLE, rui.GeometricMixture(), divergence=divergence).projection.iloc[0]
    weights, probs = theta.to_numpy().reshape(2, 2)
    assert weights @ abs(probs - prob) < 5e-5


@pytest.mark.parametrize(
    ("divergence", "expected"),
    [("l2", (1.901, 1.462)), ("hellinger", (1.111, 1.995)), ("total_variation", (1.72, 1.398))],
)
def test_projection_from_simulation_alone(divergence, expected):
    def simulate(n, rng):
        part = rng.choice(3, n, p=[0.7, 0.2, 0.1])
        return rng.normal(np.array([2, -2, 0])[part], np.array([1, 1, 30])[part])

    result = study(simulate, rui.Normal(), n=1000, divergence=divergence)
    np.testing.assert_allclose(result.projection.iloc[0], expected, atol=0.025)
    assert "1,000 further data sets" in str(result)


def test_mmd_and_wasserstein_projections_match_scipy():
    truth = stats.expon()

    def affinity(mean):  # of N(mean, 1) and the truth, under a kernel of bandwidth 1
        return integrate.quad(lambda x: np.exp(-x - (x - mean) ** 2 / 4), 0, 40)[0]

    def cost(mean):
        levels = (np.arange(20_000) + 0.5) / 20_000
        return abs(truth.ppf(levels) - stats.norm.ppf(levels, mean)).mean()

    for divergence, loss in ((rui.MMD(1.0), lambda m: -affinity(m)), ("wasserstein", cost)):
        best = optimize.minimize_scalar(loss, bounds=(0, 2)).x
        found = study(truth, divergence=divergence).projection["mean"].item()
        assert found == pytest.approx(best, abs=5e-3)


def test_a_far_and_rare_component_is_not_missed():
    parts = [stats.Normal(), stats.Uniform(a=1e6 - 1, b=1e6 + 1)]
    result = study(stats.Mixture(parts, weights=[1 - 1e-5, 1e-5]))
    assert result.projection["mean"].item() == pytest.approx(10, rel=1e-3)


def test_the_truth_may_depend_on_n():
    result = study(lambda n, rng: rng.normal(100 / n, 1, n), n=[400, 100])
    np.testing.assert_allclose(result.projection["mean"], [1, 0.25], atol=0.015)
    assert list(result.summary.index) == [100, 400]


def test_projection_of_a_wrong_regression():
    def simulate(n, rng):
        x = pd.DataFrame({"dose": rng.normal(1, 1, n)})
        return x, x.dose**2

    theta = study(simulate, rui.LinearRegression()).projection.iloc[0]
    np.testing.assert_allclose(theta[["intercept", "dose", "sd"]], [0, 2, 2**0.5], atol=0.05)


@pytest.mark.parametrize(("threshold", "expected"), [("studentized", 0.979), ("split_lrt", 0.902)])
def test_coverage_under_contamination(threshold, expected):
    parts = [stats.Normal(), stats.Normal(mu=-2, sigma=10)]
    truth = stats.Mixture(parts, weights=[0.95, 0.05])
    row = study(truth, n=1000, replicates=700, threshold=threshold).summary.iloc[0]
    assert row.coverage == pytest.approx(expected, abs=3 * (expected * (1 - expected) / 700) ** 0.5)
    interval = stats.binomtest(round(700 * row.coverage), 700).proportion_ci()
    assert (row.coverage_lower, row.coverage_upper) == pytest.approx(interval)


@pytest.mark.parametrize(("dim", "tolerance"), [(1, 0.005), (2, 0.02), (4, 0.005)])
def test_sizes_of_balls(dim, tolerance):
    """The split LRT's set for a normal mean is a ball about the mean of the test rows."""
    truth, model = stats.multivariate_normal(np.zeros(dim)), rui.MultivariateNormal(dim)
    options = {"replicates": 4, "sizes": 3, "threshold": "split_lrt", "projection": np.zeros(dim)}
    table = study(truth, model, **options).replicates
    for k, test in enumerate(same_tests(truth, model, 3, threshold="split_lrt")):
        centre = test.test_rows.mean(axis=0)
        radius = np.sqrt(np.sum((centre - test.pilot) ** 2) + 2 * np.log(20) / 100)
        np.testing.assert_allclose(table.filter(like="width").iloc[k], 2 * radius, rtol=tolerance)
        farthest = (np.linalg.norm(centre) + radius) ** 2 / 2
        assert table.excess[k] == pytest.approx(farthest, rel=0.06)
    assert table.filter(like="width").iloc[3].isna().all()


def test_a_width_spans_the_pieces_of_a_broken_set():
    truth, model = stats.bernoulli(0.5), rui.Bernoulli([(0, 0.4), (0.6, 1)])
    widths = study(truth, model, replicates=8, sizes=8).replicates.width_prob
    grid = np.linspace(0, 1, 5001)[:, None]
    expected = [np.ptp(grid[test.contains(grid)]) for test in same_tests(truth, model, 8)]
    assert max(expected) > 0.2
    np.testing.assert_allclose(widths, expected, atol=1.5e-3)


def test_an_approximate_set_is_covered_when_it_is_met():
    truth, model, alpha = stats.nbinom(200, 20 / 21), rui.Poisson(), 0.6
    result = study(truth, model, replicates=40, alpha=alpha, divergence="total_variation")
    rates, counts = np.linspace(8, 12, 2001)[:, None], np.arange(80)
    distance = abs(stats.poisson.pmf(counts, rates) - truth.pmf(counts)).sum(axis=1) / 2
    near = rates[distance <= 3 * distance.min()]
    tests = same_tests(truth, model, 40, divergence="total_variation")
    overlap = np.array([test.contains(near, alpha).mean() for test in tests])
    covered = result.replicates.covered
    assert covered[overlap > 0.02].all() and not covered[overlap == 0].any()
    row = result.summary.iloc[0]
    assert row.projection_coverage < row.coverage < 1


def test_power_is_the_share_of_sets_that_leave_an_alternative_out():
    result = study(stats.norm(), replicates=32, alternatives={"mean": [0.3, 2]})
    expected = np.mean([not t.contains([0.3]) for t in same_tests(stats.norm(), LOCATION, 32)])
    assert 0 < expected < 1
    assert list(result.summary[["power_1", "power_2"]].iloc[0]) == [expected, 1]


def test_print_and_plot():
    result = study(stats.norm(), n=[50, 500], replicates=8, sizes=3, alternatives=[0.5])
    assert "power_1 is against mean=0.5" in str(result) and "Guarantee" in str(result)
    coverage, width, *_ = axes = result.plot().axes
    assert len(axes) == 4
    np.testing.assert_array_equal(coverage.lines[0].get_ydata(), result.summary.coverage)
    np.testing.assert_array_equal(width.lines[0].get_ydata(), result.summary.width_mean)


def test_a_projection_that_simulation_cannot_settle_is_flagged():
    def coin(n, rng):
        return rng.random(n) < 0.5

    model = rui.Bernoulli(rui.Union({"prob": 0.25}, {"prob": 0.75}))
    with pytest.warns(rui.ReliabilityWarning, match="not known well enough"):
        study(coin, model, n=1000, replicates=64, threshold="split_lrt", seed=1)


def test_a_simulator_is_studied_at_a_given_projection():
    model = rui.Simulator(lambda t, n, rng: rng.normal(t["m"], 1, n), rui.Box(m=(-3, 3)), draws=50)
    options = {"divergence": rui.MMD(1.0), "n": 100}
    with pytest.raises(rui.InputError, match="Pass projection="):
        study(stats.norm(), model, **options)
    row = study(stats.norm(), model, projection=[0], alternatives=[2.5], **options).summary.iloc[0]
    assert (row.coverage, row.power_1) == (1, 1)


@pytest.mark.parametrize(
    ("simulate", "options", "message"),
    [
        ([1, 2, 3], {}, "simulate must be a function"),
        (stats.poisson, {}, "parameters set"),
        (lambda n: np.zeros(n), {}, r"simulate\(n, rng\)"),
        (lambda n, rng: rng.normal(size=7), {}, "gave 7 rows when asked for 200"),
        (stats.norm(), {"n": 3}, "n must be"),
        (stats.norm(), {"n": []}, "empty"),
        (stats.norm(), {"replicates": 0}, "replicates must be"),
        (stats.norm(), {"alpha": 5}, "alpha must"),
        (stats.norm(), {"divergance": "l2"}, "Did you mean 'divergence'"),
        (stats.norm(), {"divergence": "mmd"}, "one bandwidth"),
        (stats.norm(), {"threshold": "hoeffding"}, "bounded terms"),
        (stats.norm(), {"projection": [[0], [1]]}, "one θ"),
        (stats.norm(), {"model": rui.Normal((0, 1), 1), "projection": [2]}, "outside the model"),
        (stats.norm(), {"alternatives": [1, 2]}, "width must be 1"),
        (stats.norm(), {"model": rui.Poisson()}, "counts"),
    ],
)
def test_bad_input(simulate, options, message):
    with pytest.raises(rui.InputError, match=message):
        study(simulate, **options)
