"""Keeping an option's name true of what runs. `proposal=uniform` names a class, and so does
`proposal._target_=mine.Mine`. Hydra lets the second win, while tables would show the first."""

from collections.abc import Sequence
from contextlib import suppress
from importlib import resources
from pathlib import Path
from typing import Any

import yaml
from omegaconf import DictConfig, OmegaConf

__all__ = ["config_folders", "key_of", "mislabelled", "with_targets_where_meant"]

_PARTS = ("model", "divergence", "threshold", "proposal", "surrogate")


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+")


def config_folders(hydra: Any) -> list[Path]:
    """Those that the user named with --config-dir."""
    return [
        Path(source.path)
        for source in hydra.runtime.config_sources
        if source.provider == "command-line"
    ]


def _target_of(group: str, option: str, hydra: Any) -> str | None:
    """The class in an option's own file. None if it leaves that to the user, as `custom` does."""
    for folder in (resources.files("sbi_rui.conf"), *config_folders(hydra)):
        with suppress(OSError, KeyError, TypeError, yaml.YAMLError):
            target = yaml.safe_load((folder / group / f"{option}.yaml").read_text("utf-8"))[
                "_target_"
            ]
            return None if target == "???" or "${" in target else target
    return None


def with_targets_where_meant(jobs: Sequence[Sequence[str]], hydra: Any) -> list[list[str]]:
    """In a sweep over `uniform,custom`, the `_target_` and its added arguments are for `custom`."""
    amended = [list(job) for job in jobs]
    for group in _PARTS:
        options = [
            next((override.partition("=")[2] for override in job if key_of(override) == group), "")
            for job in jobs
        ]
        has_class = {option: bool(_target_of(group, option, hydra)) for option in set(options)}
        if all(has_class.values()) or f"{group}._target_" not in map(key_of, jobs[0]):
            continue
        for job, option in zip(amended, options, strict=True):
            if has_class[option]:
                added = (f"+{group}.", f"++{group}.")
                job[:] = [
                    override
                    for override in job
                    if not (override.startswith(added) or key_of(override) == f"{group}._target_")
                ]
    return amended


def mislabelled(config: DictConfig, hydra: Any) -> list[str]:
    """A sentence for each option that the command names, and whose class was then replaced."""
    sentences = []
    for group in [group for group in _PARTS if group in map(key_of, hydra.overrides.task)]:
        option, runs = hydra.runtime.choices[group], OmegaConf.select(config, f"{group}._target_")
        if (named := _target_of(group, option, hydra)) not in (None, runs):
            sentences.append(
                f"{group}={option} names {named}, but {group}._target_ is set to {runs}, so the "
                f"result would bear the wrong name. Choose {group}=custom for a class of your own, "
                "and give its _target_ on the command line."
            )
    return sentences
