"""The set of a mixture with many components, against a general solver on a grid of them."""

import numpy as np
import pytest
import torch
from scipy import stats

import sbi_rui as rui
from experiments.subfamily_ends import QUANTITIES, on_a_grid

pytestmark = pytest.mark.filterwarnings("ignore::sbi_rui.ReliabilityWarning")

COUNTS = np.random.default_rng(3).negative_binomial(0.8, 0.2, 600)


@pytest.fixture(scope="module")
def region():
    test = rui.split_test(COUNTS, rui.GeometricMixture(14), divergence="l2")
    return rui.build_set(test, surrogate="knn", budget=600, audit_budget=20_000, progress=False)


def test_a_quantitys_ends_are_those_over_all_mixtures(region):
    table = region.quantities(QUANTITIES)
    for name, (lower, upper) in table[["lower", "upper"]].iterrows():
        on_the_grid = on_a_grid(COUNTS, region.test, name)
        np.testing.assert_allclose([lower, upper], on_the_grid, atol=0.02 * (upper - lower))


def test_a_witness_is_a_whole_member_that_attains_its_end(region):
    for name in ("weight_9", "weight_below(5) - weight_below(1)"):
        interval = region.project(name)
        weights, probs = np.split(interval.witnesses, 2, axis=1)
        is_between = (1 / probs - 1 > 1) & (1 / probs - 1 <= 5)
        values = weights[:, 8] if name == "weight_9" else (weights * is_between).sum(axis=1)
        np.testing.assert_allclose(values, [interval.lower, interval.upper], atol=1e-5)
        assert region.test.contains(interval.witnesses).all()


@pytest.mark.long
def test_a_function_of_the_labels_is_sought_among_all_the_components(region):
    assert region.project(lambda theta: theta[:, :14].min(dim=1).values).upper > 0.05


def test_a_saved_set_answers_alike(region, tmp_path):
    region.save(tmp_path / "set.rui")
    again = rui.load(tmp_path / "set.rui")
    members = region.sample(50)
    assert again.contains(members).all()
    assert again.project("mean_given(2)").pieces == region.project("mean_given(2)").pieces


@pytest.mark.parametrize("far", [False, True])
def test_many_components_have_the_plain_density(far):
    model, x = rui.GeometricMixture(40, start=1), np.arange(1.0, 400)
    theta = model.space.sample(5)
    theta[:, 40:] = 0.6 + 0.4 * theta[:, 40:] if far else theta[:, 40:] / 5
    logs = stats.geom.logpmf(x, theta[:, 40:, None]) + np.log(theta[:, :40, None])
    found = model.log_density(torch.tensor(theta), torch.tensor(x))
    np.testing.assert_allclose(found, np.logaddexp.reduce(logs, axis=1), rtol=1e-10)
