"""The test between two families."""

import numpy as np
import pytest
from scipy import stats
from torch import distributions as D

import sbi_rui as rui
from tests.reference import NAMES, Mix, Pair, geometrics

ONE, TWO = rui.GeometricMixture(1), rui.GeometricMixture(2)


def mixed(seed, n=2000):
    rng = np.random.default_rng(seed)
    return rng.geometric(rng.choice([0.05, 0.6], n)) - 1


def test_the_p_value_is_the_largest_over_the_null_family():
    rows = mixed(0, 60)
    result, rival = rui.composite_test(rows, ONE, TWO), rui.split_test(rows, TWO)
    pilot = geometrics(rival.pilot[:2], rival.pilot[2:])
    probs = np.linspace(0.005, 0.995, 4000)[:, None]
    terms = pilot.logpdf(rival.test_rows) - stats.geom.logpmf(rival.test_rows + 1, probs)
    both = np.array([terms, np.minimum(terms, 5)])
    scores = (np.sqrt(30) * both.mean(axis=2) / np.sqrt(both.var(axis=2) + 1e-4)).max(axis=0)
    assert result.p_value == pytest.approx(stats.norm.sf(scores.min()), rel=1e-4)


@pytest.mark.long
@pytest.mark.parametrize("seed", [0, 1, 4])
def test_no_point_of_a_grid_beats_the_search_where_the_score_has_jumps(seed):
    rng, options = np.random.default_rng(seed), {"divergence": "total_variation", "seed": seed}
    rows = np.r_[rng.normal(size=150), rng.normal(4, 0.3, 40), rng.normal(0, 40, 6)]
    result = rui.composite_test(rows, rui.Normal(), rui.NormalMixture(2), **options)
    rival = rui.split_test(rows, rui.NormalMixture(2), **options)
    means, sds = np.meshgrid(np.linspace(-1, 2, 60), np.geomspace(0.7, 3, 40))
    grid = np.tile([1.0, 0, 0, 0, 1, 1], (means.size, 1))  # one normal, written as a mixture
    grid[:, 2], grid[:, 4] = means.ravel(), sds.ravel()
    assert result.p_value >= rival.p_value(grid).max()


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[pytest.mark.long] * (n in ("mmd", "wasserstein"))) for n in NAMES],
)
def test_power(name):
    result = rui.composite_test(mixed(1, 6000), ONE, TWO, divergence=name)
    assert result.p_value < 0.01
    assert ("ν =" in str(result)) == (name in ("hellinger", "total_variation", "wasserstein"))


@pytest.mark.long
def test_level_when_neither_family_holds_the_truth():
    """The truth lies midway between the two families."""
    rng, null, rival = np.random.default_rng(0), rui.Normal((-3, -1), 1), rui.Normal((1, 3), 1)
    p = [rui.composite_test(rng.laplace(size=200), null, rival, seed=s).p_value for s in range(60)]
    assert np.sum(np.array(p) < 0.1) <= stats.binom.ppf(0.99, 60, 0.1)
    assert np.mean(p) == pytest.approx(0.5, abs=0.12)


def test_families_of_different_kinds():
    rows = np.random.default_rng(0).geometric(0.3, 400) - 1
    result = rui.composite_test(rows, rui.Poisson(), ONE, divergence="hellinger")
    rival = rui.split_test(rows, ONE, divergence="hellinger")
    pair = Pair(Mix(stats.poisson(result.theta["rate"])), geometrics([1], rival.pilot[1:]))
    terms = pair.terms("hellinger", rival.test_rows)
    score = np.sqrt(200) * terms.mean() / np.sqrt(terms.var() + 1e-4)
    assert result.p_value == pytest.approx(stats.norm.sf(score), rel=1e-6)


def test_refusals():
    with pytest.raises(rui.InputError, match="cannot be compared"):
        rui.composite_test(mixed(0, 50), rui.Normal(), ONE)
    gamma = rui.TorchModel(lambda t: D.Gamma(t["shape"], 1.0), rui.Box(shape=(1, 5)))
    for pair in [(rui.Normal(), gamma), (gamma, rui.Normal())]:
        with pytest.raises(rui.InputError, match="needs bounded terms"):
            rui.composite_test(mixed(0, 50) + 1, *pair, divergence="l2", threshold="hoeffding")
