"""The files that mark which jobs a folder holds, and how each ended."""

import json
from pathlib import Path

from sbi_rui.core.errors import InputError

__all__ = [
    "FAILURE",
    "HYDRA_CONFIG",
    "IDENTITY",
    "LOCK",
    "OVERRIDES",
    "PLAN",
    "RUN",
    "STOP",
    "SUMMARY",
    "SWEEP",
    "SWEEP_CONFIG",
    "attempt_in",
    "is_done",
    "job_folders",
    "latest",
    "listed_in",
]

SUMMARY = "summary.json"  # it arrives last, so that it marks a finished job
FAILURE = "failure.json"
OVERRIDES = ".hydra/overrides.yaml"
HYDRA_CONFIG = ".hydra/hydra.yaml"
IDENTITY = ".hydra/identity.sha256"  # of the settings and the data that the summary came from
PLAN = "jobs.json"  # the folders of a sweep's jobs
SWEEP_CONFIG = "multirun.yaml"
LOCK = ".lock"

_HIDDEN = ".sbi-rui"
RUN, SWEEP = f"{_HIDDEN}/run", f"{_HIDDEN}/sweep"  # apart, since a folder may serve as both
STOP = f"{RUN}/stop"  # tells a job that its sweep was interrupted


def attempt_in(folder: Path, kind: str = RUN) -> Path:
    """Where a `RUN` or a `SWEEP` writes until it has ended well."""
    return folder / kind / "attempt"


def latest(folder: Path, name: str, kind: str = RUN) -> Path:
    """A file of the last attempt, whether or not that ended well."""
    pending = attempt_in(folder, kind) / name
    return pending if pending.exists() else folder / name


def is_done(job: Path) -> bool:
    """Whether the summary is that of the last attempt."""
    return (job / SUMMARY).exists() and not (attempt_in(job).exists() or (job / FAILURE).exists())


def listed_in(file: Path) -> list[str]:
    """The relative paths in a JSON list. A missing file lists none."""
    try:
        return [Path(name).as_posix() for name in json.loads(file.read_text("utf-8"))]
    except FileNotFoundError:
        return []
    except (ValueError, TypeError):
        raise InputError(f"{file} is damaged. Delete it, and try again.") from None


def job_folders(root: Path) -> list[Path]:
    """Those of all the sweeps under `root`, less any that a later sweep left behind."""
    jobs = _folders_with(OVERRIDES, root)
    for sweep in _folders_with(PLAN, root):
        planned = {sweep / name for name in listed_in(latest(sweep, PLAN, SWEEP))}
        jobs = {job for job in jobs if job in planned or sweep not in job.parents}
    return sorted(jobs, key=lambda job: (len(str(job)), job))


def _folders_with(name: str, root: Path) -> set[Path]:
    """A file of an attempt counts for the folder that the attempt is meant for."""
    folders = set()
    for file in root.rglob(name):
        parts = file.relative_to(root).parts
        depth = parts.index(_HIDDEN) if _HIDDEN in parts else -len(Path(name).parts)
        folders.add(root.joinpath(*parts[:depth]))
    return folders
