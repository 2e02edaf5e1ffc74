"""Formulas, factors and offsets, against statsmodels."""

import json
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import torch
from scipy import sparse, stats

import sbi_rui as rui
from tests.reference import real_data

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "x": RNG.normal(size=300),
        "arm": RNG.choice(["drug", "placebo", "diet"], 300),
        "site": RNG.integers(1, 4, 300),
        "years": RNG.uniform(1, 30, 300),
        "unused": np.nan,
    }
)
FRAME["y"] = RNG.poisson(FRAME.years * np.exp(-1 + 0.3 * FRAME.x + 0.5 * (FRAME.arm == "drug")))
FRAME["ill"] = 1 * (RNG.random(300) < 0.4)
FAMILIES = {
    rui.LinearRegression: sm.families.Gaussian(),
    rui.PoissonRegression: sm.families.Poisson(),
    rui.LogisticRegression: sm.families.Binomial(),
}


def fit_of(data, model, **options):
    test = rui.sharp_test(data, model, **options)
    return pd.Series(test.estimate, test.space.names)


def assert_matches(ours, theirs, tolerance=1e-6):
    assert set(ours.index) - {"sd", "size"} == set(theirs.index)
    np.testing.assert_allclose(ours[theirs.index], theirs, atol=tolerance)


@pytest.mark.parametrize("kind", FAMILIES)
@pytest.mark.parametrize(
    "terms", ["x * arm + C(site)", "arm + I(x ** 2) - 1", "C(arm, Treatment('placebo')):x", "1"]
)
def test_names_and_estimates_are_those_of_statsmodels(kind, terms):
    formula = f"{'ill' if kind is rui.LogisticRegression else 'y'} ~ {terms}"
    theirs = smf.glm(formula, FRAME, family=FAMILIES[kind], offset=np.log(FRAME.years)).fit()
    assert_matches(fit_of(FRAME, kind(formula=f"{formula} + offset(np.log(years))")), theirs.params)


@pytest.mark.parametrize(
    ("name", "formula", "offset"),
    [
        ("nmes", "visits ~ chronic + age + school + income + health + region", None),
        ("epil", "y ~ lbase + trt + lage + V4", None),
        ("insurance", "Claims ~ C(District) + Group + Age", "Holders"),
    ],
)
def test_real_tables_give_the_estimates_of_statsmodels(name, formula, offset, tmp_path):
    frame = real_data(name)
    frame.to_csv(path := tmp_path / "table.csv", index=False)
    exposure = {"exposure": frame[offset]} if offset else {}
    theirs = smf.glm(formula, frame, family=sm.families.Poisson(), **exposure).fit().params
    formula += f" + offset(np.log({offset}))" if offset else ""
    for data in (frame, rui.read_table(path, formula=formula).data):
        assert_matches(fit_of(data, rui.PoissonRegression(formula=formula)), theirs)


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_words_are_a_factor_with_or_without_a_formula(dtype):
    frame = FRAME.astype({"arm": dtype, "site": "category"})
    theirs = smf.ols("y ~ x + arm + C(site)", FRAME).fit().params
    theirs = theirs.rename(lambda name: name.replace("C(site)", "site"))
    assert_matches(fit_of(frame, rui.LinearRegression(formula="y ~ x + arm + site")), theirs)
    plain = fit_of((frame[["x", "arm", "site"]], frame.y), rui.LinearRegression())
    assert_matches(plain, theirs.rename({"Intercept": "intercept"}))


def test_without_an_intercept_every_level_has_a_coefficient():
    ours = fit_of((FRAME.arm, FRAME.y), rui.LinearRegression(intercept=0))
    assert_matches(ours, FRAME.groupby("arm").y.mean().rename(lambda level: f"arm[{level}]"))


@pytest.mark.parametrize("divergence", ["kl", "density_power"])
def test_one_coefficient_is_pinned_or_bounded_by_name(divergence):
    def fit(formula, **given):
        return fit_of(FRAME, rui.PoissonRegression(formula=formula, **given), divergence=divergence)

    pinned = fit("y ~ x + arm + np.log(years)", coef={"np.log(years)": 1, "x": 0.1})
    assert_matches(pinned, fit("y ~ arm + offset(0.1 * x) + offset(np.log(years))"), 1e-3)
    bounded = fit("y ~ x + arm + offset(np.log(years))", coef={"x": (-1, 0.1)})
    assert bounded["x"] == pytest.approx(0.1)
    assert_matches(bounded.drop("x"), pinned, 1e-3)


def test_an_offset_enters_the_density():
    test = rui.split_test(FRAME, rui.PoissonRegression(formula="y ~ x + offset(np.log(years))"))
    (x, log_years), y = test.test_rows[0].T, test.test_rows[1]
    pilot, other = (
        stats.poisson.logpmf(y, np.exp(a + b * x + log_years)) for a, b in (test.pilot, (-1, 0.2))
    )
    np.testing.assert_allclose(test.terms([-1, 0.2]), pilot - other, atol=1e-9)


def test_a_sparse_x_is_the_dense_one():
    x = FRAME[["x", "years"]].to_numpy() * (FRAME[["ill"]].to_numpy() > 0)
    dense = fit_of((x, FRAME.y), rui.LinearRegression())
    for given in (sparse.csr_matrix(x), sparse.coo_array(x), torch.tensor(x).to_sparse()):
        np.testing.assert_allclose(fit_of((given, FRAME.y), rui.LinearRegression()), dense)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ armm", {}, "Did you mean 'arm'"),
        ("y ~ unused", {}, "row 0 .* is missing 'unused'"),
        ("y ~ np.log(x)", {}, "undefined for some row"),
        ("y ~ x + offset(np.log(ill))", {}, "has an infinite offset"),
        ("y ~ x + (1 | site)", {}, "give groups"),
        ("y ~ x - offset(years)", {}, "cannot be subtracted"),
        ("y ~ x:offset(years)", {}, "part of an interaction"),
        ("x + arm", {}, "has the response"),
        ("arm ~ x", {}, "is a factor. Say which level"),
        ("y + ill ~ x", {}, "one response"),
        ("y ~ x +* arm", {}, "Cannot use the formula"),
        ("y ~ x", {"coef": {"z": 0}}, "Unknown coefficient 'z'"),
        ("y ~ x - 1", {"intercept": (0, 1)}, "fixes Intercept at 0"),
    ],
)
def test_a_bad_formula_is_refused_by_its_cause(formula, options, message):
    with pytest.raises(rui.InputError, match=message):
        rui.split_test(FRAME, rui.PoissonRegression(formula=formula, **options))


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (["1", "2", "3x"] * 100, "numbers and words, such as '3x'"),
        (["a", "b", None] * 100, "row 2 .* is missing"),
        ([f"plot {k}" for k in range(300)], "too many for a factor"),
        (["a"] * 300, "only one level"),
    ],
)
def test_a_doubtful_factor_is_refused(column, message):
    with pytest.raises(rui.InputError, match=message):
        rui.split_test((pd.DataFrame({"a": column}), FRAME.y), rui.LinearRegression())


@pytest.mark.parametrize("formula", ["y ~ arm", None])
def test_a_new_level_among_the_pilot_rows_is_not_coded_as_the_first(formula):
    def part(kept):
        return FRAME[kept] if formula else (FRAME[kept][["arm"]], FRAME[kept].y)

    model = rui.PoissonRegression(formula=formula)
    with pytest.raises(rui.InputError, match="Categorical that lists every level"):
        rui.SplitTest(model, part(FRAME.arm != "diet"), [1, 0], pilot_rows=part(FRAME.x > 0))


def test_pandas_objects_in_another_order_are_refused():
    x, y, shuffled = FRAME[["x"]], FRAME.y, FRAME.sample(frac=1, random_state=0)
    linear, formula = rui.LinearRegression(), rui.LinearRegression(formula="y ~ x")
    for data, model, options in [
        ((x, shuffled.y), linear, {}),
        ((x.to_numpy(), y), linear, {"groups": shuffled.site}),
        (FRAME, formula, {"counts": shuffled.site}),
        (y, rui.Poisson(), {"counts": shuffled.site}),
        (y.to_numpy(), rui.Poisson(), {"counts": FRAME.site, "groups": shuffled.years}),
    ]:
        with pytest.raises(rui.InputError, match="same index labels in another order"):
            rui.split_test(data, model, **options)
    other_labels = fit_of((x.set_axis(x.index + 1000), y), linear)
    np.testing.assert_allclose(other_labels, fit_of((shuffled[["x"]], shuffled.y), linear))


TIMES = np.array([1, 2, "NaT", 4, 5, 6], dtype="m8[s]")


@pytest.mark.parametrize(
    "times",
    [
        TIMES,
        list(TIMES),
        pd.Series(TIMES),
        pd.DataFrame({"t": TIMES + np.datetime64("2020-01-01")}),
    ],
)
def test_a_missing_time_is_missing(times):
    with pytest.raises(rui.InputError, match=r"row 2 .* missing time"):
        rui.split_test(times, rui.Normal())


@pytest.mark.long
@pytest.mark.parametrize("kind", [rui.LinearRegression, rui.PoissonRegression])
def test_a_rare_level_in_one_part_leaves_the_tests_valid(kind):
    """Two rows have it, so half of the splits put both in one part."""
    rng, held, named = np.random.default_rng(1), [], 0
    for seed in range(100):
        x = pd.DataFrame({"x": rng.normal(size=120), "kind": ["usual"] * 118 + ["very rare"] * 2})
        eta = 0.3 * x.x + 0.5 * (x.kind != "usual")
        y = rng.normal(eta) if kind is rui.LinearRegression else rng.poisson(np.exp(eta))
        test = rui.split_test((x, y), kind(), seed=seed)
        theta = [0, 0.3, 0.5, 1][: test.space.dim]
        held.append([own.contains(theta) for own in (test, rui.focus(test, "kind[T.very rare]"))])
        if not test.test_rows[0][:, 1].any():
            named += 1
            assert "kind[T.very rare]: 0 in all of the test rows" in test.warnings[0]
            assert test.contains([*test.pilot[:2], -1e6, *test.pilot[3:]])
    assert named > 10 and (np.mean(held, axis=0) >= 0.89).all()  # 2.7 standard errors


def test_a_level_without_events_among_the_pilot_rows_does_not_cost_the_power():
    x = pd.DataFrame({"x": FRAME.x, "rare": 1.0 * (FRAME.index < 2)})
    y = np.r_[0, 3, np.random.default_rng(0).poisson(np.exp(1 + 0.5 * FRAME.x[2:]))]
    tests = [rui.split_test((x, y), rui.PoissonRegression(), seed=seed) for seed in range(12)]
    unlucky = [t for t in tests if t.test_rows[1][t.test_rows[0][:, 1] > 0].tolist() == [3]]
    assert unlucky and not any(test.contains([1, 0.1, 0]) for test in unlucky)


@pytest.mark.parametrize(
    ("kind", "response", "name"),
    [
        (rui.LogisticRegression, 1 * (FRAME.x > 0.2), "x"),
        (rui.LogisticRegression, FRAME.ill | (FRAME.arm == "drug"), "arm[T.drug]"),
        (rui.PoissonRegression, FRAME.y * (FRAME.arm != "placebo"), "arm[T.placebo]"),
        (rui.LogisticRegression, 1 * (8 * FRAME.x + RNG.logistic(size=300) > 0), None),
    ],
)
def test_perfect_separation_is_named(kind, response, name):
    found = rui.sharp_test((FRAME[["x", "arm"]], response), kind()).warnings
    found = [text for text in found if text.startswith("Perfect separation")]
    assert [name in text for text in found] == [True] * (name is not None)


def test_two_formulas_are_compared_on_one_split():
    def p_value(null, alternative):
        models = (rui.PoissonRegression(formula=f"y ~ {terms}") for terms in (null, alternative))
        return rui.composite_test(FRAME, *models).p_value

    right = "x + arm + offset(np.log(years))"
    assert p_value("x + offset(np.log(years))", right) < 0.01
    assert p_value("x + arm", right) < 1e-6
    assert p_value(right, f"{right} + C(site)") > 0.2
    with pytest.raises(rui.InputError, match="different responses"):
        rui.composite_test(FRAME, *(rui.PoissonRegression(formula=f) for f in ("y ~ x", "ill ~ x")))


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::sbi_rui.ReliabilityWarning")
def test_opening_a_saved_set_evaluates_no_formula(tmp_path):
    model = rui.PoissonRegression(formula="y ~ x + arm + offset(np.log(years))", coef={"x": (0, 1)})
    test = rui.split_test(FRAME, model, groups=FRAME.index // 2)
    rui.build_set(test, budget=200, surrogate="knn", progress=False).save(tmp_path / "a.rui")
    with (
        zipfile.ZipFile(tmp_path / "a.rui") as old,
        zipfile.ZipFile(tmp_path / "b.rui", "w") as new,
    ):
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'"y ~ x', b"\"y ~ I(open('ran', 'w'))"))
    code = (
        "import sys, sbi_rui as rui; test = rui.load('b.rui').test;"
        "assert 'ran' in repr(test.model);"
        f"print([test.score({test.hints[1].tolist()}), *map(len, test.space.names)]);"
        "assert 'formulaic' not in sys.modules"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, check=True
    )
    assert json.loads(done.stdout) == pytest.approx([test.score(test.hints[1]), 9, 1, 11, 14])
    assert not (tmp_path / "ran").exists()
