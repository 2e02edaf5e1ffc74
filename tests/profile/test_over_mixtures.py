"""Mixtures of counts of any size, against a general solver on a grid and against closed forms."""

import pickle

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from scipy import optimize, stats
from torch import distributions as D

import sbi_rui as rui
from tests.reference import real_data

pytestmark = pytest.mark.filterwarnings("ignore::sbi_rui.ReliabilityWarning")

COUNTS = np.random.default_rng(0).negative_binomial(0.7, 0.25, 400)
VALUES, FREQUENCIES = np.unique(COUNTS, return_counts=True)
MEANS, SUPPORT = np.r_[0, np.geomspace(0.02, 60, 70), 3, 3.000001], np.arange(1500)
KERNELS = {
    rui.PoissonMixture: stats.poisson.pmf(SUPPORT, MEANS[:, None]),
    rui.GeometricMixture: stats.geom.pmf(SUPPORT + 1, 1 / (1 + MEANS[:, None])),
}
ENDS = ["lower", "upper"]


def on_the_grid(family, beta, held=None):
    """The rows' losses at SLSQP's best weights. The last is that of a component beyond all rows."""
    kernel = np.vstack([KERNELS[family], 0 * SUPPORT])

    def losses(weights):
        p = weights.clip(0) @ kernel + 1e-200
        if not beta:
            return -np.log(p[VALUES])
        return (p ** (1 + beta)).sum() - (1 + 1 / beta) * p[VALUES] ** beta

    def total(weights):
        p = weights.clip(0) @ kernel + 1e-100
        slopes = (
            bool(beta) * kernel @ p**beta
            - kernel[:, VALUES] @ (FREQUENCIES * p[VALUES] ** (beta - 1)) / 400
        )
        return losses(weights) @ FREQUENCIES / 400, (1 + beta) * slopes

    sums = np.array([np.ones(len(kernel))] + ([] if held is None else [held]))
    found = optimize.minimize(
        total,
        np.full(len(kernel), 1 / len(kernel)),
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * len(kernel),
        constraints=optimize.LinearConstraint(sums, *[np.eye(len(sums))[0]] * 2),
        options={"ftol": 1e-12, "maxiter": 1000},
    )
    return losses(found.x)


@pytest.mark.parametrize(("divergence", "beta"), [("kl", 0), ("l2", 1), ("density_power", 0.5)])
@pytest.mark.parametrize("family", KERNELS)
def test_the_fit_is_no_worse_than_a_general_solvers(family, divergence, beta):
    fit = rui.fit(COUNTS, family("any"), divergence=divergence)
    assert -0.2 < fit.local_fits.loss.item() - on_the_grid(family, beta) @ FREQUENCIES < 1e-4
    assert "of any size, fits better" in str(fit)


@pytest.mark.parametrize("family", KERNELS)
@pytest.mark.parametrize(("name", "k"), [("P(0)", 2), ("weight_below(3)", 4), ("mean_given(2)", 2)])
def test_an_end_is_where_a_general_solvers_held_fit_meets_the_cut(family, name, k):
    fit, kernel, best = rui.fit(COUNTS, family(50)), KERNELS[family], on_the_grid(family, 0)
    ends = [end for end in fit.table(name).iloc[0][ENDS] if end not in (0, 1)]
    assert ends
    for end in ends:
        held = {
            "P(0)": np.r_[kernel[:, 0], 0] - end,
            "weight_below(3)": np.r_[MEANS <= 3, 0] - end,
            "mean_given(2)": np.r_[kernel[:, 2] * (MEANS - end), 0],
        }[name]
        terms = on_the_grid(family, 0, held) - best
        rise = terms @ FREQUENCIES
        z = min(2 * rise / np.sqrt(terms**2 @ FREQUENCIES), np.sqrt(2 * rise))
        assert z == pytest.approx(stats.chi2.isf(0.04, k) ** 0.5, rel=0.02)
        assert fit.p_value(name, end) == pytest.approx(0.05, rel=0.01)


@pytest.mark.parametrize("name", ["weight_below(3) - 2 * P(0)", "P(2) / (P(0) + P(1))"])
def test_a_sum_or_a_ratio_is_held_over_all_mixtures_too(name):
    kernel, best = KERNELS[rui.PoissonMixture], on_the_grid(rui.PoissonMixture, 0)
    is_a_ratio = "/" in name
    for end in rui.fit(COUNTS, rui.PoissonMixture(50)).table(name).iloc[0][ENDS]:
        of_a_ratio = np.r_[kernel[:, 2] - end * kernel[:, :2].sum(axis=1), 0]
        held = of_a_ratio if is_a_ratio else np.r_[(MEANS <= 3) - 2 * kernel[:, 0], 0] - end
        terms = on_the_grid(rui.PoissonMixture, 0, held) - best
        rise = terms @ FREQUENCIES
        z = min(2 * rise / np.sqrt(terms**2 @ FREQUENCIES), np.sqrt(2 * rise))
        assert z == pytest.approx(stats.chi2.isf(0.04, 2 if is_a_ratio else 4) ** 0.5, rel=0.02)


def test_another_function_of_the_law_needs_only_the_components_in_use():
    name, models = "P(0) * P(1)", map(rui.GeometricMixture, ("any", 250))
    few, many = (rui.fit(COUNTS, model).table(name) for model in models)
    np.testing.assert_allclose(many[ENDS], few[ENDS], rtol=1e-3)


def test_a_users_mixture_has_the_built_in_ones_mixing_quantities():
    def make(theta):
        weights, rates = (
            torch.stack([theta[f"{k}_{j}"] for j in (1, 2)], 1) for k in ("weight", "rate")
        )
        return D.MixtureSameFamily(D.Categorical(weights), D.Poisson(rates))

    counts = np.random.default_rng(0).poisson(np.repeat([1, 8], 150))
    built_in = rui.PoissonMixture(2, rate=(0.1, 20))
    asked = ["weight_below(4)", "mean_given(3)"]
    ours, theirs = (
        rui.fit(counts, model).table(asked).iloc[:, :3]
        for model in (built_in, rui.TorchModel(make, built_in.space))
    )
    np.testing.assert_allclose(theirs, ours, rtol=0.02)


def test_the_number_allowed_changes_nothing_once_it_is_enough():
    first, *others = (rui.fit(COUNTS, rui.GeometricMixture(k)) for k in ("any", 6, 250))
    for other in others:
        np.testing.assert_allclose(other.table()[ENDS], first.table()[ENDS], rtol=1e-3)
    assert first.table().upper["mean"] == np.inf
    assert str(pickle.loads(pickle.dumps(first))) == str(first)
    assert others[-1].count_components().lower == first.count_components().lower


def test_a_poisson_mixtures_mean_given_a_count_is_robbins_ratio():
    table = rui.fit(COUNTS, rui.PoissonMixture("any")).table(["mean_given(1)", "P(1)", "P(2)"])
    assert table.estimate.iloc[0] == pytest.approx(
        2 * table.estimate["P(2)"] / table.estimate["P(1)"]
    )


def test_an_estimate_that_rounding_leaves_just_short_of_its_limit_reaches_it():
    counts = np.round(1e9 * stats.poisson.pmf(np.arange(15), 2)).astype(int)
    row = (
        rui.fit(range(15), rui.PoissonMixture("any"), counts=counts)
        .table("weight_below(3)")
        .iloc[0]
    )
    assert 0.999 < row.lower < row.upper == 1


def test_two_normals_weight_below_a_point_between_them_is_the_lower_ones_weight():
    rows = np.random.default_rng(0).normal(np.repeat([0, 8], [80, 120]))
    table = rui.fit(rows, rui.NormalMixture(2)).table(
        ["weight_below(4)", "sorted_weight_1", "mean_given(9)", "sorted_mean_2"]
    )
    np.testing.assert_allclose(table[ENDS][::2], table[ENDS][1::2], atol=2e-3)


def test_a_pilot_of_many_components_is_the_best_of_all_mixtures():
    model = rui.PoissonMixture(100)
    weights, rates = np.split(rui.split_test(COUNTS, model).fits[0], 2)
    density = weights @ stats.poisson.pmf(VALUES, rates[:, None])
    steepest = (KERNELS[rui.PoissonMixture][:, VALUES] @ (FREQUENCIES / density)).max() - 400
    assert weights.min() > 0 and weights.sum() == pytest.approx(1) and abs(steepest) < 0.01


def test_the_band_of_the_mixing_distribution_holds_the_fit_and_rises():
    (ax,) = rui.fit(COUNTS, rui.PoissonMixture("any")).plot_mixing(Figure().subplots()).axes
    x, y = ax.lines[0].get_data()
    outline = ax.collections[0].get_paths()[0].vertices
    ends = np.array([np.quantile(outline[outline[:, 0] == at, 1], [0, 1]) for at in x])
    assert (ends[:, 0] <= y + 1e-9).all() and (y <= ends[:, 1] + 1e-9).all()
    assert ends[0, 1] < 0.6 and ends[-1, 0] > 0.9


def test_what_cannot_be_served_is_refused_by_cause():
    model = rui.GeometricMixture("any")
    fit = rui.fit(COUNTS, model)
    for ask, message in [
        (lambda: rui.split_test(COUNTS, model), "needs a number"),
        (lambda: rui.sharp_test(COUNTS, model), "needs a number"),
        (lambda: fit.test, "needs a number"),
        (lambda: rui.fit(COUNTS, model, divergence=rui.DensityPower(2)), "beta"),
        (lambda: fit.table("mean_given(1.5)"), "a count"),
        (lambda: fit.table("weight_below(x)"), r"weight_below\(3\)"),
        (lambda: rui.fit(COUNTS, rui.Poisson()).table("weight_below(2)"), "mixture"),
    ]:
        with pytest.raises(rui.InputError, match=message):
            ask()


@pytest.mark.parametrize("family", KERNELS)
def test_the_bound_on_richness_needs_no_model(family):
    counts = (rng := np.random.default_rng(0)).poisson(rng.gamma(2, 2, 1500))
    found = rui.richness(rui.split_test(counts[counts > 0], family(2, start=1), divergence="l2"))
    once, twice = ((counts == k).sum() for k in (1, 2))
    assert found.observed + 40 < found.lower < found.observed + once**2 / (2 * twice) < 1500  # Chao


def test_the_orchards_richness_is_the_reference_value():
    table, model = real_data("apples"), rui.GeometricMixture(2, start=1)
    found = rui.richness(rui.split_test(table.abundance, model, counts=table.taxa))
    assert found.lower == pytest.approx(1177, rel=0.01)
