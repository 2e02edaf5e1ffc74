"""The files that mark which jobs a folder holds, and how each ended."""

import json
from pathlib import Path

from sbi_rui.core.errors import InputError

__all__ = ["FAILURE", "IDENTITY", "LOCK", "OVERRIDES", "PLAN", "SUMMARY", "job_folders"]

SUMMARY = "summary.json"  # written last, so that it marks a finished job
FAILURE = "failure.json"
OVERRIDES = ".hydra/overrides.yaml"
IDENTITY = ".hydra/identity.sha256"  # of the settings and the data that the summary came from
PLAN = "jobs.json"  # the folders of the last sweep that wrote here
LOCK = ".lock"


def job_folders(root: Path) -> list[Path]:
    """Those of all the sweeps under `root`, less any that a later sweep left behind."""
    found = {record.parents[1] for record in root.rglob(OVERRIDES)}
    for plan in root.rglob(PLAN):
        try:
            planned = {plan.parent / name for name in json.loads(plan.read_text("utf-8"))}
        except (ValueError, TypeError):
            raise InputError(f"{plan} is damaged. Delete it to gather every job there.") from None
        found = {job for job in found if job in planned or plan.parent not in job.parents}
    return sorted(found, key=lambda job: (len(str(job)), job))
