"""Successes out of trials, against statsmodels and SciPy."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from scipy import special, stats

import sbi_rui as rui
from tests.shapes import quick

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame({"x": RNG.normal(size=400), "n": RNG.integers(1, 30, 400)})
FRAME["dead"] = RNG.binomial(FRAME.n, special.expit(FRAME.x + RNG.normal(size=400)))
THEIRS = sm.GLM(
    np.c_[FRAME.dead, FRAME.n - FRAME.dead], sm.add_constant(FRAME.x), sm.families.Binomial()
).fit()
MODEL = rui.LogisticRegression(formula="dead ~ x", trials="n")


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (FRAME, {"formula": "dead ~ x", "trials": "n"}),
        (FRAME, {"formula": "dead ~ .", "trials": "n"}),
        (FRAME[["dead", "x"]], {"formula": "dead ~ x", "trials": FRAME.n}),
        ((FRAME[["n", "x"]], FRAME.dead), {"trials": "n"}),
        ((FRAME.x.to_numpy(), FRAME.dead), {"trials": FRAME.n.tolist()}),
    ],
)
def test_the_estimates_are_those_of_statsmodels(data, options):
    test = rui.sharp_test(data, rui.LogisticRegression(**options))
    np.testing.assert_allclose(test.estimate, THEIRS.params, atol=1e-7)


def test_the_terms_are_binomial_and_one_trial_is_the_plain_model():
    test = rui.split_test(FRAME, MODEL)
    (x, n), y = test.test_rows[0].T, test.test_rows[1]
    pilot, other = (
        stats.binom.logpmf(y, n, special.expit(a + b * x)) for a, b in (test.pilot, (0, 1))
    )
    np.testing.assert_allclose(test.terms([0, 1]), pilot - other, atol=1e-9)
    data = FRAME.x, 1 * (FRAME.dead > 5)
    one, plain = (
        rui.sharp_test(data, rui.LogisticRegression(trials=n), divergence="l2") for n in (1, None)
    )
    assert one.score([0.3, 1]) == pytest.approx(plain.score([0.3, 1]), abs=1e-4)


@pytest.mark.parametrize("most", [48, 60, 5000])
@pytest.mark.parametrize("power", [0.5, 2.0])
def test_the_integrals_are_the_plain_sums(most, power):
    n, odds = np.meshgrid([1, 7, most], [-9, -2.5, 0, 1, 6])
    data = np.c_[odds.ravel()], np.zeros(n.size)
    model = rui.LogisticRegression(trials=n.ravel()).bound_to(data)
    theta = torch.tensor([[0.0, 1.0]], dtype=torch.float64)
    mass, (first,), products = model.row_moments(theta, torch.tensor(model.read(data)), power)
    y, prob = np.arange(most + 1)[:, None], special.expit(odds.ravel())
    masses, slope = stats.binom.pmf(y, n.ravel(), prob) ** (1 + power), y - n.ravel() * prob
    for found, k in ((mass, 0), (first, 1), (products[0, 0], 2)):
        np.testing.assert_allclose(found[0], (masses * slope**k).sum(axis=0), rtol=1e-4, atol=1e-8)


def test_the_row_is_the_unit_so_overdispersion_widens_the_interval():
    design, prob = sm.add_constant(FRAME.x).to_numpy(), THEIRS.fittedvalues.to_numpy()
    slopes = design * (FRAME.dead - FRAME.n * prob).to_numpy()[:, None]
    bread = THEIRS.cov_params().to_numpy()
    sandwich = 2 * 1.96 * np.sqrt((bread @ slopes.T @ slopes @ bread)[1, 1])
    found = rui.confint(rui.sharp_test(FRAME, MODEL), "x", progress=False).iloc[0]
    assert 0.97 < (found.upper - found.lower) / sandwich < 1.4


@pytest.mark.parametrize(
    ("data", "formula"),
    [
        *(
            (FRAME, f"{left} ~ x")
            for left in ("dead + n", "cbind(dead, n - dead)", "dead / n", "dead")
        ),
        *((FRAME, f"{left} ~ x") for left in ("I(dead / n)", "I(np.c_[dead, n])", "dead:n")),
        ((FRAME.x, FRAME[["dead", "n"]]), None),
    ],
)
def test_other_spellings_point_to_trials(data, formula):
    with pytest.raises(rui.InputError, match="trials='n'"):
        rui.split_test(data, rui.LogisticRegression(formula=formula))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dead": FRAME.n + 1}, "row 0 .* successes"),
        ({"dead": 0.5}, "Multiply a proportion"),
        ({"n": 0}, "has 0 trials"),
        ({"n": np.nan}, "is missing 'n'"),
    ],
)
def test_bad_trials_are_refused_by_row(change, message):
    with pytest.raises(rui.InputError, match=message):
        rui.split_test(FRAME.assign(**change), MODEL)


@pytest.mark.filterwarnings("ignore::sbi_rui.ReliabilityWarning")
def test_they_are_read_from_a_file_compared_and_saved(tmp_path):
    FRAME.to_csv(tmp_path / "a.csv", index=False)
    data = rui.read_table(tmp_path / "a.csv", formula="dead ~ x", trials="n").data
    region = quick(rui.split_test(data, MODEL), budget=200)
    region.save(tmp_path / "a.rui")
    assert rui.load(tmp_path / "a.rui").test.score([0, 1]) == pytest.approx(
        region.test.score([0, 1])
    )
    null = rui.LogisticRegression(formula="dead ~ 1", trials="n")
    assert rui.composite_test(data, null, MODEL).p_value < 1e-4
