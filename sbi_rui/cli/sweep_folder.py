"""A sweep's own folder: its plan, its overview, and what earlier sweeps left there."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from sbi_rui.cli.console import say, say_written
from sbi_rui.cli.outputs import (
    FAILURE,
    HYDRA_CONFIG,
    PLAN,
    SUMMARY,
    SWEEP,
    SWEEP_CONFIG,
    is_done,
    job_folders,
    latest,
    listed_in,
)
from sbi_rui.cli.results import Results, remove_empty, write_list
from sbi_rui.core.errors import InputError

__all__ = ["Overview", "begin_sweep", "holds_a_sweep", "remove_left_over", "write_overview"]

Overview = Callable[[Path, Path], None]  # it reads a sweep's folder, and writes to another

_LEFT_OVER = f"{SWEEP}/left_over.json"  # earlier jobs, which stay until a sweep ends well


def holds_a_sweep(folder: Path) -> bool:
    """Whether jobs of a sweep have left results below it."""
    return any((folder / name / SUMMARY).exists() for name in _jobs_so_far(folder) - {"."})


def begin_sweep(root: Path, jobs: Sequence[str], config: DictConfig) -> None:
    """`jobs` are folders, relative to `root`."""
    write_list(root / _LEFT_OVER, _jobs_so_far(root) - {*jobs})
    (results := Results(root, SWEEP)).clear_attempt()
    write_list(results.attempt / PLAN, jobs)
    OmegaConf.save(config, results.attempt / SWEEP_CONFIG)
    results.show_attempt()


def write_overview(root: Path, overview: Overview | None) -> None:
    """A sweep in which no job ended well leaves the folder's overview as it was."""
    if not any(map(is_done, job_folders(root))):
        return
    (results := Results(root, SWEEP)).clear_attempt(keep=[PLAN, SWEEP_CONFIG])
    if overview is not None:
        overview(root, results.attempt)
    results.publish(keep=[PLAN, SWEEP_CONFIG])  # Hydra's basic sweeper brings neither
    say_written(results.outputs(), root)


def remove_left_over(root: Path) -> None:
    """Once all the jobs have ended well, remove the earlier results that none of them replaced."""
    jobs = listed_in(latest(root, PLAN, SWEEP))
    left_over = {*listed_in(root / _LEFT_OVER)}
    has_ended_well = all(is_done(root / name) for name in jobs)
    if count := sum((root / name / SUMMARY).exists() for name in left_over):
        fate = "Removed" if has_ended_well else "Kept, outside this sweep's table,"
        say(f"{fate} {count} job(s) of an earlier sweep in {root}")
    if has_ended_well:
        for name in (left_over | {"."}) - {*jobs}:  # "." for a single run's
            _remove_job(root / name, root)
        (root / _LEFT_OVER).unlink()


def _jobs_so_far(root: Path) -> set[str]:
    names = set()
    for file in (root / PLAN, latest(root, PLAN, SWEEP), root / _LEFT_OVER):
        with suppress(InputError):  # a damaged list, or a user's file of that name
            names |= {*listed_in(file)}
    return names


def _remove_job(folder: Path, root: Path) -> None:
    """A folder stays if it holds anything else, such as a checkpoint or a user's file."""
    for config in {folder / HYDRA_CONFIG, latest(folder, HYDRA_CONFIG)}:
        with suppress(OSError, OmegaConfBaseException, YAMLError):
            (folder / f"{OmegaConf.load(config).hydra.job.name}.log").unlink()
    Results(folder).remove()
    (folder / FAILURE).unlink(missing_ok=True)
    remove_empty(folder, root)
