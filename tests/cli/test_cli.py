import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hydra import compose, initialize_config_module
from hydra.utils import instantiate
from omegaconf import OmegaConf

import sbi_rui as rui
from sbi_rui.cli import main
from sbi_rui.cli.schema import register
from sbi_rui.divergences import DIVERGENCES
from sbi_rui.models import MODELS
from sbi_rui.proposals import PROPOSALS
from sbi_rui.surrogates import SURROGATES
from sbi_rui.thresholds import THRESHOLDS
from tests.paths import REAL_DATA

QUICK = ["surrogate=knn", "budget=600", "rounds=3", "audit_budget=3000", "progress=false"]
REQUIRED = {"formula": "y ~ x", "start": {"x": 1}, "at": "x", "event": "died"}
APPLES = REAL_DATA / "apples.csv"


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Runs in this process, in an empty folder, and gives the summary."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HYDRA_FULL_ERROR", "0")
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(*arguments):
        monkeypatch.setenv("HYDRA_FULL_ERROR", "0")
        monkeypatch.setattr(sys, "argv", ["sbi-rui", *arguments, "hydra.run.dir=out"])
        main()
        return json.loads(Path("out/summary.json").read_text(), parse_constant=pytest.fail)

    return run


@pytest.mark.long
def test_a_formula_and_groups_come_from_the_file(command):
    rng = np.random.default_rng(0)
    rows = [
        f"s{k // 2},{'ab'[k % 2]},{rng.poisson(2 + 4 * (k % 2))},{2 - k % 2}" for k in range(240)
    ]
    Path("d.csv").write_text("\n".join(["subject,arm,y,weeks", *rows]))
    model = "model=poisson_regression", 'model.formula="y ~ arm + offset(np.log(weeks))"'
    found = command("data.path=d.csv", "data.groups=subject", "divergence=kl", *model, *QUICK)
    ratio = found["quantities"]["arm[T.b]"]["focused"]
    assert found["test"]["n_groups"] == 120 and 1.4 < ratio["lower"] < np.log(6) < ratio["upper"]


@pytest.mark.long
def test_with_no_arguments_it_runs_the_first_example(tmp_path):
    script = Path(sys.executable).with_name("sbi-rui")
    done = subprocess.run([script], cwd=tmp_path, capture_output=True, text=True, check=True)
    (folder,) = (path.parent for path in tmp_path.rglob("summary.json"))
    summary = json.loads((folder / "summary.json").read_text())
    assert (summary["n_rows"], summary["alpha"], summary["seed"]) == (1000, 0.05, 0)
    assert summary["audit"]["recall"] > 0.99 and summary["warnings"] == []
    assert summary["intervals"]["prob_1"]["upper"] == 1 and "torch" in summary["versions"]
    text = " ".join(done.stdout.split())
    assert "Guarantee" in text and "prob_1 or prob_2; they show only that sorted_mean_1 ≤" in text
    assert "[0, 1]" not in text and len(summary["quantities"]) == 8
    assert "An end is infinite" in (folder / "report.html").read_text("utf-8")
    assert (folder / "set.png").read_bytes().startswith(b"\x89PNG")
    assert "components: 2" in (folder / "report.html").read_text("utf-8")
    assert rui.load(folder / "set.rui").contains([0.3, 0.7, 0.18908, 0.18908])


@pytest.mark.parametrize(
    ("group", "registry"),
    [
        ("model", MODELS),
        ("divergence", DIVERGENCES),
        ("threshold", THRESHOLDS),
        ("proposal", PROPOSALS),
        ("surrogate", SURROGATES),
    ],
)
def test_every_part_has_a_config_with_its_defaults(group, registry):
    register()
    with initialize_config_module("sbi_rui.conf", version_base="1.3"):
        for name, kind in registry.items():
            config = compose("config", [f"{group}={name}"])[group]
            given = {key: REQUIRED[key] for key in config if OmegaConf.is_missing(config, key)}
            given |= {"dim": 2} if name == "multivariate_normal" else {}
            part = instantiate(config, **given)
            assert type(part) is kind and repr(part) == repr(kind(**given))


def test_a_file_gives_the_same_intervals_as_python(command):
    Path("Relevé (1).csv").write_text("Survey\nSeen;Taxa\n3;20\n1;70\n7;NA\n2;35\n9;6\n", "utf-16")
    data = [
        'data.path="Relevé (1).csv"',
        "data.columns=seen",
        "data.counts=taxa",
        "data.missing=drop",
    ]
    summary = command(*data, "model.start=1", "model.components=1", "alpha=0.1", "seed=3", *QUICK)
    model = rui.GeometricMixture(1, start=1)
    test = rui.split_test([3, 1, 2, 9], model, counts=[20, 70, 35, 6], divergence="l2", seed=3)
    ends = [summary["intervals"]["prob_1"][end] for end in ("lower", "upper")]
    np.testing.assert_allclose(test.p_value([[1, end] for end in ends]), 0.1, atol=1e-5)
    assert summary["n_rows"] == 131 and any("1 row" in note for note in summary["notes"])


@pytest.mark.long
def test_the_sharp_method_is_chosen_by_name(command):
    found = command("method=sharp", "model=poisson", "divergence=kl", *QUICK)
    rate = found["intervals"]["rate"]
    assert found["test"]["method"] == "sharp" and rate["lower"] < rate["estimate"] < rate["upper"]
    assert rate["upper"] - rate["lower"] == pytest.approx(2 * 2.0 * (18 / 1000) ** 0.5, rel=0.15)


def test_regression_columns_are_named(command):
    x = np.random.default_rng(0).normal(size=(300, 2))
    np.savetxt(
        "d.csv", np.c_[x, 2 * x[:, 0] + x[:, 1]], delimiter=",", header="dose,e,y", comments=""
    )
    model = ["model=linear_regression", "model.sd=1", "model.intercept=0", "divergence=kl"]
    found = command("data.path=d.csv", "data.columns=dose", "data.response=y", *model, *QUICK)
    assert 1.5 < found["intervals"]["dose"]["lower"] < 2 < found["intervals"]["dose"]["upper"] < 2.5


@pytest.mark.long_but("choice0")
@pytest.mark.parametrize("choice", [["model=custom"], []])
def test_a_users_own_model_is_named_by_its_target(command, choice):
    Path("my_models.py").write_text(
        "import torch, sbi_rui as rui\n"
        "def make(top):\n"
        "    family = lambda theta: torch.distributions.Poisson(theta['level'])\n"
        "    return rui.TorchModel(family, rui.Box(level=(1, top)))\n"
    )
    own = ["model._target_=my_models.make", "+model.top=9", "divergence=kl"]
    found = command(*choice, *own, *QUICK)["intervals"]["level"]
    assert 3 < found["lower"] < 4 < found["upper"] < 5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("data.path=absent.csv", "does not exist"),
        ("data.path=d.csv data.columns=seen model.start=1", "Row 3 of the data is zero"),
        ("data.path=d.csv data.columns=size", "Row 4 of the data is fractional"),
        ("data.path=d.csv data.columns=sean", "Did you mean 'seen'"),
        ("data.path=d.csv", "data.columns"),
        ("data.columns=seen", "data.path is not set"),
        ("data=file", "data.path is not set"),
        ("data.path=a(1).csv", "quote"),
        ("data.rows=3", "Too few rows"),
        ("alpha=1.5", "alpha"),
        ("alpha=high", "high"),
        ("alpah=0.1", "alpah"),
        ("model=normel", "Did you mean 'normal'"),
        ("model.components=0", "components"),
        ("model.components=2,3", "add -m"),
        ("+model.colour=1", "colour"),
        ("model=custom", "_target_"),
        ("model._target_=no.such.Model", "Cannot import"),
        ("model=poisson_regression", "data.response"),
        ("threshold=split_lrt", "no guarantee"),
        ("budget=99999999", "limit"),
        ("build=false method=shrap", "Did you mean 'sharp'"),
        ("build=false test_fraction=7", "test_fraction"),
        ("build=false n_jobs=0", "n_jobs"),
        ("build=false budget=-5", "budget"),
        ("build=false budget=100 rounds=50", "too small"),
        ("build=false audit_budget=0", "audit_budget"),
        ("build=false target=scroe", "Did you mean 'score'"),
        ("build=false features=none", "features"),
        ("build=false surrogate.width=0", "width"),
        ("build=false +proposal.colour=1", "colour"),
        ("build=false proposal=custom", "_target_"),
        ("build=false splits=3", "belongs to a set"),
    ],
)
def test_bad_input_exits_with_one_line(command, arguments, message):
    Path("d.csv").write_text("seen,size\n1,1\n0,2\n2,2.5\n3,1\n5,1\n")
    with pytest.raises(SystemExit) as stop:
        command(*arguments.split())
    assert message in stop.value.code and "\n" not in stop.value.code


@pytest.mark.long
def test_bad_input_leaves_no_traceback(tmp_path):
    arguments = [sys.executable, "-m", "sbi_rui.cli", "model.start=1"]
    done = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 1 and len(done.stderr.splitlines()) <= 2
    assert "start=1" in done.stderr and "Traceback" not in done.stderr


@pytest.mark.long
@pytest.mark.skipif(not APPLES.exists(), reason="needs the real data")
def test_real_species_counts(command):
    data = [f'data.path="{APPLES}"', "data.columns=abundance", "data.counts=taxa", "model.start=1"]
    summary = command(*data, *QUICK)
    assert summary["n_rows"] == 1000
    assert rui.load("out/set.rui").test.contains([0.419, 0.581, 0.077, 0.419])
