"""Files that earlier releases wrote open under the rules that they were built with."""

import json
import shutil

import numpy as np
import pytest

import sbi_rui as rui
from tests.paths import GUARDS
from tests.saved_builds import BUILDS, OPTIONS, SHARP_BUILDS, SHARP_STUDY, STUDY, rare_events
from tests.simulation.toys import ends, shift, shifted

pytestmark = pytest.mark.filterwarnings("ignore::sbi_rui.ReliabilityWarning")


def assert_gives_the_kept_answers(test, name):
    kept = json.loads((GUARDS / f"{name}.json").read_text())
    np.testing.assert_allclose(test.p_value(kept["theta"]), kept["exact"], atol=1e-9)


@pytest.mark.parametrize("name", BUILDS)
def test_a_checkpoint_of_format_1_resumes_under_its_own_rules(name, tmp_path):
    path = shutil.copy(GUARDS / f"v1_{name}.ckpt", tmp_path)
    for _ in range(2):  # the second time, the file has been rewritten in today's format
        with pytest.warns(rui.ReliabilityWarning, match="begun in format 1"):
            region = rui.build_set(BUILDS[name](), checkpoint=path, **OPTIONS)
        assert len(region.history) == 4
        assert_gives_the_kept_answers(region.test, f"v1_{name}")
    region.save(tmp_path / "set.rui")
    assert_gives_the_kept_answers(rui.load(tmp_path / "set.rui").test, f"v1_{name}")


@pytest.mark.parametrize("name", BUILDS)
def test_a_checkpoint_of_format_2_resumes(name, tmp_path):
    path = shutil.copy(GUARDS / f"v2_{name}.ckpt", tmp_path)
    region = rui.build_set(BUILDS[name](), checkpoint=path, **OPTIONS)
    assert len(region.history) == 4
    kept = json.loads((GUARDS / f"v2_{name}.json").read_text())
    np.testing.assert_allclose(region.test.p_value(kept["theta"]), kept["exact"], atol=1e-5)


def test_a_set_of_format_1_keeps_its_rules_when_the_test_is_passed_again():
    for options in ({}, {"test": BUILDS["rounded"]()}):
        test = rui.load(GUARDS / "v1_rounded.rui", **options).test
        assert test.threshold.ceiling is None and "note" not in test.details
        assert_gives_the_kept_answers(test, "v1_rounded")


@pytest.mark.parametrize(("version", "ceiling"), [(1, None), (2, 5)])
def test_a_studys_checkpoint_resumes_under_its_own_rule(version, ceiling, tmp_path):
    folder = shutil.copytree(GUARDS / f"v{version}_study", tmp_path / "study")
    fresh = rui.coverage_study(
        **STUDY, replicates=8, threshold=rui.Studentized(ceiling=ceiling, floor=False)
    )
    for replicates in (4, 8):
        resumed = rui.coverage_study(**STUDY, replicates=replicates, checkpoint=folder)
    np.testing.assert_allclose(resumed.replicates.p_value, fresh.replicates.p_value, atol=1e-7)
    assert resumed.notes[0] == fresh.notes[0]
    assert ("begun in format 1" in str(resumed)) == (version == 1)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("name", SHARP_BUILDS)
def test_a_sharp_checkpoint_resumes_under_its_own_guard(name, version, tmp_path):
    path = shutil.copy(GUARDS / f"v{version}_{name}.ckpt", tmp_path)
    kept = json.loads((GUARDS / f"v{version}_{name}.json").read_text())
    for _ in range(2):  # the second time, the file has been rewritten in today's format
        region = rui.build_set(SHARP_BUILDS[name](), checkpoint=path, **OPTIONS)
        np.testing.assert_allclose(region.test.p_value(kept["theta"]), kept["exact"], atol=1e-5)
    region.save(tmp_path / "set.rui")
    loaded = rui.load(tmp_path / "set.rui")
    np.testing.assert_allclose(loaded.test.p_value(kept["theta"]), kept["exact"], atol=1e-5)
    assert len(loaded.history) == 4


@pytest.mark.parametrize("version", [2, 3])
def test_a_sharp_study_resumes_under_its_own_guard(version, tmp_path):
    folder = shutil.copytree(GUARDS / f"v{version}_sharp_study", tmp_path / "study")
    kept = json.loads((GUARDS / f"v{version}_sharp_study.json").read_text())
    resumed = rui.coverage_study(**SHARP_STUDY, replicates=8, checkpoint=folder)
    np.testing.assert_allclose(resumed.replicates.p_value, kept["p_value"], rtol=1e-3)


@pytest.mark.parametrize("version", [3, 4])
def test_rare_events_keep_the_rule_that_they_were_begun_with(version, tmp_path):
    name, has_floor = f"v{version}_rare", version == 4
    path = shutil.copy(GUARDS / f"{name}.ckpt", tmp_path)
    for _ in range(2):  # the second time, the file has been rewritten in today's format
        with pytest.warns(rui.ReliabilityWarning) as said:
            region = rui.build_set(rare_events(), checkpoint=path, **OPTIONS)
        assert any("no floor" in str(each.message) for each in said) != has_floor
        assert len(region.history) == 4
        assert_gives_the_kept_answers(region.test, name)
    region.save(saved := tmp_path / "set.rui")
    for file in (saved, GUARDS / f"{name}.rui"):
        for options in ({}, {"test": rare_events()}):
            assert_gives_the_kept_answers(test := rui.load(file, **options).test, name)
            assert test.has_floor == has_floor


def test_a_study_of_format_4_resumes(tmp_path):
    folder = shutil.copytree(GUARDS / "v4_study", tmp_path / "study")
    fresh = rui.coverage_study(**STUDY, replicates=8)
    resumed = rui.coverage_study(**STUDY, replicates=8, checkpoint=folder)
    np.testing.assert_allclose(resumed.replicates.p_value, fresh.replicates.p_value, atol=1e-7)
    assert not resumed.warnings


def test_a_simulators_files_of_format_4_open(tmp_path):
    folder = GUARDS / "simulators"
    kept, region = json.loads((folder / "v4.json").read_text()), rui.load(folder / "v4_set.rui")
    summaries = rui.load(folder / "v4_summaries.rui")
    np.testing.assert_allclose(summaries(kept["x"]), kept["summaries"], atol=1e-3)
    np.testing.assert_allclose(region.test.p_value(kept["theta"]), kept["exact"], atol=1e-5)
    np.testing.assert_allclose(region.p_value(kept["theta"]), kept["amortized"], atol=1e-4)
    calls, path = [], shutil.copy(folder / "v4_runs.ckpt", tmp_path)
    model = shift(lambda theta, n, rng: calls.append(n) or shifted(theta, n, rng), simulations=1500)
    resumed = rui.fit(kept["rows"], model, checkpoint=path, progress=False)
    assert sum(calls) < 300 and ends(resumed) == pytest.approx(np.array(kept["ends"]), abs=0.05)
