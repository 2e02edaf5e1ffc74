"""Each of the paper's experiments at its quick size, through its own command."""

import importlib
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import sbi_rui as rui
from experiments import causal_sets
from tests.paths import ROOT

DATA = ROOT.parent / "shared" / "data"


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs an experiment, and returns a reader of its tables."""

    def command(name, *overrides):
        monkeypatch.setenv("HYDRA_FULL_ERROR", "0")
        quiet = ["hydra/job_logging=none", "hydra/hydra_logging=none"]
        arguments = [name, "size=quick", f"hydra.run.dir={tmp_path}", *quiet, *overrides]
        monkeypatch.setattr(sys, "argv", arguments)
        importlib.import_module(f"experiments.{name}").EXPERIMENT.main()
        assert any(figure.stat().st_size > 5000 for figure in tmp_path.glob("*.png"))
        return lambda table, *index: pd.read_csv(tmp_path / f"{table}.csv", index_col=list(index))

    return command


@pytest.mark.long
def test_mixture(run):
    read = run("mixture")
    assert read("components", "method").coverage.min() > 0.85
    classical = read("classical", "method")
    assert classical.holds_every_point["KL"] > 0.8
    assert classical.holds_every_point["bootstrap"] < 0.5
    assert classical.has_a_set["sandwich Wald"] < 0.7


@pytest.mark.long
def test_contamination(run):
    read = run("contamination")
    location, both = read("location", "method"), read("location_scale", "method")
    assert location.coverage_upper["split LRT"] < 0.9 < location.coverage["KL"]
    assert location.width_mean["DP 0.5"] < location.width_mean["KL"]
    assert both.target_sd["KL"] == pytest.approx(9.67, abs=1e-3)
    assert both.coverage["TV"] == both.coverage["Hellinger"] == 1


@pytest.mark.long
def test_irregular(run):
    coverage = run("irregular")("irregular", "problem", "method").coverage
    for problem in ("rare event", "far outliers"):
        assert coverage[problem, "split LRT"] < 0.7 and coverage[problem, "DP 1"] > 0.9
    assert coverage["two points", "split LRT"] < coverage["two points", "KL"]


@pytest.mark.long
def test_overdispersion(run):
    read = run("overdispersion")
    ratios, rules = read("ratios", "ratio", "method"), read("rules", "rule")
    assert ratios.coverage[10, "split LRT"] < 0.9 < ratios.coverage[10, "KL"]
    assert ratios.target_rate[10, "KL"] == pytest.approx(10)
    assert ratios.target_rate[10, "Hellinger"] < 8
    assert rules.width_rate["studentized"] < rules.width_rate["hoeffding"]
    assert read("approximate_sets", "ratio", "method").rate_upper[1.32, "TV"] == pytest.approx(
        11.63, abs=0.02
    )


@pytest.mark.long
def test_power(run):
    table = run("power")("power", "truth", "centre", "method")
    assert table.power["right", 0.25, "KL"] < table.power["right", 0.25, "LRT"]
    assert table.power["right", 0.25, "KL"] > 0.7 > 0.1 > table.power["right", 0, "KL"]
    assert table.coverage["contaminated", 0, "LRT"] < 0.75
    assert table.coverage["contaminated", 0, "KL"] > 0.9


@pytest.mark.long
def test_causal_simulation(run):
    table = run("causal")("simulation", "form", "method").sort_index()
    assert table.coverage.min() > 0.8
    width = table.width_effect_12
    assert width["classical", "LRT"] < width["profile", "KL"] <= width["projected", "KL"] + 0.01


@pytest.mark.long
@pytest.mark.skipif(not DATA.is_dir(), reason="the real data are not at hand")
def test_causal_real_pair(run):
    table = run("causal", f"data_folder={DATA}", "quick.effects=[]")("pairs", "form", "method")
    assert table.effect_12["classical", "LRT"] == "empty"
    for method in ("KL", "DP 1"):
        lower, upper = map(float, table.effect_12["projected", method].strip("[]").split(","))
        assert 0 < lower < 1.144 < upper
        assert table.effect_21["projected", method] == "{0}"
        assert 0 < table.width["profile", method] <= table.width["projected", method]


@pytest.mark.parametrize("beta", [0, 0.1, 1])
@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_the_fixed_point_pilot_is_the_built_in_one(beta, order):
    rows = (np.random.default_rng(0).normal(size=(400, 2)) @ [[1, 0.8], [0, 1]])[:, order]
    options = {"divergence": rui.DensityPower(beta) if beta else "kl"}
    built_in = rui.split_test(rows, rui.CausalPair(), **options).pilot
    options["pilot"] = lambda part: causal_sets.fixed_point_pilot(beta, part)
    np.testing.assert_allclose(
        rui.split_test(rows, rui.CausalPair(), **options).pilot, built_in, atol=5e-3
    )


@pytest.mark.long
def test_randhie(run):
    pytest.importorskip("statsmodels")
    table = run("randhie")("intervals", "method", "parameter").sort_index()
    ours, sandwich = table.loc["KL ceiling"], table.loc["sandwich"]
    assert (ours.lower < sandwich.lower).all() and (sandwich.upper < ours.upper).all()
    assert ours.times_sandwich.max() < 8 and not ours.at_edge.any()


@pytest.mark.parametrize(
    ("override", "message"),
    [("size=huge", "quick"), ("quick.replicates=many", "many"), ("quick.ratios=[1]", "exceed 1")],
)
def test_bad_settings_are_refused_in_a_line(run, override, message):
    with pytest.raises(SystemExit, match=message):
        run("overdispersion", override)


@pytest.mark.long
def test_a_sweep(tmp_path):
    command = [sys.executable, "-m", "experiments.power", "-m", "size=quick", "seed=0,1"]
    small = ["quick.replicates=8", "quick.right=[]", f"hydra.sweep.dir={tmp_path}"]
    small += ["+cluster=joblib", "hydra.launcher.n_jobs=1", "resume=true"]
    subprocess.run([*command, *small], cwd=ROOT, check=True, capture_output=True)
    jobs = rui.gather_sweep(tmp_path)
    assert list(jobs.status) == ["done", "done"] and list(jobs.seed) == [0, 1]
    assert list(tmp_path.glob("1/kept/*/*.zip"))


@pytest.mark.parametrize(
    "name", sorted(path.stem for path in (ROOT / "experiments").glob("[a-z]*.py"))
)
def test_each_study_imports_and_says_what_it_is(name):
    try:
        assert importlib.import_module(f"experiments.{name}").__doc__
    except ModuleNotFoundError as error:
        if error.name.startswith(("sbi_rui", "experiments")):
            raise
        pytest.skip(f"it races {error.name}, which is not installed")
