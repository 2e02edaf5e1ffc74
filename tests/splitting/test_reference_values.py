"""Published coverage figures, within three standard errors."""

import numpy as np
import pytest

import sbi_rui as rui
from sbi_rui.splitting.split import split_tests


def coverage(datasets, model, theta, **options):
    tests = split_tests(list(datasets), model, range(len(datasets)), **options)
    return np.mean([test.contains(theta) for test in tests])


def within_error(share, runs):
    return pytest.approx(share, abs=3 * np.sqrt(share * (1 - share) / runs) + 1 / runs)


@pytest.mark.long
@pytest.mark.parametrize(
    ("threshold", "crossfit", "expected"),
    [
        ("studentized", False, 0.979),
        ("studentized", True, 0.9996),
        ("split_lrt", False, 0.902),
        ("split_lrt", True, 0.865),
    ],
)
def test_coverage_of_the_kl_projection_under_contamination(threshold, crossfit, expected):
    rng, shape = np.random.default_rng(0), (2000, 1000)
    data = np.where(rng.random(shape) < 0.05, rng.normal(-2, 10, shape), rng.normal(size=shape))
    found = coverage(data, rui.Normal(sd=1), -0.1, threshold=threshold, crossfit=crossfit)
    assert found == within_error(expected, 2000)


@pytest.mark.long_but("studentized-0.975")
@pytest.mark.parametrize(("threshold", "expected"), [("studentized", 0.975), ("split_lrt", 0.769)])
def test_two_point_bernoulli(threshold, expected):
    data = np.random.default_rng(0).random((2000, 2000)) < 0.5 + 0.5 / 2000
    model = rui.Bernoulli(rui.Union({"prob": 0.25}, {"prob": 0.75}))
    found = coverage(data, model, 0.75, threshold=threshold)
    assert found == within_error(expected, 2000)


@pytest.mark.long
def test_the_l2_projection_of_a_negative_binomial_is_covered():
    data = np.random.default_rng(0).negative_binomial(16 / 14, 4 / 18, (1000, 1000))
    theta = [0.3, 0.7, 0.18908, 0.18908]
    found = coverage(data, rui.GeometricMixture(2), theta, divergence="l2")
    assert found >= 0.95
