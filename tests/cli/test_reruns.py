"""A rerun replaces all of a folder's results, or none of them."""

import errno
import json
import shutil
import sys
from pathlib import Path

import pytest

import sbi_rui as rui
from sbi_rui.cli import job, main

OUT, SWEEP = "hydra.run.dir=out", "hydra.sweep.dir=out"
SET = ["report.html", "set.png", "set.rui"]


@pytest.fixture
def command(command, monkeypatch):
    """A job's files hold its seed. With `+fails=N`, seed N fails after it has written some."""

    def write(config, folder):
        for name in SET if config.build else []:
            (folder / name).write_text(str(config.seed))
            if config.get("fails") == config.seed:
                raise rui.InputError("No report.")
            if config.get("stops") == config.seed:
                raise KeyboardInterrupt
        (folder / "summary.json").write_text(json.dumps({"made_by": config.seed}))

    def overview(sweep, folder):
        jobs = rui.gather_sweep(sweep)
        (folder / "quantities.csv").write_text(" ".join(jobs.status))
        if len(jobs) > 2:
            (folder / "forest.png").touch()

    monkeypatch.setattr(job, "run", write)
    monkeypatch.setattr("sbi_rui.cli.samples.write_overview", overview)
    return command


def contents(folder="out"):
    """Of every file but the command's notes to itself, its logs and its note of a failure."""
    files = {path.relative_to(folder): path for path in Path(folder).rglob("*") if path.is_file()}
    return {
        name.as_posix(): path.read_bytes()
        for name, path in files.items()
        if name.suffix != ".log" and not {".sbi-rui", ".lock", "failure.json"} & {*name.parts}
    }


def outputs(folder="out"):
    return sorted(name for name in contents(folder) if ".hydra" not in name)


@pytest.mark.parametrize(
    "rerun", ["+alpah=1", "seed=1 +fails=1", "seed=1 +stops=1", "--config-dir . --config-name bare"]
)
def test_a_failed_rerun_changes_no_result_and_no_setting(command, rerun):
    Path("bare.yaml").write_text("alpha: 0.1\n")
    command(OUT)
    before = contents()
    with pytest.raises(SystemExit):
        command(OUT, *rerun.split())
    assert contents() == before and ".hydra/config.yaml" in before
    assert Path("out/failure.json").exists() == ("stops" not in rerun)
    command(OUT, "build=false", "seed=2")
    assert outputs() == ["summary.json"] and not Path("out/failure.json").exists()
    assert "\nseed: 2" in Path("out/.hydra/config.yaml").read_text()


def test_a_failure_while_the_files_move_is_undone(command, monkeypatch):
    command(OUT)
    before, replace = contents(), Path.replace

    def refusing(source, target):
        if source.parts[-2:] == ("attempt", "set.rui"):
            raise OSError(errno.ENOSPC, "No space left on device")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", refusing)
    with pytest.raises(SystemExit, match="Free some space"):
        command(OUT, "seed=1")
    assert contents() == before


def test_a_first_run_that_fails_keeps_what_it_had_written(command):
    with pytest.raises(SystemExit, match="No report"):
        command(OUT, "+fails=0")
    assert outputs() == ["report.html"] and Path("out/.hydra/config.yaml").exists()
    command(OUT, "build=false")
    assert outputs() == ["summary.json"]


def test_a_users_files_stay_whatever_their_names(command):
    command(OUT, "build=false")
    for name in ("set.rui", "report.html", "table.csv", "jobs.json", ".hydra/notes"):
        Path("out", name).write_text("mine")
    Path("out/set.png").mkdir()
    command(OUT, "build=false", "seed=1")
    with pytest.raises(SystemExit, match="a folder has that name"):
        command(OUT)
    assert list(contents().values()).count(b"mine") == 5


def test_a_folder_from_release_0_1_loses_its_stale_results(command):
    command("-m", SWEEP, "seed=0,1,2")
    for hidden in list(Path("out").rglob(".sbi-rui")):
        shutil.rmtree(hidden)
    command("-m", SWEEP, "build=false")
    assert outputs() == ["0/summary.json", "jobs.json", "multirun.yaml", "quantities.csv"]


@pytest.mark.long
def test_a_sweep_that_fails_wholly_changes_nothing_and_can_be_taken_back(command):
    command("-m", SWEEP, "seed=0,1,2")
    before = contents()
    for rerun in (["seed=7", "+fails=7"], ["seed=7,8", "+stops=7"], ["alpah=1,2"]):
        with pytest.raises(SystemExit):
            command("-m", SWEEP, *rerun)
        assert contents() == before
    jobs = rui.gather_sweep("out")
    assert jobs.seed.tolist() == [7, 8] and set(jobs.status) == {"unfinished"}
    Path("out/0/set.rui").write_text("not run again")
    command("-m", SWEEP, "seed=0,1,2", "hydra.sweeper.resume=true")
    assert rui.gather_sweep("out").made_by.tolist() == [0, 1, 2]
    assert Path("out/0/set.rui").read_text() == "not run again"


@pytest.mark.long
def test_left_over_jobs_go_only_when_a_sweep_ends_well(command):
    command("-m", SWEEP, "seed=0,1,2,3")
    shutil.copytree("out/3", "out/best")
    Path("out/3/notes.txt").write_text("mine")
    before = {name: contents(f"out/{name}") for name in ("1", "2", "best")}
    with pytest.raises(SystemExit, match="1 of the 2 jobs failed"):
        command("-m", SWEEP, "seed=5,6", "+fails=6")
    assert {name: contents(f"out/{name}") for name in before} == before
    assert Path("out/quantities.csv").read_text() == "done failed"
    command("-m", SWEEP, "seed=5")
    names = {path.name for path in Path("out").glob("[!.]*")}
    assert names == {"0", "3", "best", "jobs.json", "multirun.yaml", "quantities.csv"}
    assert contents("out/3") == {"notes.txt": b"mine"} and contents("out/best") == before["best"]


def test_a_sweep_replaces_a_run_but_a_run_no_sweep(command):
    command(OUT)
    command("-m", SWEEP, "build=false")
    assert outputs() == ["0/summary.json", "jobs.json", "multirun.yaml", "quantities.csv"]
    with pytest.raises(SystemExit, match="holds a sweep"):
        command(OUT)


@pytest.mark.long
def test_a_build_whose_report_fails_resumes_from_its_checkpoint(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    quick = "model=poisson surrogate=knn budget=200 rounds=2 audit_budget=1000 progress=false"

    def run(*arguments):
        monkeypatch.setenv("HYDRA_FULL_ERROR", "0")
        monkeypatch.setattr(sys, "argv", ["sbi-rui", OUT, *quick.split(), *arguments])
        main()

    def full_disk(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    run("build=false")
    before = contents()
    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="Free some space"):
        patch.setattr(job, "write_set_page", full_disk)
        run("checkpoint=build.ckpt")
    assert contents() == before | {"build.ckpt": Path("out/build.ckpt").read_bytes()}
    monkeypatch.setattr("sbi_rui.proposals.Boundary.propose", pytest.fail)
    run("checkpoint=build.ckpt")
    assert outputs() == ["build.ckpt", *SET, "summary.json"]
