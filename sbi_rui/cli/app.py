"""Starting Hydra, and turning bad input into a line or two."""

import atexit
import gc
import logging
import os
import sys
from collections.abc import Callable
from functools import cache
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import hydra
from hydra.conf import HydraConf
from hydra.core.config_store import ConfigStore
from hydra.core.plugins import Plugins
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from sbi_rui.cli.errors import explain
from sbi_rui.cli.interrupts import exiting_on_interrupt, interruptible
from sbi_rui.cli.locks import LOCKS, SWEPT, claim
from sbi_rui.cli.mistakes import check
from sbi_rui.cli.outputs import attempt_in
from sbi_rui.cli.recording import recorded
from sbi_rui.cli.results import Results
from sbi_rui.cli.schema import register
from sbi_rui.cli.sweep_folder import Overview, holds_a_sweep, remove_left_over, write_overview

__all__ = ["Folders", "launch", "recorded", "start", "started"]

_OBJECTS_BETWEEN_COLLECTIONS = 200_000  # more would keep dead figures longer, and gain little


@hydra.main(version_base="1.3", config_path="pkg://sbi_rui.conf", config_name="config")
def _command(config: DictConfig) -> None:
    gc.collect()  # what a sweep's last job left behind
    recorded(_checked_run, config)


def _checked_run(config: DictConfig, folder: Path) -> None:
    check(config)
    _job().run(config, folder)


@cache
def _job() -> ModuleType:
    """What its imports leave lasts, so no collection between a sweep's jobs need go over it."""
    from sbi_rui.cli import job

    gc.freeze()
    return job


def start() -> None:
    started(_command, _quantities_overview)


def _quantities_overview(sweep: Path, folder: Path) -> None:
    from sbi_rui.cli import samples

    samples.write_overview(sweep, folder)


def started(command: Callable[[], Any], overview: Overview) -> None:
    """`launch`, with fewer collections.

    torch and Lightning leave a million lasting objects. Python's collector would go over them
    again and again while they load, and once more at the exit: a sixth of a short run."""
    usual = gc.get_threshold()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    try:
        register()
        launch(command, overview)
    finally:
        gc.set_threshold(*usual)


class Folders(Callback):
    """Keeps other commands out of the output folder, and Hydra off its earlier results."""

    def on_run_start(self, config: DictConfig, **kwargs: Any) -> None:
        if config.hydra.output_subdir is not None:
            config.hydra.output_subdir = _within_attempt(config.hydra.output_subdir)
        claim(folder := Path(config.hydra.run.dir))
        if holds_a_sweep(folder):  # Hydra would reduce any other error to a warning
            sys.exit(f"Error: {folder} holds a sweep, which one run would replace. Name another.")
        Results(folder).clear_attempt()

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        if config.hydra.output_subdir is not None:  # each job's config is composed anew
            subdir = _within_attempt(config.hydra.output_subdir)
            config.hydra.overrides.hydra.append(f"hydra.output_subdir='{subdir}'")
        claim(folder := Path(config.hydra.sweep.dir).resolve())
        SWEPT[folder] = False


def _within_attempt(subdir: str) -> str:
    """Hydra saves a job's settings before the job begins."""
    return (attempt_in(Path()) / subdir).as_posix()


def _run_hydra(command: Callable[[], Any], overview: Overview | None) -> None:
    # Among Hydra's own defaults, so that it also serves a user's config that leaves ours out.
    callbacks = {"folders": {"_target_": f"{__name__}.{Folders.__name__}"}}
    ConfigStore.instance().store(
        "config", HydraConf(callbacks=callbacks), "hydra", provider="hydra"
    )
    # An editable install hides the plugin from Hydra's own search.
    Plugins.instance().register(import_module("hydra_plugins.sbi_rui_sweeper").Sweeper)
    SWEPT.clear()
    with LOCKS:
        try:
            with interruptible():
                command()
        finally:
            for folder, is_planned in SWEPT.items():
                write_overview(folder, overview)
                if is_planned:
                    remove_left_over(folder)


def launch(command: Callable[[], Any], overview: Overview | None = None) -> None:
    """Bad input exits with its cause. Any other failure is a fault, and keeps its traceback."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    wants_traceback = os.environ.get("HYDRA_FULL_ERROR") == "1"
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that Hydra passes errors on
    logging.raiseExceptions = wants_traceback  # as when a log is on a full disk
    try:
        with exiting_on_interrupt():
            _run_hydra(command, overview)
            sys.stdout.flush()
    except Exception as error:
        if wants_traceback or (text := explain(error)) is None:
            raise
        try:
            sys.stdout.flush()
        except OSError:  # or Python would try again at its exit, and print that failure too
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(f"Error: {text}")
