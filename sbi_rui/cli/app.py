"""Starting Hydra, and turning bad input into a line or two."""

import atexit
import gc
import os
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from importlib import import_module
from pathlib import Path
from typing import Any, ClassVar

import hydra
from filelock import FileLock, Timeout
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from sbi_rui.cli.errors import explain, note_failure
from sbi_rui.cli.mistakes import check
from sbi_rui.cli.outputs import FAILURE, LOCK, SUMMARY, job_folders
from sbi_rui.cli.schema import register

__all__ = ["Folders", "launch", "main", "recorded"]

_OBJECTS_BETWEEN_COLLECTIONS = 200_000  # more would keep dead figures longer, and gain little


@hydra.main(version_base="1.3", config_path="pkg://sbi_rui.conf", config_name="config")
def _command(config: DictConfig) -> None:
    gc.collect()  # what a sweep's last job left behind
    recorded(_checked_run, config)


def _checked_run(config: DictConfig, folder: Path) -> None:
    check(config)
    from sbi_rui.cli.job import run

    run(config, folder)


def main() -> None:
    """torch and Lightning leave a million lasting objects. Python's collector would go over them
    again and again while they load, and once more at the exit: a sixth of a short run."""
    usual = gc.get_threshold()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    try:
        register()
        # An editable install hides the plugin from Hydra's own search.
        Plugins.instance().register(import_module("hydra_plugins.sbi_rui_sweeper").Sweeper)
        with Folders.locks:
            launch(_command_and_overview)
    finally:
        gc.set_threshold(*usual)


class Folders(Callback):
    """Keeps other commands out of the output folder. It also notes where a sweep writes, since
    Hydra has no call for the end of a sweep in which a job fails."""

    swept: ClassVar[list[Path]] = []
    locks: ClassVar[ExitStack] = ExitStack()

    def on_run_start(self, config: DictConfig, **kwargs: Any) -> None:
        self._claim(Path(config.hydra.run.dir))

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        self._claim(folder := Path(config.hydra.sweep.dir).resolve())
        self.swept.append(folder)

    def _claim(self, folder: Path) -> None:
        with suppress(OSError, NotImplementedError):  # some cluster file systems have no locks
            try:
                self.locks.enter_context(FileLock(folder / LOCK, timeout=0))
            except Timeout:  # Hydra would reduce any other error to a warning
                sys.exit(f"Error: Another command is writing to {folder}. Name another folder.")


def _command_and_overview() -> None:
    Folders.swept.clear()
    try:
        _command()
    finally:
        for folder in Folders.swept:
            if any((job / SUMMARY).exists() for job in job_folders(folder)):
                from sbi_rui.cli.samples import write_overview

                print(f"Wrote {' and '.join(write_overview(folder))} to {folder}")


def recorded(job: Callable[[DictConfig, Path], None], config: DictConfig) -> None:
    """Run one job. If it fails, its folder says why, and keeps no summary of an earlier run."""
    folder = Path(HydraConfig.get().runtime.output_dir)
    for name in (SUMMARY, FAILURE):
        (folder / name).unlink(missing_ok=True)
    try:
        job(config, folder)
    except Exception as error:
        note_failure(folder, error)
        raise


def launch(command: Callable[[], Any]) -> None:
    """Bad input exits with its cause. Any other failure is a fault, and keeps its traceback."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    wants_traceback = os.environ.get("HYDRA_FULL_ERROR") == "1"
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that Hydra passes errors on
    try:
        command()
    except KeyboardInterrupt:
        sys.exit(130)
    except Exception as error:
        if wants_traceback or (text := explain(error)) is None:
            raise
        sys.exit(f"Error: {text}")
