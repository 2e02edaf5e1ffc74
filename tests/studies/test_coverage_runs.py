"""Coverage studies as long jobs: workers, failures, kills and checkpoints."""

import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sbi_rui as rui
from sbi_rui.studies.replicates import Trial
from tests.shapes import ROUNDING

OPTIONS = {"n": 100, "replicates": 40, "sizes": 2, "progress": False}

STALLING = """
import sys, time
import sbi_rui as rui
from scipy import stats

calls = 0

def pilot(rows):
    global calls
    calls += 1
    if calls > 20:
        time.sleep(600)
    return [rows.mean()]

rui.coverage_study(stats.norm(), rui.Normal(sd=1), pilot=pilot, checkpoint=sys.argv[1], **{})
"""


def study(simulate=None, **options):
    return rui.coverage_study(simulate or stats.norm(), rui.Normal(sd=1), **OPTIONS | options)


@pytest.fixture
def ran(monkeypatch):
    """The numbers of the replicates that are run in this process."""
    numbers, run = [], Trial.run
    monkeypatch.setattr(Trial, "run", lambda self, own: numbers.extend(own) or run(self, own))
    return numbers


@pytest.mark.long
def test_the_result_is_the_same_for_any_workers():
    example = stats.nbinom(16 / 14, 4 / 18), rui.GeometricMixture()
    options = OPTIONS | {"n": [60, 200], "replicates": 12, "divergence": "l2"}
    one, two = (rui.coverage_study(*example, n_jobs=k, **options).replicates for k in (1, 2))
    pd.testing.assert_frame_equal(one, two, rtol=1e-3)  # the sizes come from a search
    np.testing.assert_allclose(one.p_value, two.p_value, **ROUNDING)
    assert one.p_value.nunique() > 20


def test_a_replicate_depends_on_its_seed_and_number_alone():
    few, many, other = study(replicates=5), study(n=[50, 100]), study(replicates=5, seed=1)
    np.testing.assert_allclose(few.replicates.p_value, many.replicates.p_value[40:45], **ROUNDING)
    assert not np.isin(other.replicates.p_value, many.replicates.p_value).any()


def test_failures_are_counted_and_spare_their_block():
    def fragile(n, rng):
        rows = rng.normal(size=n)
        if rows[0] > 1:
            raise RuntimeError("the solver diverged")
        return np.where(rows[0] < -1.3, np.nan, rows)

    with pytest.warns(rui.ReliabilityWarning, match="replicates failed"):
        result = study(fragile, projection=[0], alternatives=[5])
    whole = study(lambda n, rng: rng.normal(size=n), projection=[0]).replicates
    table, row = result.replicates, result.summary.iloc[0]
    failed = table.error != ""
    assert len(table) == 40 and row.failed == failed.sum() > 2
    assert {text.split(":")[0] for text in table.error[failed]} == {"RuntimeError", "RowError"}
    np.testing.assert_allclose(table.p_value[~failed], whole.p_value[~failed], **ROUNDING)
    assert row.coverage == whole.covered[~failed].sum() / 40
    assert row.coverage_upper > whole.covered.mean() - 1e-9
    assert row.power_1 == (~failed).mean()
    assert f"{failed.sum()} of 40 replicates failed" in str(result)


@pytest.mark.long
def test_finished_replicates_survive_a_kill(tmp_path, ran):
    child = subprocess.Popen([sys.executable, "-c", STALLING.format(OPTIONS), str(tmp_path)])
    try:
        deadline = time.monotonic() + 120
        while len(list(tmp_path.glob("*.zip"))) < 5:  # blocks of 1, 1, 2, 4 and 8
            assert child.poll() is None and time.monotonic() < deadline
            time.sleep(0.05)
    finally:
        child.kill()
        child.wait()
    resumed = study(pilot=lambda rows: [rows.mean()], checkpoint=tmp_path)
    assert ran == list(range(16, 40))
    fresh = study(pilot=lambda rows: [rows.mean()])
    pd.testing.assert_frame_equal(resumed.replicates, fresh.replicates, **ROUNDING)


def test_a_checkpoint_grows_and_shrinks(tmp_path, ran):
    study(replicates=5, checkpoint=tmp_path)
    longer = study(replicates=10, checkpoint=tmp_path)
    shorter = study(replicates=3, checkpoint=tmp_path)
    assert ran == list(range(10))
    assert (len(longer.replicates), len(shorter.replicates)) == (10, 3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"alpha": 0.1}, r"other settings \(alpha\)"),
        ({"seed": 1}, r"other settings \(seed\)"),
        ({"threshold": rui.Studentized(delta=0.5)}, r"other settings \(threshold\)"),
        ({"alternatives": [1]}, r"other settings \(alternatives\)"),
        ({"simulate": stats.norm(0, 2)}, "another simulation"),
        ({"projection": [0.5]}, "projection"),
    ],
)
def test_a_checkpoint_of_another_study_is_refused(tmp_path, change, message):
    study(replicates=1, checkpoint=tmp_path)
    with pytest.raises(rui.InputError, match=message):
        study(checkpoint=tmp_path, **change)


def test_a_damaged_checkpoint_is_refused(tmp_path):
    study(replicates=1, checkpoint=tmp_path)
    (file,) = tmp_path.iterdir()
    file.write_bytes(file.read_bytes()[:50])
    with pytest.raises(rui.InputError, match="damaged"):
        study(checkpoint=tmp_path)
    with pytest.raises(rui.InputError, match="must be a folder"):
        study(checkpoint=file)
