import shutil
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

import sbi_rui as rui
from sbi_rui.storage.migrations import digests_of
from tests.paths import GUARDS
from tests.shapes import ROUNDING, balls, cube, quick

pytestmark = pytest.mark.filterwarnings("ignore::sbi_rui.ReliabilityWarning")

BUILD = """
import numpy as np, sbi_rui as rui
counts = np.random.default_rng(0).negative_binomial(16 / 14, 4 / 18, 500)
test = rui.split_test(counts, rui.GeometricMixture(2), divergence="l2")
build = lambda path: rui.build_set(test, budget=1200, rounds=6, progress=False, checkpoint=path)
"""


@pytest.mark.long
def test_a_killed_build_resumes_to_the_same_result(tmp_path):
    path, names = tmp_path / "build.ckpt", {}
    exec(BUILD, names)
    child = subprocess.Popen([sys.executable, "-c", f"{BUILD}\nbuild({str(path)!r})"])
    while not path.exists() and child.poll() is None:
        time.sleep(0.01)
    child.kill()
    assert child.wait() != 0 and path.exists()
    resumed, unbroken = names["build"](path), names["build"](None)
    theta = unbroken.space.sample(2000)
    np.testing.assert_allclose(resumed.p_value(theta), unbroken.p_value(theta), atol=1e-5)
    pd.testing.assert_frame_equal(resumed.history, unbroken.history)


@pytest.mark.parametrize("options", [{}, {"surrogate": "boosting"}, {"proposal": "sobol"}], ids=str)
def test_finished_rounds_are_not_run_again(options, tmp_path):
    inner, spent, limit = balls([0.5, 0.5], 0.2), [], [500]

    def score(theta):
        spent.append(len(theta))
        if sum(spent) > limit[0]:
            raise KeyboardInterrupt
        return inner.score(theta)

    test, path = rui.ScoreTest(score, cube(2)), tmp_path / "build.ckpt"
    with pytest.raises(KeyboardInterrupt):
        quick(test, checkpoint=path, **options)
    spent[:], limit[0] = [], 450
    resumed, theta = quick(test, checkpoint=path, **options), cube(2).sample(500)
    unbroken = quick(inner, **options)
    np.testing.assert_allclose(resumed.p_value(theta), unbroken.p_value(theta), **ROUNDING)


@pytest.mark.parametrize(
    ("row", "split", "build", "message"),
    [
        (9, {}, {}, "other data"),
        (4, {"seed": 1}, {}, "another test"),
        (4, {"divergence": "l2"}, {}, "another test"),
        (4, {}, {"alpha": 0.1}, "alpha"),
        (4, {}, {"budget": 900}, "budget"),
        (4, {}, {"seed": 1}, "seed"),
        (4, {}, {"proposal": "grid"}, "proposal"),
    ],
)
def test_a_checkpoint_of_something_else_is_refused(row, split, build, message, tmp_path):
    counts, path = np.random.default_rng(0).poisson(4, 100), tmp_path / "build.ckpt"
    quick(rui.split_test([*counts, 4], rui.Poisson()), checkpoint=path)
    with pytest.raises(rui.InputError, match=message):
        quick(rui.split_test([*counts, row], rui.Poisson(), **split), checkpoint=path, **build)


def test_the_sign_of_a_zero_does_not_make_other_data(tmp_path):
    values, path = np.random.default_rng(0).normal(1, 3, 100).round(), tmp_path / "build.ckpt"
    tests = [rui.split_test(np.where(values, values, zero), rui.Normal()) for zero in (0.0, -0.0)]
    first, resumed = (quick(test, checkpoint=path) for test in tests)
    assert tests[0].description.digest() == tests[1].description.digest()
    pd.testing.assert_frame_equal(resumed.history, first.history)
    released = {test.all_rows.checksum() for test in tests}
    assert len(released) == 2 and all(released <= set(digests_of(test)) for test in tests)


def test_a_released_checkpoint_still_resumes(tmp_path):
    path = shutil.copy(GUARDS / "v1_two_of_four_rounds.ckpt", tmp_path)
    test = rui.SplitTest(rui.Poisson((1, 9)), [2, 3, 4, 5, 6], [4.2], counts=[9, 20, 30, 18, 11])
    region = rui.build_set(test, budget=400, rounds=4, checkpoint=path, progress=False)
    theta = test.space.sample(5000)
    assert len(region.history) == 4 and region.contains(theta[test.contains(theta)]).mean() > 0.98
