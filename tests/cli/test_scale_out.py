"""Real launchers and a real Dask cluster, all on this machine's loopback address."""

import os
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
import torch

import sbi_rui as rui
from tests.shapes import ROUNDING, balls, quick

SWEEP = [
    *("-m", "model=poisson", "divergence=kl", "surrogate=knn", "budget=300", "audit_budget=2000"),
    *("alpha=2,0.1", "hydra.sweep.dir=sweep"),
]


@pytest.mark.long
@pytest.mark.parametrize(
    "launcher", [[], ["+cluster=joblib"], ["+cluster=submitit_local"]], ids=str
)
def test_a_sweep_is_gathered_with_its_failed_job(launcher, tmp_path):
    command = [sys.executable, "-m", "sbi_rui.cli", *SWEEP, *launcher]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert done.returncode == 1 and "Traceback" not in done.stderr
    jobs = rui.gather_sweep(tmp_path / "sweep")
    assert jobs["status"].tolist() == ["failed", "done"] and jobs["alpha"].tolist() == [2, 0.1]
    assert "between 0 and 1" in jobs["error"][0]
    assert 3 < jobs["intervals.rate.lower"][1] < 4 < jobs["intervals.rate.upper"][1] < 5

    (tmp_path / "sweep" / "1" / "summary.json").unlink()
    assert rui.gather_sweep(tmp_path / "sweep")["status"].tolist() == ["failed", "unfinished"]


def test_the_slurm_config_composes(tmp_path):
    command = [
        sys.executable,
        "-m",
        "sbi_rui.cli",
        "+cluster=slurm",
        "hydra.launcher.partition=long",
    ]
    shown = subprocess.check_output([*command, "--cfg", "hydra"], cwd=tmp_path, text=True)
    assert "SlurmLauncher" in shown and "partition: long" in shown


def test_a_folder_without_jobs_is_refused(tmp_path):
    with pytest.raises(rui.InputError, match="no Hydra jobs"):
        rui.gather_sweep(tmp_path)


def witnessed(folder, parent, fatal_call):
    """A hook that signs in each worker, and kills the one that makes the `fatal_call`-th call."""

    def hook():
        if os.getpid() == parent:
            return
        with (Path(folder) / "calls").open("a") as log:
            log.write(f"{os.getpid()} {torch.get_num_threads()}\n")
        calls = len((Path(folder) / "calls").read_text().splitlines())
        if fatal_call and calls >= fatal_call and not (Path(folder) / "killed").exists():
            (Path(folder) / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)

    return hook


def results(hook, n_jobs):
    def score(theta):
        hook()
        return 1.6 + 20 * ((theta - 0.5).norm(dim=1) - 0.2)

    def simulate(n, rng):
        hook()
        return rng.poisson(4, n)

    space = balls([0.5, 0.5], 0.2).space
    region = quick(rui.ScoreTest(score, space), budget=1600, n_jobs=n_jobs)
    study = partial(rui.coverage_study, n=100, replicates=40, sizes=0, progress=False)
    table = study(simulate, rui.Poisson(), projection=[4], n_jobs=n_jobs).replicates
    return region.p_value(space.sample(500)), table


def assert_same_as_one_process(found, folder):
    p_values, table = results(lambda: None, 1)
    np.testing.assert_allclose(found[0], p_values, **ROUNDING)
    pd.testing.assert_frame_equal(found[1], table)
    workers, threads = zip(
        *map(str.split, (folder / "calls").read_text().splitlines()), strict=True
    )
    assert len(set(workers)) >= 2 and set(threads) == {"1"}


@pytest.mark.long
def test_worker_processes_give_the_same_result(tmp_path):
    with joblib.parallel_config(backend="loky", inner_max_num_threads=2):
        assert_same_as_one_process(results(witnessed(tmp_path, os.getpid(), 0), 2), tmp_path)


@pytest.mark.long
@pytest.mark.parametrize(
    "fatal_call", [0, 10, 45], ids=["whole", "killed labelling", "killed in study"]
)
def test_a_dask_cluster_gives_the_same_result(fatal_call, tmp_path):
    from distributed import Client, LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    options |= {"host": "127.0.0.1", "worker_dashboard_address": "127.0.0.1:0"}
    options |= {"scheduler_kwargs": {"dashboard_address": "127.0.0.1:0", "dashboard": False}}
    with (
        LocalCluster(**options) as cluster,
        Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        found = results(witnessed(tmp_path, os.getpid(), fatal_call), -1)
    assert (tmp_path / "killed").exists() == bool(fatal_call)
    assert_same_as_one_process(found, tmp_path)


@pytest.mark.long
def test_a_dask_cluster_of_threads_gives_the_same_set():
    from distributed import Client

    test, options = balls([0.5, 0.5], 0.2), {"processes": False, "dashboard_address": None}
    with Client(n_workers=1, **options), joblib.parallel_config(backend="dask"):
        region = quick(test, n_jobs=2)
    theta = test.space.sample(500)
    np.testing.assert_allclose(region.surrogate_score(theta), quick(test).surrogate_score(theta))
