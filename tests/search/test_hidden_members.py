"""Members that hide from a plain search are in the intervals, and in the amortized set."""

import numpy as np
import pytest
import torch
from torch import distributions as D

import sbi_rui as rui
from experiments import ends
from experiments.ends_problems import Case, make, normals_in_three_variables
from experiments.rival_search import evolve
from sbi_rui.search.geometry import Geometry
from tests.shapes import BOUNDARY, balls, cube, quick

pytestmark = pytest.mark.filterwarnings("ignore::sbi_rui.ReliabilityWarning")

ROWS = np.random.default_rng(5).normal(np.repeat([-2, 2], [140, 260]))


def spike_test(sd=None, divergence="l2"):
    return rui.split_test(ROWS, rui.NormalMixture(2, sd=sd), divergence=divergence)


@pytest.fixture(scope="module")
def spiked():
    return quick(spike_test((0.004, 10)))


@pytest.mark.long_but("torch Student kl clean")
@pytest.mark.parametrize(
    "case",
    [
        Case("two normals, sd bounded", "kl", "clean"),
        Case("two Poissons", "l2", "contaminated"),
        Case("Negative Binomial", "kl", "clean"),
        Case("linear regression", "density_power", "miscoded"),
        Case("logistic regression", "density_power", "clean"),
        Case("causal pair", "kl", "clean"),
        Case("torch Student", "kl", "clean"),
    ],
    ids=" ".join,
)
def test_an_independent_search_finds_no_member_outside(case):
    found = ends.check(case, seed=0, quick=True, generations=100)
    assert found["worst miss"] <= ends.TOLERATED and found["witnesses held"]
    assert found["unsettled"] == 0 and found["matched by the rival"] > 0


@pytest.mark.long
def test_an_end_on_the_thin_sheet_that_fits_a_miscoded_row_is_found():
    test, _ = make(Case("logistic regression", "density_power", "miscoded"), 2)
    assert test.contains([3.24, -0.001627, -2.988])  # off the sheet, the intercept stops at 2.89
    assert quick(test).project("intercept").upper == pytest.approx(3.2416, abs=0.005)


@pytest.mark.parametrize("model", [rui.LinearRegression, rui.PoissonRegression])
def test_candidates_fit_a_remote_row_and_hardly_move_the_other_coefficients(model):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(400, 2)), np.full(400, 7.0)
    x[:12, 0], y[12:] = 999, rng.poisson(2, 388)
    test, near = rui.split_test((x, y), model()), np.array([0.7, 0.5, -0.3, 1.0])
    theta = test.candidates(near[None, : len(test.space.names)], 200, rng)
    remote = test.test_rows[0][test.test_rows[0][:, 0] == 999]
    predictors = theta[:, :1] + theta[:, 1:3] @ remote.T
    wanted = 7 if model is rui.LinearRegression else np.log(7.5)
    close = abs(theta[:, [0, 2]] - near[[0, 2]]).max(axis=1) < 0.2  # other candidates fit it too
    assert (close & np.isclose(predictors, wanted).any(axis=1)).sum() >= 50


@pytest.mark.long
def test_the_independent_search_sees_an_interval_that_is_too_small():
    test, values = make(Case("Normal", "kl", "clean"), 0)
    found = quick(test).project("sd")
    members = evolve(test, values, test.pilot[None], 60, np.random.default_rng(0))
    short = [(found.lower, found.upper - 0.01 * (found.upper - found.lower))]
    assert ends.outside(short, members[:, 1], (0, 9)) > ends.TOLERATED


@pytest.mark.long_but("l2-1e-12")
@pytest.mark.parametrize(("divergence", "sd"), [("l2", 1e-12), ("kl", 1e-290)])
def test_a_spike_on_one_row_opens_every_interval(divergence, sd):
    test = spike_test(divergence=divergence)
    assert test.contains([0.999, 0.001, 40, test.test_rows[0], 30, sd])
    with pytest.warns(rui.ReliabilityWarning, match="Bound sd below"):
        found = quick(test).intervals()
    assert found.lower.tolist() == [0, 0, -np.inf, -np.inf, 0, 0]
    assert found.upper.tolist() == [1, 1, np.inf, np.inf, np.inf, np.inf]


@pytest.mark.long
def test_no_spike_on_any_row_leads_past_an_end(spiked):
    rng, test = np.random.default_rng(0), spiked.test
    light, count = rng.uniform(0.005, 0.08, 200_000), 200_000
    wide = rng.uniform(-3, 5, count), np.exp(rng.uniform(-1, 2, count))
    perch = rng.choice(test.test_rows, count)
    theta = np.column_stack([1 - light, light, wide[0], perch, wide[1], np.full(count, 0.004)])
    members, found = theta[test.contains(theta)], spiked.intervals()
    assert len(members) > 100 and members[:, 4].max() > 3
    assert (found.lower.to_numpy() <= members).all() and (members <= found.upper.to_numpy()).all()


@pytest.mark.long
def test_the_amortized_set_holds_the_witnesses_and_their_neighbours(spiked):
    witnesses = np.vstack([spiked.project(name).witnesses for name in spiked.space.names])
    rng = np.random.default_rng(0)
    near = witnesses.repeat(400, axis=0) * (1 + 1e-3 * rng.normal(size=(400 * len(witnesses), 6)))
    near[:, :2] /= near[:, :2].sum(axis=1, keepdims=True)
    theta = np.vstack([witnesses, near[spiked.test.contains(near)]])
    assert (spiked.surrogate_score(witnesses) > BOUNDARY).any() and len(theta) > 300
    assert spiked.contains(witnesses).all() and spiked.contains(theta).mean() > 0.98

    fresh = quick(spike_test((0.004, 10)))  # asked one at a time, and before any interval
    assert not fresh.contains([0.5, 0.5, 9, 9, 1, 1])
    np.testing.assert_allclose(
        [fresh.p_value(t) for t in theta[:50]], spiked.p_value(theta[:50]), atol=1e-6
    )


@pytest.mark.long
def test_an_expensive_test_is_not_run_to_answer_contains_and_its_witnesses_are_held(tmp_path):
    inner, spent = balls([[0.3] * 4, [0.8] * 4], [0.2, 0.01]), []
    test = rui.ScoreTest(lambda theta: spent.append(len(theta)) or inner.score(theta), cube(4))
    region = quick(test)
    spent.clear()
    region.contains(test.space.sample(20_000))
    assert not spent
    found = [region.project(name) for name in test.space.names]
    witnesses = np.vstack([projection.witnesses for projection in found])
    assert found[0].witnesses[:, 0].tolist() == np.ravel(found[0].pieces).tolist()
    assert (region.surrogate_score(witnesses) > BOUNDARY).any() and inner.contains(witnesses).all()
    region.save(tmp_path / "set.rui")
    loaded = rui.load(tmp_path / "set.rui", test=test)
    assert region.contains(witnesses).all() and loaded.contains(witnesses).all()


def test_a_torch_mixtures_components_are_recognised():
    model = normals_in_three_variables()
    test = rui.SplitTest(
        model, np.random.default_rng(0).normal(size=(60, 3)), model.space.sample(1)
    )
    theta = model.space.sample(5, seed=2)
    twins = test.relabelled(theta)
    np.testing.assert_allclose(test.score(twins), np.tile(test.score(theta), 2))
    assert set(twins[::5, 0]) | {theta[0, 0]} == set(theta[0, :3])


@pytest.mark.long_but("second1-False")
@pytest.mark.parametrize(("second", "found"), [((-5, 5), True), ((0, 5), False)])
def test_twins_get_the_same_ends_unless_their_bounds_differ(second, found):
    def law(theta):
        weights, means = (torch.stack([theta[k] for k in keys], 1) for keys in ("ab", "mn"))
        return D.MixtureSameFamily(D.Categorical(weights), D.Normal(means, 1.0))

    space = rui.Product(rui.Box(n=second), rui.Simplex(["b", "a"]), rui.Box(m=(-5, 5)))
    table = quick(rui.split_test(ROWS, rui.TorchModel(law, space))).intervals()
    assert np.allclose(*table.loc[["m", "n"], ["lower", "upper"]].to_numpy()) == found


@pytest.mark.long
def test_an_end_that_searches_cannot_agree_on_is_named():
    def score(theta):  # beyond 0.5 the members are scattered like dust, and ever rarer
        x, dust = theta[:, 0], (theta.sum(dim=1) * 1e9).sin().asin() / np.pi + 0.5
        return torch.where((x < 0.5) | (dust < 10 ** (12 * (0.5 - x))), 0.0, 5.0)

    region = quick(rui.ScoreTest(score, cube(2)))
    with pytest.warns(rui.ReliabilityWarning, match="did not agree on the upper end of x0"):
        assert region.project("x0").unsettled == ("upper",)
    assert "the upper end is unsettled" in str(region) and not region.project("x1").unsettled
    assert region.summary()["intervals"]["x0"]["unsettled"] == ["upper"]


@pytest.mark.long
def test_an_island_inside_a_gap_is_found_from_a_test_and_two_members():
    test = balls([[0.1, 0.2, 0.2], [0.5, 0.9, 0.9], [0.9, 0.2, 0.2]], [0.05, 0.004, 0.05])
    known = np.array([[0.1, 0.2, 0.2], [0.9, 0.2, 0.2]])
    found = Geometry(test, BOUNDARY, known, seed=0, test_budget=20_000).projections[0]
    np.testing.assert_allclose(
        found.pieces, [(0.05, 0.15), (0.496, 0.504), (0.85, 0.95)], atol=1e-5
    )


def test_the_composite_maximum_reaches_a_spike():
    rows = np.random.default_rng(0).normal(np.repeat([-6, 0, 6], 100))
    rival = rui.NormalMixture(3, sd=(0.3, 9))
    with pytest.warns(rui.ReliabilityWarning, match="no power"):
        assert rui.composite_test(rows, rui.NormalMixture(2), rival, divergence="l2").p_value > 0.8
    null = rui.NormalMixture(2, sd=(0.3, 9))
    assert rui.composite_test(rows, null, rival, divergence="l2").p_value < 0.01
