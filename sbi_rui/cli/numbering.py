"""Each job's own number, in a sweep that leaves some jobs out.

A launcher numbers the jobs that it is given one after another. So the sweeper sends each job's
number along with it, and the job puts that in the place of the launcher's.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import env_override
from omegaconf import OmegaConf, read_write

__all__ = ["is_numbered", "number_override", "renumbered"]

_VARIABLE = "SBI_RUI_JOB_NUMBER"


def number_override(number: int) -> str:
    return f"++hydra.job.env_set.{_VARIABLE}='{number}'"


def is_numbered() -> bool:
    """Whether this job comes from our sweeper."""
    return _VARIABLE in HydraConfig.get().job.env_set


@contextmanager
def renumbered() -> Iterator[None]:
    hydra: Any = HydraConfig.get()
    sent_number = hydra.job.env_set.get(_VARIABLE)
    if sent_number is not None and (number := int(sent_number)) != hydra.job.num:
        name, position = hydra.job.name, hydra.job.num
        ids = {f"{position}": f"{number}", f"{name}_{position}": f"{name}_{number}"}  # not Slurm's
        with read_write(hydra):
            hydra.job.num, hydra.job.id = number, ids.get(hydra.job.id, hydra.job.id)
        if hydra.output_subdir is not None:
            saved = Path(hydra.runtime.output_dir, hydra.output_subdir, "hydra.yaml")
            OmegaConf.save(OmegaConf.create({"hydra": hydra}), saved)
    with env_override(hydra.job.env_set):  # these may hold the number too
        yield
