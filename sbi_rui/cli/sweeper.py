"""Hydra's basic sweep, in which no job's failure costs another job its result."""

import json
import shutil
from collections.abc import Sequence
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.utils import JobReturn, JobStatus, filter_overrides
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import OmegaConfBaseException

from sbi_rui.cli.errors import explain, note_failure
from sbi_rui.cli.outputs import FAILURE, OVERRIDES, PLAN, SUMMARY
from sbi_rui.core.errors import InputError
from sbi_rui.core.files import replacing

__all__ = ["PatientSweeper"]

_KILLED = "Its process was killed, perhaps for using too much memory."
_MOST_LISTED = 10


@dataclass
class _Job:
    overrides: Sequence[str]
    folder: Path
    config: DictConfig | None  # None if the overrides do not go together

    @property
    def has_started(self) -> bool:
        return (self.folder / ".hydra" / "hydra.yaml").exists()

    @property
    def has_ended(self) -> bool:
        return (self.folder / SUMMARY).exists() or (self.folder / FAILURE).exists()

    @property
    def is_done(self) -> bool:
        """Whether its folder has a result from the same settings, newer than the data's file."""
        summary, settings = self.folder / SUMMARY, self.folder / ".hydra" / "config.yaml"
        if self.config is None or not (summary.exists() and settings.exists()):
            return False
        data = Path(OmegaConf.select(self.config, "data.path") or summary).expanduser()
        wanted = OmegaConf.masked_copy(self.config, [str(k) for k in self.config if k != "hydra"])
        is_newer = data.exists() and data.stat().st_mtime <= summary.stat().st_mtime
        return is_newer and settings.read_text("utf-8") == OmegaConf.to_yaml(wanted)

    def reset(self) -> None:
        """So that, however it ends, nothing of an earlier job in this folder is taken for its."""
        (record := self.folder / ".hydra").mkdir(parents=True, exist_ok=True)
        for path in (self.folder / SUMMARY, self.folder / FAILURE, record / "hydra.yaml"):
            path.unlink(missing_ok=True)
        own = OmegaConf.create(list(filter_overrides(self.overrides)))
        OmegaConf.save(own, self.folder / OVERRIDES)


class PatientSweeper(BasicSweeper):
    """With `resume`, a job that has already ended well is not run again."""

    def __init__(
        self, max_batch_size: int | None, params: dict[str, str] | None, resume: bool
    ) -> None:
        super().__init__(max_batch_size, params)
        self._resume, self._errors = resume, list[Exception]()

    def sweep(self, arguments: list[str]) -> Any:
        assert self.config is not None and self.hydra_context is not None
        root, launcher = Path(self.config.hydra.sweep.dir), self.config.hydra.launcher["_target_"]
        if launcher.endswith("SlurmLauncher") and not shutil.which("sbatch"):
            raise InputError(
                "This machine has no Slurm: sbatch was not found. Run on the cluster's login node, "
                "or try the sweep here with +cluster=submitit_local."
            )
        parser = OverridesParser.create(config_loader=self.hydra_context.config_loader)
        given = parser.parse_overrides([*self._parse_config(), *arguments])
        (every,) = self.split_arguments(given, None)
        jobs = [self._planned(number, overrides, root) for number, overrides in enumerate(every)]
        refusals = iter(self._errors)
        if all(job.config is None for job in jobs):
            raise next(refusals)
        self._write_plan(root, jobs)
        waiting = [job for job in jobs if not (self._resume and job.is_done)]
        if self._resume:
            print(f"{len(jobs) - len(waiting)} of the {len(jobs)} jobs are done, and are kept.")
        for job in waiting:
            job.reset()
            if job.config is None:
                note_failure(job.folder, next(refusals))
        waiting = [job for job in waiting if job.config is not None]
        size = self.max_batch_size or len(jobs)
        returns = [self._run(waiting[k : k + size]) for k in range(0, len(waiting), size)]
        _raise_failures(jobs, [result for batch in returns for result in batch])
        return returns

    def _planned(self, number: int, overrides: Sequence[str], root: Path) -> _Job:
        assert self.config is not None and self.hydra_context is not None
        try:
            config = self.hydra_context.config_loader.load_sweep_config(self.config, [*overrides])
        except (HydraException, OmegaConfBaseException) as error:
            self._errors.append(error)
            return _Job(overrides, root / str(number), None)
        with open_dict(config):
            config.hydra.job.id = config.hydra.job.num = number
        HydraConfig.instance().set_config(config)
        name = str(config.hydra.sweep.subdir)
        HydraConfig.instance().set_config(self.config)
        quoted = name.replace("'", r"\'")  # a launcher numbers only the jobs that it is given
        return _Job([*overrides, f"hydra.sweep.subdir='{quoted}'"], root / name, config)

    def _write_plan(self, root: Path, jobs: list[_Job]) -> None:
        found = {record.parents[1] for record in root.rglob(OVERRIDES)}
        if stale := found - {job.folder for job in jobs}:
            print(
                f"Note: {root} also holds {len(stale)} job(s) of an earlier sweep. They stay "
                "there, but are left out of this sweep's table."
            )
        with replacing(root / PLAN) as file:
            file.write(
                json.dumps([job.folder.relative_to(root).as_posix() for job in jobs]).encode()
            )
        OmegaConf.save(self.config, root / "multirun.yaml")

    def _run(self, jobs: list[_Job]) -> list[JobReturn]:
        """joblib ends all its workers when one dies. Those that were running get a turn alone."""
        assert self.launcher is not None
        returns: list[JobReturn] = []
        while jobs:
            try:
                returns += self.launcher.launch([job.overrides for job in jobs], initial_job_idx=0)
                break
            except BrokenProcessPool:
                left = [job for job in jobs if not job.has_ended]
            if len(jobs) == 1 and left:
                note_failure(jobs[0].folder, InputError(_KILLED))
                break
            suspects = [job for job in left if job.has_started] or left[:1]
            for job in suspects:
                returns += self._run([job])
            jobs = [job for job in left if job not in suspects]
        return returns


def _raise_failures(jobs: list[_Job], returns: list[JobReturn]) -> None:
    """A fault keeps its traceback. Bad input gets a line for each job."""
    for result in (result for result in returns if result.status != JobStatus.COMPLETED):
        try:
            _ = result.return_value
        except Exception as error:
            if explain(error) is None:
                raise
    if failed := [job for job in jobs if (job.folder / FAILURE).exists()]:
        lines = [
            f"  {job.folder}: {json.loads((job.folder / FAILURE).read_text())['error']}"
            for job in failed[:_MOST_LISTED]
        ]
        raise InputError(
            f"{len(failed)} of the {len(jobs)} jobs failed. Add hydra.sweeper.resume=true to run "
            "only those again, in the same hydra.sweep.dir.\n" + "\n".join(lines)
        )
