import io
import json
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.ensemble import RandomForestRegressor

import sbi_rui as rui
from tests.paths import GUARDS
from tests.shapes import ROUNDING, balls, quick

pytestmark = pytest.mark.filterwarnings("ignore:.*(starved|commonest)")

RNG = np.random.default_rng(0)
COUNTS, ROWS = RNG.poisson(4, 200), RNG.normal(size=(200, 2))
UNION = rui.Union({"prob": 0}, {"prob": (0.2, 1)})
TESTS = {
    "table": lambda: rui.split_test([1, 2, 9], rui.GeometricMixture(start=1), counts=[90, 40, 9]),
    "vote": lambda: rui.split_test(COUNTS, rui.Poisson(), crossfit=True, splits=3),
    "jitter": lambda: rui.split_test(
        COUNTS, rui.Poisson((1, 9)), threshold=rui.Studentized(1, True)
    ),
    "union": lambda: rui.split_test(COUNTS > 4, rui.Bernoulli(UNION), threshold="betting"),
    "mmd": lambda: rui.split_test(ROWS[:, 0], rui.Normal(), divergence="mmd"),
    "own split": lambda: rui.SplitTest(rui.Normal(sd=1), ROWS[:, 0], [0.1], divergence="l2"),
    "covariance": lambda: rui.split_test(ROWS, rui.MultivariateNormal(2, covariance=2 * np.eye(2))),
    "causal": lambda: rui.split_test(ROWS, rui.CausalPair(), divergence=rui.DensityPower(0.1)),
    "regression": lambda: rui.split_test(
        (pd.DataFrame(ROWS, columns=["é", "b"]), COUNTS), rui.PoissonRegression()
    ),
}


def assert_same(first, second):
    theta = np.vstack([first.space.sample(300), first.test.hints])
    assert repr(first.space) == repr(second.space) and first.guarantee == second.guarantee
    assert np.array_equal(first.contains(theta), second.contains(theta))
    np.testing.assert_allclose(first.test.score(theta), second.test.score(theta), **ROUNDING)
    pd.testing.assert_frame_equal(first.history, second.history)


@pytest.mark.long
def test_a_loaded_set_answers_as_before(example_set, tmp_path):
    example_set.save(tmp_path / "set.rui")
    loaded, theta = rui.load(tmp_path / "set.rui"), example_set.space.sample(2000)
    np.testing.assert_allclose(loaded.p_value(theta), example_set.p_value(theta), atol=1e-5)
    again, first = (pd.json_normalize(region.summary()) for region in (loaded, example_set))
    asked = [f"exact_tests.{step}" for step in ("quantities", "pictures", "samples", "total")]
    again, first = (own.drop(columns=asked, errors="ignore") for own in (again, first))
    pd.testing.assert_frame_equal(again, first, **ROUNDING)
    assert [path.name for path in tmp_path.iterdir()] == ["set.rui"]


@pytest.mark.parametrize("name", TESTS)
def test_every_kind_of_test_is_kept(name, tmp_path):
    region = quick(TESTS[name](), budget=200, rounds=2)
    region.save(tmp_path / "set.rui")
    assert_same(region, rui.load(tmp_path / "set.rui"))


@pytest.mark.long
def test_an_enlarged_set_is_kept(tmp_path):
    region = quick(rui.split_test(COUNTS, rui.Poisson(), divergence="hellinger"))
    larger = region.enlarge(0.05, surrogate="boosting", budget=200, rounds=2, progress=False)
    larger.save(tmp_path / "set.rui")
    assert_same(larger, rui.load(tmp_path / "set.rui"))


@pytest.mark.parametrize("guard", sorted(GUARDS.glob("*.rui")), ids=lambda path: path.stem)
def test_a_released_file_still_gives_its_answers(guard):
    region, kept = rui.load(guard), json.loads(guard.with_suffix(".json").read_text())
    np.testing.assert_allclose(region.p_value(kept["theta"]), kept["amortized"], atol=1e-4)
    np.testing.assert_allclose(region.test.p_value(kept["theta"]), kept["exact"], atol=1e-9)
    if "surrogate" in kept:  # near a mixture's sharp set, p_value would not show it
        np.testing.assert_allclose(
            region.surrogate_score(kept["theta"]), kept["surrogate"], rtol=1e-3, atol=1e-3
        )


def test_loading_does_not_import_lightning():
    code = (
        "import sys, sbi_rui; region = sbi_rui.load(sys.argv[1]); "
        "region.contains(region.test.pilot); "
        "print(sorted({'lightning', 'matplotlib'} & set(sys.modules)))"
    )
    command = [sys.executable, "-c", code, GUARDS / "v1_mixture.rui"]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout == "[]\n"


def test_a_users_own_code_is_passed_again(tmp_path):
    def model(scale):
        return rui.TorchModel(
            lambda t: torch.distributions.Laplace(t["m"], scale), rui.Box(m=(-2, 2))
        )

    path, region = tmp_path / "set.rui", quick(rui.split_test(ROWS[:, 0], model(1.0)))
    region.save(path)
    assert_same(region, rui.load(path, model=model(1.0)))
    assert_same(region, rui.load(path, test=region.test))
    with pytest.raises(rui.InputError, match=r"model=\.\.\."):
        rui.load(path)
    with pytest.raises(rui.InputError, match="same model"):
        rui.load(path, model=model(2.0))

    region = quick(balls([0.5, 0.5], 0.2, hint=[0.5, 0.5]))
    region.save(path)
    assert_same(region, rui.load(path, score=region.test.function))
    with pytest.raises(rui.InputError, match=r"score=\.\.\."):
        rui.load(path)


@pytest.mark.long
def test_a_surrogate_that_cannot_be_restored_is_refitted(tmp_path):
    path, forest = tmp_path / "set.rui", RandomForestRegressor(5)
    region = quick(TESTS["own split"](), surrogate=forest)
    region.save(path)
    assert_same(region, rui.load(path, surrogate=forest))
    with pytest.warns(rui.ReliabilityWarning, match="refitted"):
        assert rui.load(path).contains(region.sample(500)).mean() > 0.97


def rewritten(path, change):
    with zipfile.ZipFile(GUARDS / "v1_mixture.rui") as source:
        entries = {name: source.read(name) for name in source.namelist()}
    manifest = json.loads(entries["manifest.json"])
    change(manifest, entries)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (entries | {"manifest.json": json.dumps(manifest)}).items():
            archive.writestr(name, content)
    return path


def pickled_array():
    buffer = io.BytesIO()
    np.save(buffer, np.array([{}], dtype=object))
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m, e: m.update(version=99), "too new"),
        (lambda m, e: m.update(format="sbi_rui checkpoint"), "not a saved set"),
        (lambda m, e: m["test"]["model"].update(name="this.Model"), "damaged"),
        (lambda m, e: e.pop("labels/score.npy"), "damaged"),
        (lambda m, e: e.update({"labels/score.npy": pickled_array()}), "allow_pickle"),
    ],
)
def test_an_altered_file_gets_a_clear_error(change, message, tmp_path):
    with pytest.raises(rui.InputError, match=message):
        rui.load(rewritten(tmp_path / "set.rui", change))
    assert "this" not in sys.modules


def test_a_cut_off_foreign_or_missing_file_gets_a_clear_error(tmp_path):
    whole, path = (GUARDS / "v1_mixture.rui").read_bytes(), tmp_path / "set.rui"
    with pytest.raises(rui.InputError, match="no file"):
        rui.load(path)
    flipped = whole[:9000] + bytes([whole[9000] ^ 1]) + whole[9001:]
    for content in (b"", whole[: len(whole) // 2], whole[:-5], flipped, b"a,b\n1,2\n"):
        path.write_bytes(content)
        with pytest.raises(rui.InputError, match="cut off, damaged, or not a saved set"):
            rui.load(path)


def test_a_failed_save_leaves_the_earlier_file(example_set, tmp_path, monkeypatch):
    path = tmp_path / "set.rui"
    path.write_text("earlier")

    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(rui.InputError, match="No space left"):
        example_set.save(path)
    assert path.read_text() == "earlier" and list(tmp_path.iterdir()) == [path]
