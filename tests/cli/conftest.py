"""The command, with jobs that take no time."""

import json
import sys

import pytest

from sbi_rui.cli import job, main
from sbi_rui.core.arrays import fraction


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Runs in this process. A job only notes its seed, so that it takes no time."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sbi_rui.cli.samples.write_overview", lambda sweep, folder: None)
    ran = []

    def noted(config, folder):
        ran.append(config.seed)
        fraction(config.alpha, "alpha")
        (folder / "summary.json").write_text(
            json.dumps({"alpha": config.alpha, "runs": dict(config.proposal)})
        )

    def run(*arguments):
        ran.clear()
        monkeypatch.setenv("HYDRA_FULL_ERROR", "0")
        monkeypatch.setattr(sys, "argv", ["sbi-rui", *arguments])
        main()
        return list(ran)

    monkeypatch.setattr(job, "run", noted)
    return run
