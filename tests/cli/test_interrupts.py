"""Ctrl-C ends the command with status 130, wherever it lands."""

import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest
from filelock import FileLock

import sbi_rui as rui
from sbi_rui.cli import job

pytestmark = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")

SWEEP = "-m", "seed=0,1,2", "hydra.sweep.dir=out"


@pytest.fixture(autouse=True)
def as_in_a_terminal():
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, usual)


def press():
    signal.raise_signal(signal.SIGINT)


def in_a_finaliser():
    type("Dying", (), {"__del__": lambda self: press()})()


def swallowed():
    with suppress(KeyboardInterrupt):
        press()


def as_another_error():
    try:
        press()
    except KeyboardInterrupt:
        raise ImportError("initialization failed") from None


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("interrupt", [press, in_a_finaliser, swallowed, as_another_error])
def test_a_sweep_stops_whatever_becomes_of_the_exception(command, monkeypatch, interrupt):
    def run(config, folder):
        if config.seed == 1:
            interrupt()
        (folder / "summary.json").write_text("{}")

    monkeypatch.setattr(job, "run", run)
    with pytest.raises(SystemExit) as stop:
        command(*SWEEP)
    assert stop.value.code == 130
    assert rui.gather_sweep("out").status.tolist() == ["done", "unfinished", "unfinished"]
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_files_that_have_begun_to_move_all_arrive(command, monkeypatch):
    command("hydra.run.dir=out")
    replace = Path.replace

    def interrupted(source, target):
        if source.name == "config.yaml":
            press()
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", interrupted)
    with pytest.raises(SystemExit) as stop:
        command("hydra.run.dir=out", "alpha=0.2")
    assert stop.value.code == 130 and '"alpha": 0.2' in Path("out/summary.json").read_text()
    assert "alpha: 0.2" in Path("out/.hydra/config.yaml").read_text()


def test_code_that_never_gives_way_is_ended():
    code = (
        "import signal\n"
        "from sbi_rui.cli import interrupts\n"
        "interrupts._GRACE = 0.1\n"
        "with interrupts.exiting_on_interrupt():\n"
        "    try: signal.raise_signal(signal.SIGINT)\n"
        "    except KeyboardInterrupt: signal.pause()\n"
    )
    assert subprocess.run([sys.executable, "-c", code], timeout=120).returncode == 130


@pytest.mark.long
@pytest.mark.parametrize("send", ["kill", "killpg"])
@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_jobs_in_other_processes_stop_too(launcher, send, tmp_path):
    """The job holds a lock for as long as it runs, and would never end by itself."""
    (tmp_path / "endless.py").write_text(
        "import filelock, pathlib, time\n"
        "def make():\n"
        "    with filelock.FileLock('alive'):\n"
        "        pathlib.Path('started').touch()\n"
        "        while True: time.sleep(0.05)\n"
    )
    sweep = f"-m +cluster={launcher} model=custom model._target_=endless.make hydra.sweep.dir=out"
    command = [sys.executable, "-m", "sbi_rui.cli", *sweep.split()]
    process = subprocess.Popen(command, cwd=tmp_path, start_new_session=True)
    try:
        while not (tmp_path / "started").exists() and process.poll() is None:
            time.sleep(0.05)
        getattr(os, send)(process.pid, signal.SIGINT)
        assert process.wait(120) == 130
        FileLock(tmp_path / "alive").acquire(timeout=120)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
    assert rui.gather_sweep(tmp_path / "out").status.tolist() == ["unfinished"]
