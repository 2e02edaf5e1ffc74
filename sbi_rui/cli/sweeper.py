"""Hydra's basic sweep, in which no job's failure costs another job its result.

Jobs get the overrides, numbers and folders that `BasicSweeper` gives them, with one exception:
see `with_targets_where_meant`.
"""

import json
import os
import shutil
from collections import Counter
from collections.abc import Sequence
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.utils import JobReturn, JobStatus, env_override, filter_overrides
from hydra.errors import HydraException
from omegaconf import OmegaConf, open_dict
from omegaconf.errors import OmegaConfBaseException

from sbi_rui.cli.errors import explain, note_failure
from sbi_rui.cli.identity import identity_of
from sbi_rui.cli.interrupts import interruptible, uninterrupted
from sbi_rui.cli.locks import SWEPT, claim
from sbi_rui.cli.numbering import number_override
from sbi_rui.cli.outputs import (
    FAILURE,
    HYDRA_CONFIG,
    IDENTITY,
    OVERRIDES,
    STOP,
    SUMMARY,
    attempt_in,
    is_done,
)
from sbi_rui.cli.results import Results
from sbi_rui.cli.sweep_folder import begin_sweep
from sbi_rui.cli.targets import with_targets_where_meant
from sbi_rui.core.arrays import whole
from sbi_rui.core.errors import InputError
from sbi_rui.core.files import replacing

__all__ = ["PatientSweeper"]

_KILLED = "Its process was killed, perhaps for using too much memory."
_MOST_LISTED = 10


@dataclass
class _Job:
    number: int
    overrides: Sequence[str]
    root: Path  # hydra.sweep.dir, which may depend on the job
    folder: Path
    is_kept: bool = False  # from an earlier sweep
    refusal: Exception | None = None  # if the overrides do not go together

    @property
    def has_started(self) -> bool:
        return (attempt_in(self.folder) / HYDRA_CONFIG).exists()

    @property
    def has_ended(self) -> bool:
        return is_done(self.folder) or (self.folder / FAILURE).exists()

    def prepare(self) -> None:
        """So that, however it ends, nothing of an earlier job in this folder is taken for its."""
        (results := Results(self.folder)).clear_attempt()
        for name in (FAILURE, STOP):
            (self.folder / name).unlink(missing_ok=True)
        overrides = OmegaConf.to_yaml(list(filter_overrides(self.overrides)))
        with replacing((self.folder if self.is_kept else results.attempt) / OVERRIDES) as file:
            file.write(overrides.encode())
        if self.is_kept:
            results.attempt.rmdir()
        else:
            results.show_attempt()
        if self.refusal is not None:
            note_failure(self.folder, self.refusal)

    def launch_overrides(self) -> list[str]:
        """With its number and its folder, which the launcher would work out otherwise: a launcher
        knows of no gaps in the numbers, and under Slurm a job's id is not its number."""
        place = {"dir": self.root, "subdir": os.path.relpath(self.folder, self.root)}
        quoted = {key: str(path).replace("'", r"\'") for key, path in place.items()}
        pinned = [f"hydra.sweep.{key}='{path}'" for key, path in quoted.items()]
        return [*self.overrides, *pinned, number_override(self.number)]


class PatientSweeper(BasicSweeper):
    """With `resume`, a job that has already ended well is not run again."""

    def __init__(
        self, max_batch_size: int | None, params: dict[str, str] | None, resume: bool
    ) -> None:
        SWEPT.clear()  # a sweep that is refused leaves its folder alone
        if max_batch_size is not None:
            whole(max_batch_size, "hydra.sweeper.max_batch_size", 0)
        super().__init__(max_batch_size, params)
        self._resume = resume

    def sweep(self, arguments: list[str]) -> Any:
        assert self.config is not None and self.hydra_context is not None
        if type(self.launcher).__name__ == "SlurmLauncher" and not shutil.which("sbatch"):
            raise InputError(
                "This machine has no Slurm: sbatch was not found. Run on the cluster's login node, "
                "or try the sweep here with +cluster=submitit_local."
            )
        parser = OverridesParser.create(config_loader=self.hydra_context.config_loader)
        parsed = parser.parse_overrides([*self._parse_config(), *arguments])
        (overrides_by_job,) = self.split_arguments(parsed, None)
        overrides_by_job = with_targets_where_meant(overrides_by_job, self.config.hydra)
        jobs = [
            self._planned(number, overrides) for number, overrides in enumerate(overrides_by_job)
        ]
        if all(job.refusal for job in jobs):
            raise jobs[0].refusal  # type: ignore[misc]
        self._begin(jobs)
        if self._resume:
            print(f"{sum(j.is_kept for j in jobs)} of the {len(jobs)} jobs are done, and are kept.")
        waiting = [job for job in jobs if not (job.is_kept or job.refusal)]
        size = self.max_batch_size or len(jobs)
        try:
            returns = [self._run(waiting[k : k + size]) for k in range(0, len(waiting), size)]
        except KeyboardInterrupt:
            with uninterrupted():
                for job in [job for job in waiting if not job.has_ended]:
                    (job.folder / STOP).touch()
            raise
        _raise_failures(jobs, [job_return for batch in returns for job_return in batch])
        return returns

    def _planned(self, number: int, overrides: Sequence[str]) -> _Job:
        assert self.config is not None and self.hydra_context is not None
        root = Path(self.config.hydra.sweep.dir)
        try:
            config = self.hydra_context.config_loader.load_sweep_config(self.config, [*overrides])
            with open_dict(config):
                config.hydra.job.id = config.hydra.job.num = number
            HydraConfig.instance().set_config(config)
            root, name = Path(config.hydra.sweep.dir), str(config.hydra.sweep.subdir)
            is_kept = self._resume and _has_same_result(config, root / name)
        except (HydraException, OmegaConfBaseException) as error:
            return _Job(number, overrides, root, root / str(number), refusal=error)
        finally:
            HydraConfig.instance().set_config(self.config)
        return _Job(number, overrides, root, root / name, is_kept)

    def _begin(self, jobs: list[_Job]) -> None:
        assert self.config is not None
        folders = Counter(job.folder.resolve() for job in jobs)
        for folder, count in [top for top in folders.most_common(1) if top[1] > 1]:
            raise InputError(
                f"{count} jobs would write to {folder}, and only the last would be kept. Let "
                "hydra.sweep.subdir tell all the jobs apart."
            )
        roots = list(dict.fromkeys(job.root.resolve() for job in jobs))
        for root in roots:
            claim(root)
        with uninterrupted():
            for job in jobs:
                job.prepare()
            for root in roots:
                names = [f.relative_to(root).as_posix() for f in folders if f.is_relative_to(root)]
                begin_sweep(root, names, self.config)
            SWEPT.update(dict.fromkeys(roots, True))

    def _launch(self, jobs: list[_Job]) -> list[JobReturn]:
        assert self.launcher is not None
        overrides = [job.launch_overrides() for job in jobs]
        with interruptible():  # so that a worker that Ctrl-C ended is not started again
            return list(self.launcher.launch(overrides, initial_job_idx=jobs[0].number))

    def _run(self, jobs: list[_Job]) -> list[JobReturn]:
        """joblib ends all its workers when one dies. Those that were running get a turn alone."""
        returns: list[JobReturn] = []
        while jobs:
            try:
                returns += self._launch(jobs)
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


def _has_same_result(config: Any, folder: Path) -> bool:
    """Whether the folder has the result of the same job."""
    if not ((folder / SUMMARY).exists() and (folder / IDENTITY).exists()):
        return False
    with env_override({name: str(value) for name, value in config.hydra.job.env_set.items()}):
        return (folder / IDENTITY).read_text() == identity_of(config, config.hydra.runtime.cwd)


def _raise_failures(jobs: list[_Job], returns: list[JobReturn]) -> None:
    """A fault keeps its traceback. Bad input gets a line for each job."""
    errors = []
    for job_return in (
        job_return for job_return in returns if job_return.status != JobStatus.COMPLETED
    ):
        try:
            _ = job_return.return_value
        except Exception as error:
            if explain(error) is None:
                raise
            errors.append(error)
    if len(failed := [job for job in jobs if (job.folder / FAILURE).exists()]) < len(errors):
        raise errors[-1]  # as when the disk is too full for a job to note its failure
    if failed:
        lines = [
            f"  {job.folder}: {json.loads((job.folder / FAILURE).read_text())['error']}"
            for job in failed[:_MOST_LISTED]
        ]
        raise InputError(
            f"{len(failed)} of the {len(jobs)} jobs failed. Add hydra.sweeper.resume=true to run "
            "only those again, in the same hydra.sweep.dir.\n" + "\n".join(lines)
        )
