"""Chains in many dimensions, against sets whose volume and radii are known."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

import sbi_rui as rui
from sbi_rui.core import progress
from sbi_rui.protocol import InvertibleTest, Verdict
from sbi_rui.search.exact import Exact
from sbi_rui.search.optimize.qp import elastic_steps
from sbi_rui.search.sampling.burn_in import spread
from sbi_rui.search.sampling.set_sample import SetSampler
from sbi_rui.search.sampling.volume import _UNSETTLED, measure_volume


class Symmetric(InvertibleTest):
    guarantee = ""

    def __init__(self, space, columns, height):
        self.space, self._columns, self.height = space, columns, height

    @property
    def search_hints(self):
        return replace(super().search_hints, exchangeable=self._columns, is_large=True)

    def verdict(self, theta):
        return Verdict.from_score(self.height(theta))


def sampled(test, hint, test_budget=600_000):
    sampler, rng = SetSampler(Exact(test), 1.0, test_budget), np.random.default_rng(0)
    set_sample = spread(sampler, np.array([hint]), rng)
    assert sampler.exact.spent < 1.1 * test_budget
    return (
        set_sample,
        test.space.from_unit(set_sample.chains.points),
        measure_volume(sampler, set_sample, rng),
    )


def ellipsoids():
    """Three components of ten parameters, which differ in scale: six copies of one ellipsoid."""
    centre, radii = np.repeat([0.2, 0.5, 0.8], 10), np.geomspace(1e-4, 0.05, 30)

    def radius(theta):
        own = theta.reshape(-1, 3, 10)
        own = np.take_along_axis(own, own[..., :1].argsort(axis=1), 1).reshape(-1, 30)
        return np.linalg.norm((own - centre) / radii, axis=1)

    space = rui.Box(**{f"x_{k}": (0, 1) for k in range(30)})
    share = 6 * math.pi**15 / math.gamma(16) * radii.prod()
    return Symmetric(space, np.arange(30).reshape(3, 10), radius), centre, share


def test_they_fill_every_copy_of_an_ellipsoid():
    test, centre, share = ellipsoids()
    set_sample, theta, volume = sampled(test, centre)
    assert set_sample.caveat is None
    assert stats.kstest(test.height(theta[::8]) ** 30, "uniform").pvalue > 1e-3
    assert abs((theta[:, 0] < 0.35).mean() - 1 / 3) < 0.05
    assert volume.fraction / share == pytest.approx(1, abs=0.1)
    own_error = math.sqrt((volume.standard_error / volume.fraction) ** 2 - _UNSETTLED**2)
    assert own_error < 0.03


@pytest.mark.long
def test_they_fill_a_corner_of_many_overlapping_components():
    """The weights are free, and 24 uniform numbers have a small sum."""
    space = rui.Product(rui.Simplex(24), rui.Box(**{f"x_{k}": (0, 1) for k in range(24)}))
    test = Symmetric(space, np.arange(48).reshape(2, 24).T, lambda theta: theta[:, 24:].sum(axis=1))
    set_sample, theta, volume = sampled(test, np.r_[np.full(24, 1 / 24), np.full(24, 0.01)])
    assert set_sample.caveat is None
    for column in (theta[::8, 0], theta[::8, 30]):
        assert stats.kstest(column, stats.beta(1, 23.5).cdf).pvalue > 1e-3
    assert volume.fraction * special.factorial(24) == pytest.approx(1, abs=0.15)


@pytest.mark.long
def test_the_volume_waits_for_chains_that_are_still_spreading():
    test, centre, share = ellipsoids()
    rng = np.random.default_rng(0)
    early = spread(SetSampler(Exact(test), 0.7, 600_000), np.array([centre]), rng)
    volume = measure_volume(SetSampler(Exact(test), 1.0, 600_000), early, rng)
    assert volume.fraction / share == pytest.approx(1, abs=0.1)


def test_chains_that_had_no_time_to_settle_say_so():
    test, centre, _ = ellipsoids()
    set_sample, _, volume = sampled(test, centre, test_budget=15_000)
    assert "did not mix" in set_sample.caveat and not volume.standard_error < volume.fraction


def test_chains_on_islands_that_they_cannot_leave_say_so():
    space, centres = rui.Box(**{f"x_{k}": (0, 1) for k in range(12)}), np.array([[0.2], [0.8]])
    test = Symmetric(space, None, lambda t: 50 * abs(t[:, None] - centres).max(axis=2).min(axis=1))
    rng = np.random.default_rng(0)
    members = rng.choice(centres, 400) + rng.uniform(-0.01, 0.01, (400, 12))
    assert spread(SetSampler(Exact(test), 1.0, 100_000), members, rng).caveat


def test_a_programme_with_few_constraints_has_the_same_answer_in_their_span():
    rng = np.random.default_rng(0)
    root, slope, normals = (
        rng.normal(size=(5, 9, 9)),
        rng.normal(size=(5, 9)),
        rng.normal(size=(5, 2, 9)),
    )
    given = root @ root.mT + np.eye(9), slope
    few = elastic_steps(*given, np.full((5, 2), -0.3), normals, np.full(2, 1e3))
    idle = np.hstack([np.full((5, 2), -0.3), np.full((5, 4), 1e3)]), np.tile(normals, (1, 3, 1))
    many = elastic_steps(*given, *idle, np.full(6, 1e3))
    np.testing.assert_allclose(few[0], many[0], atol=1e-6)
    np.testing.assert_allclose(few[1], many[1][:, :2], atol=1e-6)


@pytest.mark.parametrize("wanted", [True, False])
def test_a_long_step_shows_progress_if_that_is_wanted(wanted, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_DELAY", 0)
    test = rui.split_test(np.random.default_rng(0).poisson(3, 200), rui.Poisson())
    rui.build_set(test, surrogate="knn", budget=400, audit_budget=5000, progress=wanted).intervals()
    said = capsys.readouterr().err
    assert ("Audit" in said, "Intervals" in said, bool(said)) == (wanted,) * 3
