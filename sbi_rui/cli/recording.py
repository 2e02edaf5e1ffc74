"""Running one job, so that its folder holds either all its results or the earlier ones."""

from collections.abc import Callable
from contextlib import nullcontext, suppress
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from sbi_rui.cli.console import say_written
from sbi_rui.cli.errors import note_failure
from sbi_rui.cli.identity import identity_of
from sbi_rui.cli.interrupts import interruptible, stopped_by
from sbi_rui.cli.numbering import is_numbered, renumbered
from sbi_rui.cli.outputs import FAILURE, IDENTITY, STOP
from sbi_rui.cli.results import Results
from sbi_rui.core.errors import InputError

__all__ = ["output_folder", "recorded"]


def output_folder() -> Path:
    """The running job's own folder. A checkpoint goes here, since it must outlast a failure."""
    return Path(HydraConfig.get().runtime.output_dir)


def recorded(job: Callable[[DictConfig, Path], None], config: DictConfig) -> None:
    """`job` gets a folder for its files. They move to the output folder if it ends well."""
    results = Results(folder := output_folder())
    try:
        with interruptible(), stopped_by(folder / STOP) if is_numbered() else nullcontext():
            with renumbered():
                _begin(results, config)
                job(config, results.attempt)
            results.publish()
    except BaseException as error:
        if isinstance(error, Exception):
            note_failure(folder, error)
        with suppress(OSError, InputError):  # the disk may be full
            results.show_attempt()  # a first run keeps its set, even if the report failed
        raise
    say_written(results.outputs(), folder)


def _begin(results: Results, config: DictConfig) -> None:
    hydra = HydraConfig.get()
    (results.folder / FAILURE).unlink(missing_ok=True)
    results.clear_attempt(keep=[".hydra", *Path(hydra.output_subdir or "").parts])
    if hydra.mode == RunMode.MULTIRUN:
        (identity := results.attempt / IDENTITY).parent.mkdir(exist_ok=True)
        identity.write_text(identity_of(config, hydra.runtime.cwd) or "")
    results.show_attempt()
