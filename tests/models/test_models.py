"""Models: their parameters, and what they tell the divergences."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as D

import sbi_rui as rui

ROWS = [0, 1, 1, 0, 1, 0]


@pytest.mark.parametrize(
    ("model", "names", "dim"),
    [
        (rui.GeometricMixture(2), "weight_1 weight_2 prob_1 prob_2", 3),
        (rui.Normal(sd=2), "mean", 1),
        (rui.NormalMixture(2, sd=1), "weight_1 weight_2 mean_1 mean_2", 3),
        (rui.PoissonMixture(2), "weight_1 weight_2 rate_1 rate_2", 3),
        (rui.NegativeBinomial(), "mean size", 2),
    ],
)
def test_parameters_and_peaks(model, names, dim):
    space = rui.split_test(ROWS, model).space
    assert (space.names, space.dim) == (tuple(names.split()), dim)
    theta = torch.tensor(space.sample(200))
    x = torch.arange(0, 40, 1 if model.discrete else 0.01, dtype=torch.float64)
    assert (model.density(theta, x) <= model.peak(theta) * (1 + 1e-12)).all()


def test_causal_pair_is_centred_and_has_two_branches():
    rng = np.random.default_rng(0)
    cause = rng.normal(size=600)
    rows = np.c_[cause, 0.8 * cause + rng.normal(size=600)]
    test, moved = (rui.split_test(x, rui.CausalPair()) for x in (rows, rows + 100))
    assert moved.score([0.8, 0, 1]) == pytest.approx(test.score([0.8, 0, 1]), abs=1e-3)
    assert test.contains([[0.8, 0, 1], [0, 0.5, 1], [0.8, 0.01, 1]]).tolist() == [1, 0, 0]


def test_a_support_that_differs_between_few_points_is_not_taken_for_fixed():
    for chosen in range(6):
        sizes = np.roll([3, 4, 5, 6, 7, 8], chosen)[:2]
        space = rui.Union(*({"size": size} for size in sizes))
        model = rui.TorchModel(lambda t: D.Binomial(t["size"], 0.5 + 0 * t["size"]), space)
        assert model.support is None
        assert rui.SplitTest(model, [1, sizes.max()], sizes.max()).p_value(sizes.min()) == 0


def test_torch_model_refuses_rows_outside_a_fixed_support_and_restores_torchs_checks():
    model = rui.TorchModel(lambda t: D.Exponential(t["rate"]), rui.Box(rate=(0.1, 9)))
    with pytest.raises(rui.InputError, match=r"row 2 .*outside the model's support"):
        rui.split_test([1, 2, -3, 4], model)
    positive = rui.TorchModel(lambda t: D.LogNormal(t["mean"], 1.0), rui.Box(mean=(-1, 1)))
    with pytest.raises(rui.InputError, match=r"row 1 .*outside the model's support"):
        rui.split_test([1, 0, 3, 4], positive)
    with pytest.raises(ValueError, match="rate"):
        D.Exponential(-1.0)


def test_a_density_that_cannot_be_integrated_is_reported():
    model = rui.TorchModel(lambda t: D.Beta(2.0, t["b"]), rui.Box(b=(0.01, 5)))
    test = rui.SplitTest(model, [0.2, 0.7], 2, divergence="hellinger")
    with pytest.raises(rui.InputError, match=r"b=0\.02.*integrates numerically"):
        test.p_value(0.02)


def test_negative_binomial_tends_to_poisson():
    theta, x = torch.tensor([[4, 1e13]], dtype=torch.float64), np.arange(15.0)
    found = rui.NegativeBinomial().log_density(theta, torch.tensor(x))[0]
    np.testing.assert_allclose(found, stats.poisson.logpmf(x, 4), atol=1e-8)


def test_a_range_open_at_zero_reaches_down_to_the_data():
    rng = np.random.default_rng(0)
    spread = rui.split_test(rng.normal(size=200), rui.Normal(0, sd=(0, 1e9)))
    assert spread.space.contains(0.5)
    rare = rui.split_test(rng.geometric(1e-11, 200), rui.GeometricMixture(1))
    assert rare.space.contains([1, 1e-12])
    assert rare.pilot[1] == pytest.approx(1e-11, rel=0.3, abs=0)


def test_collinear_covariates_are_flagged():
    x = np.random.default_rng(0).normal(size=(60, 3))
    assert not rui.split_test((x[:, :2] + 1e6, x[:, 2]), rui.LinearRegression()).warnings
    twice = rui.split_test((x[:, [0, 1, 1]], x[:, 2]), rui.LinearRegression())
    assert "collinear" in twice.warnings[0]
