"""A sweep's folder as one table."""

import json
import os
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import OmegaConf

from sbi_rui.cli.outputs import FAILURE, OVERRIDES, SUMMARY, is_done, job_folders, latest
from sbi_rui.core.errors import InputError

__all__ = ["Job", "gather_sweep", "jobs_in"]


class Job(NamedTuple):
    name: str  # its folder, within the sweep's
    overrides: dict[str, Any]
    outcome: dict[str, Any]  # `status`, `error`, and the summary if there is one


def jobs_in(folder: str | os.PathLike[str]) -> list[Job]:
    root = Path(folder)
    if not (folders := job_folders(root)):
        raise InputError(
            f"{root} holds no Hydra jobs. Give the folder of a sweep, hydra.sweep.dir."
        )
    return [
        Job(str(job.relative_to(root)), _overrides(latest(job, OVERRIDES)), _outcome(job))
        for job in folders
    ]


def gather_sweep(folder: str | os.PathLike[str]) -> pd.DataFrame:
    """A row for each job under `folder`, with failed ones kept.

    The columns are `job` (its folder), `status` ("done", "failed" or "unfinished"), `error`, each
    override, and the fields of `summary.json` with dots for nesting, such as `audit.recall`. A
    field that differs from the override of the same name gets the prefix `summary.`.
    """
    jobs = jobs_in(folder)
    overrides = pd.DataFrame([job.overrides for job in jobs])
    outcomes = pd.json_normalize([job.outcome for job in jobs])
    outcomes.insert(0, "job", [job.name for job in jobs])
    for name in overrides.columns.intersection(outcomes.columns):
        results = outcomes.pop(name)
        if (results.notna() & (results != overrides[name])).any():
            outcomes[f"summary.{name}"] = results
    return pd.concat([outcomes.iloc[:, :3], overrides, outcomes.iloc[:, 3:]], axis=1)


def _overrides(record: Path) -> dict[str, Any]:
    lines: Any = OmegaConf.to_container(OmegaConf.load(record))
    overrides = OverridesParser.create().parse_overrides(lines)
    return {override.key_or_group: override.value() for override in overrides}


def _outcome(job: Path) -> dict[str, Any]:
    """Of the last attempt. An earlier one's summary may lie there too, and is not taken for its."""
    if is_done(job):
        name, status = SUMMARY, "done"
    elif (job / FAILURE).exists():
        name, status = FAILURE, "failed"
    else:
        error = "The job left no result: it was killed, or is running."
        return {"status": "unfinished", "error": error}
    try:
        return {"status": status, "error": None} | json.loads((job / name).read_text("utf-8"))
    except ValueError:
        return {"status": "failed", "error": f"{name} is damaged."}
