"""Quantities that need no labels, species richness, and the number of components."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import optimize, special, stats

import sbi_rui as rui
from sbi_rui.models.quantities.named import named
from tests.shapes import balls, quick

pytestmark = pytest.mark.filterwarnings("ignore::sbi_rui.ReliabilityWarning")

RNG = np.random.default_rng(0)
ABUNDANCES = RNG.geometric(RNG.choice([0.08, 0.42], 1000, p=[0.42, 0.58]))
SPECIES = rui.GeometricMixture(2, start=1)


@pytest.fixture(scope="module")
def species_set():
    return quick(rui.split_test(ABUNDANCES, SPECIES, divergence="l2"), audit_budget=200_000)


def plain_members(test, alpha=0.05):
    """By rejection: the weights and the probabilities, each (M, 2)."""
    theta = test.space.sample(3_000_000, seed=5)
    return np.hsplit(theta[test.contains(theta, alpha)], 2)


@pytest.mark.long
def test_each_quantity_spans_what_plain_draws_from_the_set_do(species_set):
    weight, prob = plain_members(species_set.test)
    cdf = (weight[..., None] * stats.geom.cdf(np.arange(1, 20), prob[..., None])).sum(axis=1)
    plain = {
        "P(1)": (weight * prob).sum(axis=1),
        "median": 1 + (cdf < 0.5).sum(axis=1),
        "sorted_mean_1": 1 / prob.max(axis=1),
        "sorted_weight_2": np.where(prob[:, 0] < prob[:, 1], *weight.T),
    }
    found = species_set.quantities()
    assert list(found) == ["estimate", "lower", "upper", "at_edge"] and len(found) == 8
    for name, values in plain.items():
        _, lower, upper, _ = found.loc[name]
        assert lower <= values.min() and values.max() <= upper
        assert np.ptp(values) > 0.93 * (upper - lower)
    assert found.estimate["P(1)"] == pytest.approx((ABUNDANCES == 1).mean(), abs=0.01)


@pytest.mark.long
def test_the_summary_leads_with_both_kinds_of_interval(species_set):
    summary, text = species_set.summary(), str(species_set)
    focused = rui.confint(species_set.test, "P(1)").iloc[0]
    row = rui.fit(ABUNDANCES, SPECIES, divergence="l2").table("P(1)").iloc[0]
    assert summary["quantities"]["P(1)"] == {
        "estimate": pytest.approx(focused.estimate),
        "simultaneous": dict(species_set.quantities().loc["P(1)", ["lower", "upper"]]),
        "focused": pytest.approx(dict(focused[["lower", "upper"]]), abs=3e-4),
        "basis": "profile",
        "why": None,
        "p_value": None,
        "usual": pytest.approx({"lower": row.usual_lower, "upper": row.usual_upper}, abs=1e-5),
    }
    assert summary["richness"]["lower"] == rui.richness(species_set.test).lower
    assert text.index("P(1)") < text.index("Richness") < text.index("swap") < text.index("prob_1")


@pytest.mark.long
def test_the_mixing_band_is_the_envelope_of_plain_draws(species_set):
    (ax,) = species_set.plot_mixing(ax=Figure()).axes
    outline, (weight, prob) = (
        ax.collections[0].get_paths()[0].vertices,
        plain_members(species_set.test),
    )
    gaps = []
    for mean in np.unique(outline[:, 0])[5::12]:
        drawn, plain = outline[outline[:, 0] == mean, 1], (weight * (1 / prob <= mean)).sum(axis=1)
        gaps += [drawn.min() - plain.min(), plain.max() - drawn.max()]
    assert np.abs(gaps).max() < 0.06 and np.median(np.abs(gaps)) < 0.015


@pytest.mark.long
def test_where_no_focused_interval_exists_the_summary_says_so():
    region = quick(rui.split_test(ABUNDANCES, rui.Poisson(), divergence="hellinger"))
    assert region.summary()["quantities"]["rate"]["focused"] is None
    assert "do not exist" in str(region) and "near-best" in str(region)
    assert "richness" not in region.summary()
    with pytest.raises(rui.InputError, match="mixture"):
        region.plot_mixing()
    ball = quick(balls([0.5, 0.5], 0.2, hint=[0.5, 0.5]))
    found = ball.quantities({"sum": lambda theta: theta.sum(dim=1)}).loc["sum"]
    assert [found.estimate, found.upper] == pytest.approx([1, 1 + 0.2 * 2**0.5], rel=1e-4)


@pytest.mark.long
def test_a_weight_of_nothing_prints_as_0(example_set):
    pilot = {"weight_1": 1, "weight_2": 1e-300, "prob_1": 0.19, "prob_2": 0.5}
    test = rui.SplitTest(
        rui.GeometricMixture(2), example_set.test.test_rows, pilot, divergence="hellinger"
    )
    assert "e-300" not in "".join(map(str, [region := quick(test), region.quantities("weight_2")]))


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.floats(1e-7, 1), st.floats(0.001, 0.999), st.sampled_from([0, 1]))
def test_a_quantile_of_counts_is_scipys(prob, level, start):
    model = rui.GeometricMixture(1, start=start)
    found = named(rui.Quantile(level), model, model.space).values(np.array([[1, prob]]))[0]
    below, at = stats.geom.cdf([found - start, found - start + 1], prob)
    assert below < level + 1e-12 and level - 1e-12 <= at


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("weights", [(0.2, 0.5, 0.3), (0, 1, 0), (0, 0, 1)])
def test_the_upper_tail_of_geometrics_is_scipys(start, weights):
    prob, x = np.array([1e-4, 0.9, 1]), np.array([-1.0, 0, 1, 5, 400, 1e5])
    model, theta = rui.GeometricMixture(3, start=start), torch.tensor(np.r_[weights, prob])
    with np.errstate(all="ignore"):
        each = stats.geom.logsf(x[:, None] - start + 1, prob)
        expected = special.logsumexp(each + np.log(weights), axis=1)
    assert model.log_above(theta[None], torch.tensor(x)[None])[0] == pytest.approx(expected)


def test_quantities_can_be_typed_as_they_print():
    for asked in (rui.Probability([1, 3]), rui.Probability(range(10, 21)), rui.Quantile(0.25)):
        assert named(str(asked), SPECIES, SPECIES.space).asked == asked
    for text in ("P(a)", "P(5 to 2)", "P()", "quantile(x)", "quantile(2)"):
        with pytest.raises(rui.InputError):
            named(text, SPECIES, SPECIES.space)


@pytest.mark.long
def test_a_function_with_a_pole_has_slsqps_near_end_and_no_false_gap(species_set):
    def odds(theta):
        return (theta[:, :2] * theta[:, 2:] / (1 - theta[:, 2:].clip(max=1 - 1e-12))).sum(axis=1)

    def theta_of(z):
        return np.array([[z[0], 1 - z[0], z[1], z[2]]])

    test = species_set.test
    room = {"type": "ineq", "fun": lambda z: test.boundary(0.05) - test.scores(theta_of(z))[0]}
    plain = optimize.minimize(lambda z: odds(theta_of(z))[0], [0.68, 0.4, 0.06], constraints=room)
    ((lower, upper),) = species_set.project(odds).pieces  # the odds take every value between
    assert lower == pytest.approx(plain.fun, rel=1e-3) and upper > 1e9


def test_richness_refuses_other_models_and_survives_only_singletons():
    for model in (rui.GeometricMixture(2), rui.PoissonMixture(2)):
        with pytest.raises(rui.InputError, match="start=1"):
            rui.richness(rui.split_test(ABUNDANCES, model))
    found = rui.richness(rui.split_test(np.ones(60), SPECIES, divergence="l2"))
    assert found.estimate == np.inf and found.lower > 60 and "unbounded" in str(found)


def test_components_are_counted_by_composite_tests():
    found = rui.count_components(ABUNDANCES, rui.GeometricMixture(3, start=1), seed=1)
    one = rui.composite_test(
        ABUNDANCES, *(rui.GeometricMixture(k, start=1) for k in (1, 3)), seed=1
    )
    assert found.lower == 2 and found.p_values[1] == pytest.approx(one.p_value)
    assert found.p_values[1] < 0.05 < found.p_values[2] and "At least 2" in str(found)
    values, counts = np.unique(RNG.poisson(4, 500), return_counts=True)
    assert rui.count_components(values, rui.PoissonMixture(2), counts=counts).lower == 1


def test_fewer_components_keep_the_models_bounds_and_its_floor():
    rows = np.random.default_rng(1).normal(np.repeat([0, 30, 60], 150), 4).round()
    assert rui.count_components(rows, rui.NormalMixture(3)).lower == 3
    assert rui.count_components(rows, rui.NormalMixture(3, sd=(25, 50))).lower == 1
    for model in (rui.Normal(), rui.NormalMixture(1), "normal"):
        with pytest.raises(rui.InputError):
            rui.count_components(rows, model)
