import numpy as np
import pytest
import torch
from scipy import stats

import sbi_rui as rui
from sbi_rui.proposals import PROPOSALS
from tests.shapes import BOUNDARY, balls, cube, quick

pytestmark = pytest.mark.filterwarnings("ignore::sbi_rui.ReliabilityWarning")


def labelled_by(proposal, dim=2, **options):
    inner, seen = balls([0.4] * dim, 0.15), []
    test = rui.ScoreTest(lambda t: seen.append(t.numpy()) or inner.score(t), cube(dim), **options)
    surrogate = "gp" if proposal == "uncertain" else "knn"
    region = quick(test, proposal=proposal, surrogate=surrogate, budget=1024)
    return np.vstack(seen), inner, region


@pytest.mark.parametrize("name", PROPOSALS)
def test_every_proposal_spends_its_budget_and_finds_a_disc(name):
    theta, inner, region = labelled_by(name, hint=[0.4, 0.4])
    assert len(theta) == 1024
    fresh = inner.space.sample(20_000)
    assert region.contains(fresh[inner.contains(fresh)]).mean() > 0.9


@pytest.mark.parametrize("name", ["boundary", "straddle", "rays"])
def test_adaptive_proposals_crowd_the_boundary(name):
    theta, inner, _ = labelled_by(name, dim=3, hint=[0.4] * 3)
    uniform = inner.space.sample(20_000)
    near = [(abs(inner.score(t) - BOUNDARY) < 1).mean() for t in (theta[-256:], uniform)]
    assert near[0] > 8 * near[1]


def test_boundary_keeps_a_share_of_its_last_round_on_the_whole_space():
    theta, _, _ = labelled_by("boundary", hint=[0.4, 0.4])
    assert (np.linalg.norm(theta[-256:] - 0.4, axis=1) > 0.5).sum() >= 3


def test_sobol_and_grid_continue_across_rounds():
    assert stats.qmc.discrepancy(labelled_by("sobol")[0]) < 1e-5
    nodes = labelled_by("grid")[0] * 32 - 0.5
    assert len(np.unique(nodes.round(9), axis=0)) == 1024 and np.allclose(nodes, nodes.round())


@pytest.mark.parametrize(
    "distribution",
    [
        stats.norm(0.4, 0.1),
        stats.norm([0.4, 0.4], 0.1),
        stats.multivariate_normal([0.4, 0.4], 0.01),
        stats.Normal(mu=0.4, sigma=0.1),
        torch.distributions.Normal(0.4, 0.1),
        torch.distributions.MultivariateNormal(torch.full((2,), 0.4), 0.01 * torch.eye(2)),
    ],
    ids=lambda distribution: type(distribution).__name__,
)
def test_a_distribution_is_a_proposal(distribution):
    before = torch.get_rng_state()
    theta = labelled_by(distribution)[0]
    assert stats.kstest(theta[:, 1], stats.norm(0.4, 0.1).cdf).pvalue > 1e-3
    np.testing.assert_allclose(theta, labelled_by(distribution)[0])
    assert torch.equal(before, torch.get_rng_state())


class Misbehaving:
    def __init__(self, make):
        self.propose = make


@pytest.mark.parametrize(
    ("proposal", "message"),
    [
        (stats.norm(50, 1), "covers it"),
        (stats.multivariate_normal([0, 0, 0]), "width 2"),
        (Misbehaving(lambda r: r.space.sample(r.remaining + 1)), "are left"),
        (Misbehaving(lambda r: np.full((5, 2), 7.0)), "outside"),
        (Misbehaving(lambda r: np.zeros((5, 3))), "width must be 2"),
        (Misbehaving(lambda r: []), "nothing to test"),
    ],
)
def test_a_bad_proposal_is_named(proposal, message):
    with pytest.raises(rui.InputError, match=message):
        labelled_by(proposal)
