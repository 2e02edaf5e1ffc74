"""Latent classes with any answers, and Poisson mixtures without zeros."""

import itertools

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import sbi_rui as rui
from tests.reference import real_data

pytestmark = pytest.mark.filterwarnings("ignore::sbi_rui.ReliabilityWarning")

RNG = np.random.default_rng(3)
ANSWERS = {"a": ["high", "low", "mid"], "b": [0, 1], "c": [1, 2], "d": [1, 2, 3, 4]}
CHANCES = [
    {"a": [0.7, 0.2, 0.1], "b": [0.9, 0.1], "c": [0.8, 0.2], "d": [0.6, 0.2, 0.1, 0.1]},
    {"a": [0.1, 0.3, 0.6], "b": [0.2, 0.8], "c": [0.1, 0.9], "d": [0.1, 0.1, 0.3, 0.5]},
]
THETA = np.array(
    [0.6, 0.4, *(p for own in CHANCES for v in own.values() for p in v[len(v) == 2 :])]
)
CLASSES = (RNG.random(400) < 0.4).astype(int)
WHOLE = pd.DataFrame(
    {name: [RNG.choice(own, p=CHANCES[k][name]) for k in CLASSES] for name, own in ANSWERS.items()}
)
GAPS = WHOLE.mask(RNG.random(WHOLE.shape) < 0.1)


def by_class(row):
    given = {name: ANSWERS[name].index(v) for name, v in row.items() if v == v and v is not None}
    return THETA[:2] * [np.prod([own[name][j] for name, j in given.items()]) for own in CHANCES]


def test_a_missing_answer_is_left_out_of_its_row():
    model = rui.LatentClass().bound_to(GAPS)
    found = model.density(torch.tensor(THETA[None]), torch.tensor(model.read(GAPS)))[0]
    np.testing.assert_allclose(found, [by_class(row).sum() for row in GAPS.to_dict("records")])
    assert "Missing answers" in model.note
    with pytest.raises(rui.InputError, match="some answers are missing"):
        rui.fit(GAPS, rui.LatentClass(), divergence="l2")


def test_the_integrals_are_sums_over_all_patterns():
    model, theta = rui.LatentClass().bound_to(WHOLE), torch.tensor(THETA[None])
    every = pd.DataFrame(itertools.product(*ANSWERS.values()), columns=list(ANSWERS))
    x, same = torch.tensor(model.read(every)), torch.eye(len(THETA), dtype=torch.float64)
    p, s = model.density(theta, x)[0], model.gradients(theta, x, 0, same)[0]
    way = (
        torch.zeros(len(THETA))
        .double()
        .index_put_((torch.tensor([2, 3, 5]),), torch.tensor([1e-6, -1e-6, 1e-6]).double())
    )
    change = (model.log_density(theta + way, x) - model.log_density(theta - way, x))[0] / 2
    np.testing.assert_allclose(s @ way, change, atol=1e-12)
    moments = model.moments(theta, 1, same)
    assert moments.mass.item() == pytest.approx((p**2).sum().item())
    np.testing.assert_allclose(moments.first[0], p**2 @ s, atol=1e-10)
    np.testing.assert_allclose(moments.second[0], (s.T * p**2) @ s, atol=1e-10)


def test_nodes_stand_in_for_many_patterns(monkeypatch):
    model, theta = rui.LatentClass().bound_to(WHOLE), torch.tensor(THETA[None])
    exact = model.moments(theta, 0, same := torch.eye(len(THETA), dtype=torch.float64)).second[0]
    monkeypatch.setattr("sbi_rui.models.multivariate.latent_class._ALL_PATTERNS", 0)
    np.testing.assert_allclose(
        model.moments(theta, 0, same).second[0].diag(), exact.diag(), rtol=0.25
    )


def test_the_fit_covers_and_gives_each_rows_class():
    fit = rui.fit(GAPS, rui.LatentClass())
    table = fit.table(["sorted_weight_2", "sorted_prob_2_a[mid]"])
    assert (table.lower < [0.4, 0.6]).all() and (table.upper > [0.4, 0.6]).all()
    true = np.array([by_class(row) for row in GAPS.to_dict("records")])
    assert abs(fit.posterior().component_2 - true[:, 1] / true.sum(axis=1)).mean() < 0.06


@pytest.mark.parametrize("make", [rui.split_test, rui.sharp_test])
def test_a_saved_test_keeps_its_answers(make, reopened):
    test = make(GAPS, rui.LatentClass())
    other = reopened(test)
    assert other.model.items.answers == list(ANSWERS.values())
    assert other.p_value(THETA) == pytest.approx(test.p_value(THETA), abs=1e-6)


@pytest.mark.parametrize(
    ("column", "says"),
    [
        (np.arange(400), "'b' has 400 different"),
        ("yes", "'b' has 1 different"),
        (np.r_[0, 0.5, np.ones(398)], "row 1 .* 0.5 in the column 'b'"),
    ],
)
def test_what_is_no_item_is_refused(column, says):
    with pytest.raises(rui.InputError, match=says):
        rui.fit(WHOLE.assign(b=column), rui.LatentClass())


def test_a_code_for_a_missing_answer_is_warned_of():
    test = rui.sharp_test(WHOLE.assign(b=WHOLE.b.mask(WHOLE.index < 9, 9)), rui.LatentClass())
    assert any("'b' has the answers 0, 1, 9" in text for text in test.cautions)


@pytest.mark.parametrize(
    ("name", "loss", "weights"),
    [("carcinoma", 293.705, [0.1817, 0.3736, 0.4447]), ("gss82", 2783.268, [0.1923, 0.8077])],
)
def test_the_published_classes_are_found(name, loss, weights):
    best = rui.fit(real_data(name), rui.LatentClass(len(weights))).local_fits.iloc[0]
    assert best.loss == pytest.approx(loss, abs=1e-3)
    np.testing.assert_allclose(sorted(best.filter(like="weight")), weights, atol=2e-4)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.floats(0, 1), st.floats(-9, 4), st.floats(-3, 4))
def test_a_poisson_mixture_without_zeros_is_scipys(weight, first, second):
    model, y, rates = rui.PoissonMixture(start=1), np.arange(1.0, 200), np.exp([[first], [second]])
    theta, x = (
        torch.tensor([[weight, 1 - weight, *rates[:, 0]]], dtype=torch.float64),
        torch.tensor(y),
    )
    p = theta[0, :2].numpy() @ (stats.poisson.pmf(y, rates) / stats.poisson.sf(0, rates))
    np.testing.assert_allclose(model.density(theta, x)[0], p, atol=1e-12)
    assert model.mean(theta).item() == pytest.approx(p @ y)
    assert model.masses(theta)[1].sum().item() == pytest.approx(1)
    assert model.power_integral(theta, 1, x).item() == pytest.approx(p @ p)
    np.testing.assert_allclose(model.log_tails(theta, x[None])[0].exp()[0], p.cumsum(), atol=1e-9)
    way = torch.tensor([[0, 0, 0, 1e-6 * rates[1, 0]]]).double()
    change = (model.density(theta + way, x) - model.density(theta - way, x))[0] / 2
    found = model.gradients(theta, x, 1, torch.eye(4).double())[0] @ way[0]
    np.testing.assert_allclose(found, change, atol=1e-12)


def test_a_poisson_mixture_bounds_the_richness():
    counts = RNG.poisson(np.where(np.arange(1500) < 900, 1.0, 9))
    found = rui.richness(rui.sharp_test(counts[counts > 0], rui.PoissonMixture(start=1)))
    assert found.observed + 150 < found.lower < 1500 and found.estimate == pytest.approx(
        1500, rel=0.08
    )
    with pytest.raises(rui.InputError, match="is zero"):
        rui.fit(counts, rui.PoissonMixture(start=1))
