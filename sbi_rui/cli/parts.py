"""From a config group's entry to the object that it names."""

import inspect
import pkgutil
import sys
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.errors import InstantiationException
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

from sbi_rui.cli.targets import key_of
from sbi_rui.core.errors import InputError

__all__ = ["entry_of", "imported", "make_part", "path_of"]


def entry_of(config: DictConfig, group: str) -> dict[str, Any]:
    """The group's `_target_`, and the arguments that it gets."""
    entry: Any = config[group]
    entry = OmegaConf.to_container(entry, resolve=True) if OmegaConf.is_dict(entry) else None
    if not isinstance(entry, dict) or entry.get("_target_", "???") == "???":
        raise InputError(f"Name your class with {group}._target_=your_module.YourClass.")
    return entry if entry["_target_"].startswith("sbi_rui.") else _for_users_class(group, entry)


def make_part(config: DictConfig, group: str, **defaults: Any) -> Any:
    """Call the group's `_target_`. `defaults` fill keys that the entry has but leaves null."""
    entry = entry_of(config, group)
    entry |= {key: value for key, value in defaults.items() if entry.get(key, value) is None}
    try:
        return instantiate(entry, _convert_="all")
    except InstantiationException as error:
        raise InputError(
            f"Cannot make the {group} {entry['_target_']}: {error.__cause__ or error}"
        ) from None


def path_of(setting: Any) -> Path | None:
    """From the folder in which the command began, which `hydra.job.chdir` leaves."""
    if setting is None:
        return None
    return Path(HydraConfig.get().runtime.cwd) / Path(str(setting)).expanduser()


def imported(name: str) -> Any:
    """What a dotted name stands for. The working folder is searched too."""
    if (folder := HydraConfig.get().runtime.cwd) not in sys.path:
        sys.path.append(folder)
    return pkgutil.resolve_name(name)


def _for_users_class(group: str, entry: dict[str, Any]) -> dict[str, Any]:
    """Drop keys that came with the group's default option."""
    try:
        accepted = inspect.signature(imported(entry["_target_"])).parameters
    except (ImportError, AttributeError, TypeError, ValueError) as error:
        raise InputError(f"Cannot import {group}._target_: {str(error).splitlines()[0]}") from None
    typed = set(map(key_of, HydraConfig.get().overrides.task))
    if f"{group}._target_" not in typed:
        return entry
    return {k: v for k, v in entry.items() if k in accepted or f"{group}.{k}" in typed}
