import numpy as np
import pytest

from experiments import amortized_coverage
from sbi_rui.bench.catalogue import PROBLEMS, Problem
from sbi_rui.bench.reference import reference_for
from sbi_rui.bench.scores import precision_of
from sbi_rui.bench.shapes import BALL_RADII
from tests.shapes import ball_volume, balls, quick

SHARES = {
    "shell": ball_volume(0.33, 8) - ball_volume(0.3, 8),
    "balls": ball_volume(BALL_RADII, 8).sum(),
    "tube": ball_volume(0.06, 8) + 0.3 * np.pi * ball_volume(0.06, 7),
}


@pytest.mark.parametrize("name", SHARES)
def test_references_have_the_closed_form_volumes(name):
    reference = reference_for(PROBLEMS[name], PROBLEMS[name].make(None))
    assert reference.share == pytest.approx(SHARES[name], rel=4 * reference.relative_error + 1e-4)


@pytest.mark.long
def test_a_reference_by_chains_has_the_closed_form_volume():
    problem = Problem(None, 0, 0, 0, lambda test, n, rng: (test.space.sample(n, rng), 1.0))
    reference = reference_for(problem, balls([0.5] * 3, 0.003), members=800)
    assert reference.share == pytest.approx(ball_volume(0.003, 3), rel=4 * reference.relative_error)
    assert reference.worth > 500


@pytest.mark.long
def test_precision_matches_a_plain_count(example_test):
    region, theta = quick(example_test), example_test.space.sample(100_000)
    plain = example_test.contains(theta[region.contains(theta)]).mean()
    reference = reference_for(PROBLEMS["geometric_2"], example_test, members=500)
    assert plain < 0.9 and precision_of(region, reference) == pytest.approx(plain, abs=0.05)


@pytest.mark.long
def test_the_amortized_set_covers_the_projection_when_the_exact_one_does():
    covered = amortized_coverage.compare(3)
    assert covered.min() == covered["exact"] > 0.5
