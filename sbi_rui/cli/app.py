"""Starting Hydra, and turning bad input into a line or two."""

import atexit
import gc
import json
import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.experimental.callback import Callback
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from sbi_rui.cli.outputs import FAILURE, SUMMARY
from sbi_rui.cli.schema import register
from sbi_rui.core.errors import InputError, unknown_name

__all__ = ["SweepFolder", "launch", "main", "recorded"]

_OBJECTS_BETWEEN_COLLECTIONS = 200_000  # more would keep dead figures longer, and gain little


@hydra.main(version_base="1.3", config_path="pkg://sbi_rui.conf", config_name="config")
def _command(config: DictConfig) -> None:
    gc.collect()  # what a sweep's last job left behind
    from sbi_rui.cli.job import run

    recorded(run, config)


def main() -> None:
    """torch and Lightning leave a million lasting objects. Python's collector would go over them
    again and again while they load, and once more at the exit: a sixth of a short run."""
    usual = gc.get_threshold()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    try:
        register()
        launch(_command_and_overview)
    finally:
        gc.set_threshold(*usual)


class SweepFolder(Callback):
    """Notes where a sweep writes. Hydra has no call for the end of a sweep in which a job fails."""

    noted: ClassVar[list[Path]] = []

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        self.noted.append(Path(config.hydra.sweep.dir).resolve())


def _command_and_overview() -> None:
    SweepFolder.noted.clear()
    try:
        _command()
    finally:
        for folder in SweepFolder.noted:
            if any(folder.rglob(SUMMARY)):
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
        text = _explain(error) or f"{type(error).__name__}: {error}"
        (folder / FAILURE).write_text(json.dumps({"error": text}))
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
        if wants_traceback or (text := _explain(error)) is None:
            raise
        sys.exit(f"Error: {text}")


def _explain(error: BaseException) -> str | None:
    chain = [error]
    while (cause := chain[-1].__cause__) is not None:
        chain.append(cause)
    for link in chain:
        if isinstance(link, InputError):
            return str(link)
    if isinstance(error, MissingConfigException) and error.options and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.rpartition("/")
        return str(unknown_name(group, name, error.options))
    if isinstance(error, OverrideParseException):
        return (
            f"Cannot parse {error.override!r}. Write key=value, and quote a value with spaces, "
            "commas, brackets or accents twice: 'data.path=\"my file (1).csv\"'."
        )
    if isinstance(error, OSError) and error.filename:
        return f"Cannot use {error.filename}: {error.strerror}."
    if not isinstance(error, HydraException | OmegaConfBaseException):
        return None
    text = str(error)
    if key := re.match(r"Could not override '(.*?)'\.", text):
        return f"There is no setting {key[1]!r} for the chosen options. See --help for all keys."
    if text.startswith("Ambiguous value"):
        return f"{text.splitlines()[0]}. To sweep, add -m; for a list, write 'key=[a,b]'."
    return ": ".join(dict.fromkeys(str(link).splitlines()[0] for link in chain[:2] if str(link)))
