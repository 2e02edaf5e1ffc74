"""Studies of what is reported, and of targets that are not there."""

import numpy as np
import pytest
from scipy import stats

import sbi_rui as rui
from sbi_rui.studies.sources import Source

OPTIONS = {"n": 200, "replicates": 2, "sizes": 0, "progress": False}
BUILD = {"surrogate": "knn", "budget": 200, "rounds": 2, "audit_budget": 2000}

pytestmark = pytest.mark.filterwarnings("ignore::sbi_rui.ReliabilityWarning")


def diagnostics(truth, model, **options):
    return " ".join(rui.coverage_study(truth, model, **OPTIONS | options).warnings)


@pytest.mark.parametrize("model", [rui.Normal(), rui.Normal(sd=1)], ids=repr)
@pytest.mark.parametrize("truth", [stats.cauchy(), lambda n, rng: rng.standard_cauchy(n)])
def test_a_cauchy_has_no_kl_projection(truth, model):
    with pytest.raises(rui.InputError, match="no 'kl' projection"):
        diagnostics(truth, model)
    assert not diagnostics(truth, model, divergence="density_power")


@pytest.mark.parametrize("truth", [stats.t(2), stats.t(2.2), lambda n, rng: rng.standard_t(2.2, n)])
def test_a_projection_that_has_not_converged_is_doubted(truth):
    assert "not converged" in diagnostics(truth, rui.Normal())


@pytest.mark.parametrize("truth", [stats.t(4), stats.lognorm(1), stats.expon()])
def test_a_projection_that_is_not_doubted_is_right(truth):
    study = rui.coverage_study(truth, rui.Normal(), **OPTIONS)
    assert not study.warnings
    np.testing.assert_allclose(study.projection.iloc[0], [truth.mean(), truth.std()], atol=2e-3)


def test_a_projection_that_runs_off_or_collapses_is_doubted():
    def separated(n, rng):
        x = rng.uniform(1, 2, n) * rng.choice([-1, 1], n)
        return x, x > 0

    assert "size runs off" in diagnostics(stats.binom(10, 0.4), rui.NegativeBinomial())
    assert "runs off" in diagnostics(separated, rui.LogisticRegression(), n=20)
    assert "collapsed" in diagnostics(stats.binom(4, 0.9), rui.Normal(), divergence="l2")
    assert not diagnostics(stats.nbinom(16 / 14, 4 / 18), rui.GeometricMixture(2))


@pytest.mark.long
def test_in_one_dimension_the_intervals_cover_exactly_when_the_test_does():
    options = OPTIONS | {"replicates": 16, "alpha": 0.4, "build": BUILD}
    study = rui.coverage_study(
        stats.norm(), rui.Normal(sd=1), intervals=True, amortized=12, **options
    )
    table, row = study.replicates, study.summary.iloc[0]
    assert 0 < row.coverage < 1 and table.intervals_covered.tolist() == table.covered.tolist()
    assert table.amortized_covered[12:].isna().all() and "first 12" in str(study)
    assert row.intervals_coverage == row.coverage
    assert table.covered[:12].mean() <= row.amortized_coverage < 1
    assert len(study.plot().axes[0].lines) == 6


def test_a_width_that_runs_on_is_infinite():
    options = OPTIONS | {"sizes": 2, "projection": [4, 1e3]}
    study = rui.coverage_study(stats.poisson(4), rui.NegativeBinomial(), **options)
    assert study.summary.width_size.item() == np.inf and study.summary.width_mean.item() < 2
    assert "without end" in study.warnings[0] and study.plot().axes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"intervals": "yes"}, "intervals"),
        ({"build": BUILD}, "no effect"),
        ({"amortized": True, "build": {"budgte": 9}}, "Did you mean 'budget'"),
        ({"amortized": True, "build": {"budget": 0}}, "budget"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(rui.InputError, match=message):
        diagnostics(stats.norm(), rui.Normal(), **options)


@pytest.mark.parametrize(
    ("law", "is_exact"),
    [
        (stats.zipf(2.5), False),
        (stats.yulesimon(1.5), False),
        (stats.zipf(9), True),
        (stats.poisson(1e6), True),
    ],
)
def test_a_law_of_counts_is_summed_only_if_its_tail_is_light(law, is_exact, monkeypatch):
    monkeypatch.setattr(law, "ppf", pytest.fail)  # SciPy's would sum the whole tail
    found = Source(law).exact()
    assert (found is not None) == is_exact
    assert not is_exact or found[0].mean == pytest.approx(law.mean(), rel=1e-8)
