"""Rows in groups: the statistics against a plain statement, and their level."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import sbi_rui as rui
from tests.sharp import plain

pytestmark = pytest.mark.filterwarnings("ignore::sbi_rui.ReliabilityWarning")


def grouped(count, rng):
    group = np.arange(count).repeat(rng.integers(2, 25, count))
    x, effect = rng.normal(size=(2, count))[:, group]
    return pd.DataFrame({"id": group, "x": x, "y": x + effect + rng.normal(size=len(x))})


FRAME = grouped(120, np.random.default_rng(0))
FRAME["count"] = np.random.default_rng(1).poisson(np.exp(0.3 * FRAME.y))
LINEAR = rui.LinearRegression(formula="y ~ x")


def test_whole_groups_are_split_and_their_sums_studentized():
    test = rui.split_test(FRAME, LINEAR, groups="id")
    tested = FRAME[FRAME.y.isin(test.test_rows[1])]
    assert tested.id.nunique() == 60 and len(tested) == FRAME.id.isin(tested.id).sum()
    for theta in ([0, 1, 1.4], [0.5, 0.5, 0.6]):
        logs = [
            stats.norm.logpdf(tested.y, a + b * tested.x, sd) for a, b, sd in (test.pilot, theta)
        ]
        terms = pd.Series(logs[0] - logs[1], tested.id)
        sums = [
            own.groupby("id").sum() / (len(tested) / 60) for own in (terms, terms.clip(upper=5))
        ]
        score = max(60**0.5 * own.mean() / np.hypot(own.std(ddof=0), 0.01) for own in sums)
        assert test.score(theta) == pytest.approx(score)


def test_the_local_test_takes_each_group_as_a_row():
    test, sizes = rui.sharp_test(FRAME["count"], rui.Poisson(), groups=FRAME.id), len(FRAME) / 120
    unit = np.ptp(np.quantile(FRAME["count"], [0.25, 0.75], method="inverted_cdf")) / 1.35
    for rate in (1.0, 1.1, 1.3):
        g = (1 - FRAME["count"] / rate).groupby(FRAME.id).sum().to_numpy()[:, None] / sizes
        one, far = np.eye(1), np.array([1e9])
        p = plain.local(g, one / rate / sizes, one / (120 * (unit * sizes) ** 2), one, -far, far)[0]
        expected = min(1, p / 0.9, test.guard.p_value([rate]) / 0.1)
        assert test.p_value([rate]) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("divergence", ["kl", "density_power"])
@pytest.mark.parametrize(
    "model", [LINEAR, rui.NegativeBinomialRegression(formula="count ~ x"), rui.Normal()]
)
def test_a_groups_slopes_are_summed_before_they_are_squared(model, divergence):
    """Each row three times in a group of its own is worth one row, and not three."""
    once = FRAME[:200] if hasattr(model, "formula") else FRAME[["y"]][:200]
    thrice = pd.concat([once] * 3)
    single = rui.sharp_test(once, model, divergence=divergence)
    test = rui.sharp_test(thrice, model, divergence=divergence, groups=thrice.index)
    theta = test.pilot_law.theta
    for own in (test, rui.focus(test, test.space.names[0])):
        ours, theirs = own.moments(theta, True), single.moments(theta, True)
        np.testing.assert_allclose(ours.gradient.sum(0), theirs.gradient[0], rtol=1e-4, atol=1e-9)
        np.testing.assert_allclose(ours.observed.sum(0), 3 * theirs.observed[0], rtol=1e-4)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 1000))
def test_frequencies_and_the_labels_type_change_nothing(seed):
    table = FRAME.groupby(["id", "count"], sort=False).size().rename("n").reset_index()
    words = [f"site {k}" for k in FRAME.id]
    rows = rui.sharp_test(FRAME["count"], rui.Poisson(), groups=words, seed=seed)
    tallied = rui.sharp_test(table, rui.Poisson(), counts="n", groups="id", seed=seed)
    np.testing.assert_allclose(rows.score([[1.0], [1.4]]), tallied.score([[1.0], [1.4]]))


@pytest.mark.long_but("options0")
@pytest.mark.parametrize("options", [{"crossfit": True}, {"method": "sharp"}, {"quantity": "x"}])
def test_a_study_in_groups_holds_the_level(options):
    options |= {"n": 100, "replicates": 120, "sizes": 0, "progress": False, "groups": "id"}
    study = rui.coverage_study(
        grouped, LINEAR, projection=[0, 1, 2**0.5], alternatives=[0, 0, 1.7], **options
    ).replicates
    assert study.covered.mean() >= 0.9 and study.rejected_1.mean() > 0.8  # 2.5 standard errors


def test_a_study_finds_the_projection_without_the_labels():
    def simulate(n, rng):
        return grouped(n, rng)[["id", "y"]]

    options = {"n": 40, "replicates": 2, "sizes": 0, "progress": False, "groups": "id"}
    found = rui.coverage_study(simulate, rui.Normal(), **options).projection.iloc[0]
    np.testing.assert_allclose(found, [0, 3**0.5], atol=0.03)


def test_composite_tests_are_not_fooled_by_copies():
    rng, models = np.random.default_rng(2), (rui.Normal(mean=0), rui.Normal())
    rows, labels = (rng.normal(size=120) + 0.1).repeat(100), np.arange(120).repeat(100)
    assert rui.composite_test(rows, *models).p_value < 1e-3
    assert rui.composite_test(rows, *models, groups=labels).p_value > 0.05
    counts, model = rng.poisson(3, 120).repeat(100), rui.PoissonMixture(2)
    assert rui.count_components(counts, model, groups=labels).lower == 1


def test_few_groups_are_warned_of():
    def said(labels):
        return " ".join(rui.sharp_test(FRAME, LINEAR, groups=labels).warnings)

    assert "groups" not in said("id")
    assert "only 60 groups" in said(FRAME.id // 2)
    assert "A few large groups" in said(np.minimum(np.arange(len(FRAME)), 200))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"threshold": "hoeffding", "divergence": "l2"}, "cannot serve groups"),
        ({"threshold": "split_lrt"}, "cannot serve groups"),
        ({"threshold": rui.Studentized(jitter=True)}, "cannot serve groups"),
        ({"groups": "ids"}, "Did you mean 'id'"),
        ({"groups": FRAME.id[:5].tolist()}, "one label for each"),
        ({"groups": FRAME.id.where(FRAME.index != 7)}, "row 7 .* missing label"),
        ({"groups": FRAME.id % 3}, "Too few groups: 3"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(rui.InputError, match=message):
        rui.split_test(FRAME, LINEAR, **{"groups": "id"} | options)


def test_a_split_of_ones_own_must_keep_groups_whole():
    first, theta = FRAME.id < 60, [0, 1, 1.4]
    with pytest.raises(rui.InputError, match="both test rows and pilot rows"):
        rui.SplitTest(LINEAR, FRAME[::2], theta, groups="id", pilot_rows=FRAME[1::2])
    own = {"pilot_rows": FRAME[~first]}
    assert rui.SplitTest(LINEAR, FRAME[first], theta, groups="id", **own).details["n_groups"] == 120
    with pytest.raises(rui.InputError, match="groups of the pilot rows are not known"):
        rui.focus(rui.SplitTest(LINEAR, FRAME[first], theta, groups=FRAME.id[first], **own), "x")


def test_a_sharp_set_keeps_its_groups_when_saved(tmp_path):
    test = rui.focus(rui.sharp_test(FRAME, LINEAR, groups="id"), "x")
    rui.build_set(test, budget=100, surrogate="knn", progress=False).save(tmp_path / "a.rui")
    theta = test.estimate + np.linspace(0, 0.2, 5)[:, None]
    np.testing.assert_allclose(rui.load(tmp_path / "a.rui").test.score(theta), test.score(theta))
