"""Settings that Hydra accepts, but that would not do what the user meant."""

import difflib
import re
from collections.abc import Iterable
from contextlib import suppress
from importlib import resources
from pathlib import Path
from typing import Any

import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from sbi_rui.cli.schema import Command, Data
from sbi_rui.cli.targets import config_folders, mislabelled
from sbi_rui.core.errors import InputError, unknown_name

__all__ = ["check"]

_ALIKE = 0.75  # from which an extra key is a misspelling, and not a label of the user's own
_CONFIG_ADVICE = (
    "Call your file study.yaml, begin it with 'defaults: [config, _self_]', and run with "
    "--config-dir FOLDER --config-name study."
)


def check(config: DictConfig) -> None:
    hydra = HydraConfig.get()
    _check_files(hydra, config_folders(hydra))
    if any(key not in config for key in Command.__annotations__):
        raise InputError(f"Your config lacks the settings that it does not give. {_CONFIG_ADVICE}")
    _check_keys(config)
    _check_launcher(hydra)
    for text in mislabelled(config, hydra):
        if hydra.mode == RunMode.MULTIRUN:
            raise InputError(text)
        print(f"Note: {text}")


def _check_files(hydra: Any, folders: list[Path]) -> None:
    """Hydra looks among the package's files first, and takes the first of a name that it finds."""
    chosen = [f"{group}/{option}" for group, option in hydra.runtime.choices.items()]
    built_in = resources.files("sbi_rui.conf")
    for name in (f"{name.removesuffix('.yaml')}.yaml" for name in (hydra.job.config_name, *chosen)):
        for users_file in (
            folder / name for folder in folders if built_in.joinpath(name).is_file()
        ):
            if users_file.is_file() and not users_file.samefile(str(built_in.joinpath(name))):
                remedy = "Rename it." if "/" in name else _CONFIG_ADVICE
                raise InputError(
                    f"{users_file} would be ignored: a built-in file has its name. {remedy}"
                )
    with suppress(OSError, ValueError, TypeError, yaml.YAMLError):  # it may be another program's
        nearby = yaml.safe_load(Path(hydra.runtime.cwd, "config.yaml").read_text("utf-8"))
        if not folders and any(key in nearby for key in Command.__annotations__):
            print(f"Note: config.yaml in this folder is not read. {_CONFIG_ADVICE}")


def _check_keys(config: DictConfig) -> None:
    used = set(re.findall(r"\$\{(\w+)", OmegaConf.to_yaml(config)))
    for key in _extra(config.data, Data.__annotations__):
        raise unknown_name("key of data", key, Data.__annotations__)
    for key in _extra(config, [*Command.__annotations__, *used]):
        for near in difflib.get_close_matches(key, Command.__annotations__, 1, _ALIKE):
            raise InputError(f"There is no setting {key!r}. Did you mean {near}=…, without a +?")
        print(f"Note: {key!r} is not a setting, so it only labels this run.")


def _extra(config: Any, known: Iterable[str]) -> list[str]:
    return [str(key) for key in config if key not in known] if OmegaConf.is_dict(config) else []


def _check_launcher(hydra: Any) -> None:
    launcher = hydra.runtime.choices.get("hydra/launcher", "basic")
    if hydra.mode == RunMode.MULTIRUN or launcher == "basic":
        return
    if launcher == "submitit_slurm":
        raise InputError("Without -m this would run here, and not under Slurm. Add -m.")
    print(f"Note: without -m, the launcher {launcher!r} is not used, and the run stays here.")
