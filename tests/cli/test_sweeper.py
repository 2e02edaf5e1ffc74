"""A sweep runs what it says, as Hydra's own sweeper would."""

import csv
import json
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

import sbi_rui as rui
from sbi_rui.cli.samples import write_overview


def records(root):
    """Of each job: its folder, settings, overrides, number and result."""
    jobs = {}
    for summary in Path(root).rglob("summary.json"):
        config, overrides, hydra = (
            yaml.safe_load((summary.parent / ".hydra" / f"{name}.yaml").read_text())
            for name in ("config", "overrides", "hydra")
        )
        record = config, overrides, hydra["hydra"]["job"]["num"], summary.read_text()
        jobs[summary.parent.relative_to(root)] = record
    return jobs


@pytest.mark.long
@pytest.mark.parametrize(
    "sweep",
    [
        "alpha=0.1,0.2 seed=range(2) hydra.sweep.dir=OUT",
        "+rep=a,b,c seed=${hydra:job.num} hydra.sweeper.max_batch_size=2 hydra.sweep.dir=OUT",
        "alpha=0.1,0.2 seed=0,1 hydra.sweep.dir=OUT/a${alpha}",
        "proposal=glob(s*) hydra.sweep.subdir=${hydra.job.override_dirname} hydra.sweep.dir=OUT",
        "seed=3,4 hydra.sweep.subdir=j${hydra.job.id} hydra.sweep.dir=OUT",
    ],
)
def test_jobs_are_those_of_hydras_basic_sweeper(command, sweep):
    ours = command("-m", *sweep.replace("OUT", "ours").split())
    theirs = command("-m", "hydra/sweeper=basic", *sweep.replace("OUT", "theirs").split())
    assert ours == theirs and len(ours) > 1 and records("ours") == records("theirs")


def test_a_failure_counts_in_a_folder_that_depends_on_the_job(command):
    with pytest.raises(SystemExit, match="1 of the 2 jobs failed"):
        command("-m", "alpha=0.1,7", "hydra.sweep.dir=out/a${alpha}")
    assert rui.gather_sweep("out").set_index("alpha").status.to_dict() == {0.1: "done", 7: "failed"}


def test_jobs_may_not_share_a_folder(command):
    with pytest.raises(SystemExit, match="2 jobs would write to"):
        command("-m", "seed=0,1", "hydra.sweep.subdir=${alpha}")


def test_a_target_serves_only_the_option_that_asks_for_one(command):
    own = "proposal._target_=mine.Mine", "+proposal.elite=3"
    command("-m", "proposal=uniform,custom", *own, "hydra.sweep.dir=s")
    table = rui.gather_sweep("s").set_index("proposal")
    assert table["runs._target_"].tolist() == ["sbi_rui.proposals.Uniform", "mine.Mine"]
    assert table["runs.elite"].isna().tolist() == table["proposal.elite"].isna().tolist() == [1, 0]


@pytest.mark.parametrize(
    "arguments", [["proposal._target_=mine.Mine"], ["--config-dir", ".", "--config-name", "study"]]
)
def test_a_job_that_would_bear_the_wrong_name_is_refused(command, arguments):
    Path("study.yaml").write_text("defaults: [config, _self_]\nproposal: {_target_: mine.Mine}\n")
    with pytest.raises(SystemExit, match=r"(?s)2 of the 2 jobs failed.*wrong name"):
        command("-m", "proposal=uniform,sobol", *arguments)


@pytest.mark.long
def test_resume_compares_resolved_settings_and_keeps_each_jobs_number(command, monkeypatch):
    sweep = "-m", "+rep=a,b,c", "seed=${hydra:job.num}", "alpha=${oc.env:LEVEL}"
    sweep += "hydra.sweep.dir=s", "hydra.sweeper.resume=true"
    monkeypatch.setenv("LEVEL", "0.1")
    assert command(*sweep) == [0, 1, 2] and command(*sweep) == []
    for name in "02":
        Path("s", name, "summary.json").unlink()
    assert command(*sweep) == [0, 2]
    saved = yaml.safe_load(Path("s/2/.hydra/hydra.yaml").read_text())["hydra"]["job"]
    assert (saved["num"], saved["id"]) == (2, "2")
    monkeypatch.setenv("LEVEL", "0.2")
    assert command(*sweep) == [0, 1, 2]
    assert command(*sweep, "+hydra.job.env_set.LEVEL='0.2'") == []


@pytest.mark.long
@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_parallel_launchers_keep_numbers_that_have_gaps(launcher, tmp_path):
    """A job of the wrong model does not compose, and the others fail at once on their alpha."""
    sweep = "-m model=poisson_mixture,poisson,normal_mixture model.components=2 hydra.sweep.dir=s"
    arguments = [*sweep.split(), "alpha=${hydra:job.num}", f"+cluster={launcher}"]
    subprocess.run([sys.executable, "-m", "sbi_rui.cli", *arguments], cwd=tmp_path, check=False)
    errors = rui.gather_sweep(tmp_path / "s").error
    assert errors[0].endswith("not 0.0.") and errors[2].endswith("not 2.0.")


@pytest.mark.long
def test_no_name_reaches_a_spreadsheet_as_a_formula(command):
    names = ["=1+1", "+a", "-a", "@a", " =a", "plain", "-3"]
    command("-m", "data.columns=" + ",".join(f"'{name}'" for name in names), "hydra.sweep.dir=s")
    figures = {"estimate": -1.0, "simultaneous": {"lower": -2.0, "upper": 0.0}, "focused": None}
    summary = {"quantities": {"=x": figures}, "intervals": {"x": {"pieces": [[-2, 0]]}}}
    for path in Path("s").glob("*/summary.json"):
        path.write_text(json.dumps(summary))
    write_overview(Path("s"), Path("s"))
    with Path("s/quantities.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["sample"] for row in rows] == [*(f"'{name}" for name in names[:5]), *names[5:]]
    assert (rows[0]["quantity"], rows[0]["lower"]) == ("'=x", "-2.0")
    assert rui.gather_quantities("s")["sample"].tolist() == names
