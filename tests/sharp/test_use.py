"""Sharp and focused tests in use: their level, their intervals, and wherever a test can go."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from scipy import stats
from torch import distributions as D

import sbi_rui as rui
from experiments import sharp_coverage
from experiments.ends_problems import Case, make
from experiments.rival_search import evolve
from tests.shapes import ROUNDING, quick

pytestmark = pytest.mark.filterwarnings("ignore::sbi_rui.ReliabilityWarning")

EXAMPLE = stats.nbinom(16 / 14, 4 / 18)
COUNTS = EXAMPLE.rvs(400, random_state=0)
STUDY = {"sizes": 0, "progress": False}


def visits(n, rng):
    x = rng.normal(size=(n, 1))
    return x, rng.negative_binomial(1, 1 / (1 + np.exp(0.5 + 0.3 * x[:, 0])))


@pytest.mark.long
@pytest.mark.parametrize("quantity", [None, rui.Probability(0)], ids=str)
@pytest.mark.parametrize(
    "theta", [[0.4, 0.6, 0.18908, 0.18908], [0, 1, 0.7, 0.18908]], ids=["equal", "face"]
)
def test_the_level_holds_where_the_model_is_wrong_and_not_identified(theta, quantity):
    options = STUDY | {"n": 300, "replicates": 200, "projection": theta, "divergence": "l2"}
    study = rui.coverage_study(
        EXAMPLE,
        rui.GeometricMixture(2),
        method="sharp",
        quantity=quantity,
        alternatives=[0.5, 0.5, 0.24, 0.24],
        **options,
    )
    assert (~study.replicates.covered).sum() <= stats.binom.ppf(0.99, 200, 0.05)
    assert study.summary.power_1.item() > 0.6 and "not been proved" in str(study)


def test_a_focused_interval_is_a_little_wider_than_the_sandwich():
    x, y = visits(3000, np.random.default_rng(0))
    fit = sm.GLM(y, sm.add_constant(x), sm.families.Poisson()).fit(cov_type="HC0")
    found = rui.confint(rui.split_test((x, y), rui.PoissonRegression()), {"slope": "coef_1"})
    assert list(found) == ["estimate", "lower", "upper", "at_edge"] and not found.at_edge.any()
    estimate, lower, upper, _ = found.loc["slope"]
    assert estimate == pytest.approx(fit.params[1]) and lower < estimate < upper
    assert 1.05 < (upper - lower) / np.ptp(fit.conf_int()[1]) < 1.25


@pytest.mark.long
def test_a_focused_interval_is_the_range_of_a_grid_of_members():
    test = rui.sharp_test(COUNTS, rui.NegativeBinomial(), divergence="l2")
    mean, size = (
        a.ravel() for a in np.meshgrid(np.linspace(3, 5.5, 150), np.linspace(0.6, 2, 150))
    )
    held = rui.focus(test, rui.Probability(0)).contains({"mean": mean, "size": size}, alpha=0.1)
    chance = stats.nbinom.pmf(0, size, size / (size + mean))[held]
    found = rui.confint(test, rui.Probability(0), alpha=0.1, basis="projection").loc["P(0)"]
    assert found.lower <= chance.min() and chance.max() <= found.upper
    assert np.ptp(chance) > 0.98 * (found.upper - found.lower)


def test_a_study_can_check_the_focused_interval():
    options = STUDY | {"n": 100, "replicates": 6, "alpha": 0.5, "intervals": True}
    table = rui.coverage_study(stats.t(8), rui.Normal(sd=1), quantity="mean", **options).replicates
    both = table.intervals_covered, table.covered  # the profile interval; the focused set
    assert (both[0] == both[1]).sum() >= 5 and both[0].nunique() == 2


@pytest.mark.parametrize(
    "asked", [None, "rate", rui.Quantile(0.9), rui.Probability([0, 1])], ids=str
)
def test_a_sharp_or_focused_set_is_built_and_saved(asked, tmp_path):
    test = rui.sharp_test(COUNTS, rui.Poisson())
    test = test if asked is None else rui.focus(test, asked)
    region = quick(test, budget=200, checkpoint=tmp_path / "build.ckpt")
    region.save(tmp_path / "set.rui")
    loaded, theta = rui.load(tmp_path / "set.rui"), np.linspace(3, 5, 30)[:, None]
    np.testing.assert_allclose(loaded.test.score(theta), test.score(theta), **ROUNDING)
    assert loaded.guarantee == test.guarantee and loaded.test.details == test.details
    with pytest.raises(rui.InputError, match="another test"):
        quick(rui.split_test(COUNTS, rui.Poisson()), budget=200, checkpoint=tmp_path / "build.ckpt")


@pytest.mark.long
def test_the_sharp_set_is_narrower_than_the_split_set():
    test = rui.sharp_test(COUNTS, rui.NegativeBinomial())
    sharp, split = (
        quick(each, audit_budget=2000) for each in (test, rui.split_test(COUNTS, test.model))
    )
    ours, theirs = (region.project("mean") for region in (sharp, split))
    assert (
        ours.lower < COUNTS.mean() < ours.upper < ours.lower + 0.8 * (theirs.upper - theirs.lower)
    )
    assert "method: sharp" in str(sharp) and sharp.plot_fit().axes[0].lines[0].get_label() == "fit"


def test_quantities_are_what_scipy_gives():
    theta = np.array([[0.3, 0.7, 2.0, -1.0, 0.5, 1.5]])
    law = stats.Mixture(
        [stats.Normal(mu=2, sigma=0.5), stats.Normal(mu=-1, sigma=1.5)], weights=[0.3, 0.7]
    )
    normals = rui.split_test(np.random.default_rng(0).normal(size=50), rui.NormalMixture(2))
    expected = {"mean": law.mean(), "median": law.median(), rui.Quantile(0.99): law.icdf(0.99)}
    expected |= {"sorted_mean_1": -1, "sorted_weight_1": 0.7, "sorted_sd_2": 0.5}
    for asked, value in expected.items():
        assert rui.focus(normals, asked).quantity.values(theta) == pytest.approx([float(value)])
    counts, rates = rui.split_test(COUNTS, rui.Poisson()), np.array([[0.0], [0.3], [7], [1e5]])
    found = rui.focus(counts, rui.Quantile(0.8)).quantity.values(rates)
    assert found.tolist() == stats.poisson.ppf(0.8, rates[:, 0]).tolist()


def test_a_few_deciding_rows_are_warned_of():
    rows = np.r_[np.random.default_rng(0).normal(size=198), -40, 60]
    assert "density_power" in rui.sharp_test(rows, rui.Normal()).warnings[0]
    assert not rui.sharp_test(rows, rui.Normal(), divergence="density_power").warnings


def torch_model(make):
    return rui.TorchModel(make, rui.Box(a=(0.1, 0.9)))


@pytest.mark.parametrize(
    ("model", "divergence", "message"),
    [
        (rui.Normal(), "hellinger", "Use 'kl', 'density_power' or 'l2'"),
        (
            rui.Simulator(lambda t, n, rng: rng.normal(t["a"], 1, n), rui.Box(a=(0, 1))),
            "mmd",
            "split_test",
        ),
        (torch_model(lambda t: D.Pareto(t["a"], 2.0)), "kl", "support moves"),
        (
            torch_model(lambda t: D.Normal(torch.tensor(t["a"].numpy()), 1.0)),
            "kl",
            "cannot differentiate",
        ),
    ],
    ids=["metric", "simulator", "support", "numpy"],
)
def test_what_cannot_be_served_is_refused_with_the_alternative(model, divergence, message):
    with pytest.raises(rui.InputError, match=message):
        rui.sharp_test(COUNTS + 1.0, model, divergence=divergence)


def test_bad_questions_are_named():
    test = rui.split_test(pd.Series(COUNTS), rui.GeometricMixture(2))
    for ask, message in [
        (lambda: rui.confint(test, "sorted_mean_3"), "Did you mean 'sorted_mean_"),
        (lambda: rui.confint(test, ["mean", "mean"]), "different names"),
        (lambda: rui.confint(test, 3), "A quantity is"),
        (lambda: rui.confint(test, "mean", alpha=5), "alpha"),
        (lambda: rui.confint(COUNTS), "sharp_test or split_test"),
        (lambda: rui.Quantile(1), "level"),
        (lambda: rui.focus(rui.split_test(COUNTS, rui.Normal()), rui.Probability(0)), "counts"),
        (lambda: rui.coverage_study(EXAMPLE, rui.Poisson(), n=9, method="shrap"), "'sharp'"),
    ]:
        with pytest.raises(rui.InputError, match=message):
            ask()


@pytest.mark.long
def test_a_rows_step_does_not_depend_on_its_own_covariates():
    """If it did, this wrong model with 50 coefficients would be covered about 70% of the time."""
    found = sharp_coverage.measure("linear, 50 coefficients, a modifier left out", 200, 100)
    assert found["focused"] >= 100 - stats.binom.ppf(0.99, 100, 0.05)


@pytest.mark.long
@pytest.mark.parametrize(
    "name", ["linear, lognormal errors", "Poisson regression, size 0.3, a 10% dummy"]
)
def test_heavy_tailed_residuals_are_allowed_for(name):
    """Without the allowances, these were covered 88% and 93% of the time."""
    found = sharp_coverage.measure(name, 200, 400)
    assert min(found["sharp"], found["focused"]) >= 100 - stats.binom.ppf(0.95, 400, 0.05) / 4


def test_light_tails_need_no_allowance_and_the_guard_still_bounds_the_sd():
    rng = np.random.default_rng(0)
    x, loose = rng.normal(size=(400, 1)), np.array([[0, 1, sd] for sd in (1.3, 1.6, 30)])
    light = rui.sharp_test((x, x[:, 0] + rng.normal(size=400)), rui.LinearRegression())
    assert light.p_value(loose[1]) == pytest.approx(10 * light.guard.p_value(loose[1]))
    heavy = rui.sharp_test((x, x[:, 0] + rng.standard_t(4, 400)), rui.LinearRegression())
    assert heavy.guard.p_value([0, 1, 3.0]) < 0.005 < 0.1 * heavy.p_value([0, 1, 3.0])
    assert not heavy.contains(loose[2])


def test_a_component_that_has_all_but_left_is_still_tested():
    """Its metric is huge there, but its slope's variance is not, and the slope is decisive."""
    test, theta = rui.sharp_test(COUNTS, rui.GeometricMixture(2), divergence="l2"), [0.05, 0.95]
    scores = test.score([[*theta, prob, 0.2] for prob in (1e-8, 1e-13, 1e-40)])
    assert scores[0] > 3 and scores[1:] == pytest.approx([scores[0]] * 2, rel=1e-4)


def test_a_focused_interval_runs_on_where_only_the_guard_could_bound_it():
    counts = np.random.default_rng(1).negative_binomial(8, 0.65, 150)
    test = rui.sharp_test(counts, rui.NegativeBinomial())
    assert rui.focus(test, "size").contains({"mean": counts.mean(), "size": 1e9})
    assert rui.confint(test, "size", basis="projection").upper.item() == np.inf


def test_the_estimate_is_the_best_fit_even_where_the_first_starts_miss_it():
    rng = np.random.default_rng(0)
    rows = (rng.negative_binomial(16 / 14, 4 / 18, 300), rng.standard_t(6, 300))[1]
    weight, mean, sd = rui.sharp_test(rows, rui.NormalMixture(2, sd=(0.5, 3))).estimate.reshape(
        3, 2
    )
    rival = stats.norm.pdf(rows[:, None], [4.116, -0.024], [0.5, 1.141]) @ [0.015, 0.985]
    assert np.log(stats.norm.pdf(rows[:, None], mean, sd) @ weight).sum() >= np.log(rival).sum()


@pytest.mark.long
def test_near_a_sharp_set_of_a_mixture_the_exact_test_answers():
    test = rui.sharp_test(COUNTS, rui.GeometricMixture(3), divergence="l2")
    theta = np.vstack([test.around_fit(3000, np.random.default_rng(0)), test.space.sample(5000)])
    region, truth = quick(test, audit_budget=5000), test.contains(theta)
    assert truth.sum() > 100 and (region.contains(theta) == truth).mean() > 0.999


@pytest.mark.long
def test_a_focused_interval_holds_the_far_members_that_outliers_allow():
    """An independent search once found members four widths beyond these ends."""
    case = Case("Poisson regression", "kl", "contaminated")
    guard, values = make(case, seed=4)
    found, focused = (
        rui.confint(guard, "coef_1", basis="projection").iloc[0],
        rui.focus(guard, "coef_1"),
    )
    members = evolve(focused, values, focused.hints, 40, np.random.default_rng(0))[:, 1]
    slack = 0.005 * (found.upper - found.lower)
    assert found.lower - slack <= members.min() and members.max() <= found.upper + slack
