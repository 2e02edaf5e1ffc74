"""Configs, launchers and folders that must give a clear line, and sweeps that must lose nothing."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from filelock import FileLock
from hydra.core.config_store import ConfigStore

import sbi_rui as rui


def written(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)


STUDY = "--config-dir", "mine", "--config-name", "study"


@pytest.mark.parametrize(
    ("name", "text", "arguments", "cause"),
    [
        ("study", "alpha: 0.1\ndata:\n  path: c.csv\n", STUDY, r"defaults: \[config, _self_\]"),
        ("study", "alpha: [0.1\nseed: 2\n", STUDY, "not valid YAML.*study.yaml.*line 2"),
        ("study", "seed: 1\nseed: 2\n", STUDY, "not valid YAML.*duplicate key seed"),
        ("study", "defaults: [config, _self_]\nalpah: 0.1\n", STUDY, "Did you mean .alpha"),
        ("study", "- alpha\n", STUDY, "Error: "),
        ("config", "alpha: 0.1\n", STUDY[:2], "config.yaml would be ignored"),
        ("model/normal", "sd: 1\n", (*STUDY[:2], "model=normal"), "normal.yaml would be ignored"),
    ],
)
def test_a_faulty_config_gets_a_line(command, name, text, arguments, cause):
    written(f"mine/{name}.yaml", text)
    with pytest.raises(SystemExit, match=cause):
        command(*arguments)


def test_the_advice_on_configs_works(command, capsys):
    written("config.yaml", "seed: 7\n")
    assert command() == [0] and "config.yaml in this folder is not read" in capsys.readouterr().out
    written("mine/study.yaml", "defaults: [config, _self_]\nseed: 7\n")
    assert command(*STUDY) == command("-m", *STUDY) == [7]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["+alpah=0.1"], "Did you mean alpha"),
        (["+data.colums=a"], "Did you mean 'columns'"),
        (["+cluster=slurm"], "Add -m"),
        (["-m", "+cluster=slurm"], "no Slurm"),
        (["-m", "alpah=0.1,0.2"], "no setting 'alpah'"),
    ],
)
def test_a_faulty_command_gets_a_line(command, arguments, cause, monkeypatch):
    monkeypatch.setenv("PATH", "")
    with pytest.raises(SystemExit, match=cause):
        command(*arguments)


def test_keys_of_the_users_own_still_serve(command, capsys):
    assert command("+seeds=3", "seed=${seeds}", "+site=lake") == [3]
    assert "'site' is not a setting" in capsys.readouterr().out


def test_a_launcher_that_is_not_installed_names_its_extra(command, monkeypatch):
    command()
    monkeypatch.delitem(ConfigStore.instance().repo["hydra"]["launcher"], "joblib.yaml")
    with pytest.raises(SystemExit, match=r'pip install "\.\[joblib\]"'):
        command("-m", "+cluster=joblib")


def test_commands_do_not_share_a_folder(command, monkeypatch):
    for _ in range(4):
        command()
    assert len(list(Path("outputs").glob("*/*/summary.json"))) == 4
    with FileLock("out/.lock"), pytest.raises(SystemExit, match="Another command is writing"):
        command("hydra.run.dir=out")
    assert command("hydra.run.dir=out") == [0]


@pytest.mark.long
def test_a_sweep_into_a_used_folder_gathers_only_its_own_jobs(command, capsys):
    command("-m", "seed=0,1,2", "hydra.sweep.dir=sweep")
    assert command("-m", "seed=0,5", "hydra.sweep.dir=sweep") == [0, 5]
    assert rui.gather_sweep("sweep")["seed"].tolist() == [0, 5]
    assert "1 job(s) of an earlier sweep" in capsys.readouterr().out


@pytest.mark.long_but("named0")
@pytest.mark.parametrize("named", [[], ["hydra.sweep.subdir=${hydra.job.override_dirname}"]])
def test_a_resumed_sweep_runs_only_what_is_missing_or_changed(command, named):
    written("d.csv", "1\n")
    sweep = "-m", "data.path=d.csv", "hydra.sweep.dir=sweep", "hydra.sweeper.resume=true", *named
    assert command(*sweep, "seed=0,1,2") == [0, 1, 2]
    Path("sweep", rui.gather_sweep("sweep")["job"][1], "summary.json").unlink()
    assert command(*sweep, "seed=0,1,7") == [1, 7]
    assert rui.gather_sweep("sweep")["seed"].tolist() == [0, 1, 7]
    assert command(*sweep, "seed=0,1,7") == []
    os.utime("d.csv", (4e9, 4e9))
    assert command(*sweep, "seed=0,1,7") == []
    written("d.csv", "2\n")
    os.utime("d.csv", (0, 0))  # as a copy of an older file would be
    assert command(*sweep, "seed=0,1,7") == [0, 1, 7]


def test_an_invalid_combination_stops_no_other(command):
    with pytest.raises(SystemExit, match=r"(?s)1 of the 2 jobs failed.*model\.components"):
        command("-m", "model=poisson,poisson_mixture", "model.components=3", "hydra.sweep.dir=s")
    assert rui.gather_sweep("s")["status"].tolist() == ["failed", "done"]


@pytest.mark.long
def test_a_killed_worker_costs_only_its_own_job(tmp_path):
    (tmp_path / "fatal.py").write_text(
        "import os, sbi_rui\n"
        "def make(dies): return os.kill(os.getpid(), 9) if dies else sbi_rui.Poisson()\n"
    )
    sweep = "-m +cluster=joblib hydra.launcher.n_jobs=2 hydra.sweep.dir=s model=custom "
    sweep += "model._target_=fatal.make +model.dies=0,1,0 divergence=kl surrogate=knn budget=300"
    command = [sys.executable, "-m", "sbi_rui.cli", *sweep.split(), "audit_budget=2000"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)
    assert done.returncode == 1 and "was killed" in done.stderr and "Traceback" not in done.stderr
    assert rui.gather_sweep(tmp_path / "s")["status"].tolist() == ["done", "failed", "done"]


@pytest.mark.parametrize("arguments", [["hydra.run.dir=out"], ["-m", "seed=0,1"]])
def test_a_full_disk_gets_a_line(arguments, tmp_path, monkeypatch):
    resource = pytest.importorskip("resource")

    def limit():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))

    monkeypatch.setenv("HYDRA_FULL_ERROR", "0")
    command = [sys.executable, "-B", "-m", "sbi_rui.cli", *arguments]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, preexec_fn=limit)
    assert done.returncode == 1 and done.stderr.count("\n") == 1 and "Free some" in done.stderr
