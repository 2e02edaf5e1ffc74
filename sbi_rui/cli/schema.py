"""The structured configs that check the command's keys and their types."""

from dataclasses import dataclass, field
from typing import Any

from hydra.core.config_store import ConfigStore
from omegaconf import MISSING

__all__ = ["register"]


@dataclass
class Data:
    """The arguments of `read_table`. Without a path, `rows` and `seed` make the example."""

    path: str | None = None
    columns: Any = None
    counts: Any = None
    response: Any = None
    groups: Any = None
    row: Any = None
    missing: str = "error"
    drop_zeros: bool = False
    sheet: Any = None
    header: Any = None
    delimiter: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    encoding: str | None = None
    rows: int = 1000
    seed: int = 0


@dataclass
class Command:
    """Each of the five parts has a `_target_`, whose constructor checks the other keys' values."""

    data: Data = field(default_factory=Data)
    model: Any = MISSING
    divergence: Any = MISSING
    threshold: Any = MISSING
    proposal: Any = MISSING
    surrogate: Any = MISSING
    method: str = "split"
    build: bool = True
    quantities: Any = None
    alpha: float = 0.05
    seed: int = 0
    test_fraction: float = 0.5
    crossfit: bool = False
    splits: int = 1
    epsilon: float | None = None
    budget: int | None = None
    rounds: int | None = None
    target: str = "score"
    features: str = "auto"
    audit_budget: int | None = None
    total_budget: int | None = None
    effort: float = 1.0
    n_jobs: int = 1
    progress: bool = True
    checkpoint: str | None = None


def register() -> None:
    ConfigStore.instance().store(name="command_schema", node=Command)
