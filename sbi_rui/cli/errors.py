"""Turning an error that bad input caused into a line or two."""

import errno
import json
import re
from contextlib import suppress
from pathlib import Path

from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from sbi_rui.cli.outputs import FAILURE
from sbi_rui.cli.schema import Command, Data
from sbi_rui.core.errors import InputError, unknown_name
from sbi_rui.core.files import replacing

__all__ = ["explain", "note_failure"]

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_EXTRAS = {"joblib": "joblib", "submitit_slurm": "slurm", "submitit_local": "slurm"}


def note_failure(folder: Path, error: Exception) -> None:
    text = explain(error) or f"{type(error).__name__}: {error}"
    with suppress(InputError), replacing(folder / FAILURE) as file:  # the disk may be full
        file.write(json.dumps({"error": text}).encode())


def explain(error: BaseException) -> str | None:
    """None if it is a fault of the package."""
    chain = [error]
    while (cause := chain[-1].__cause__) is not None:
        chain.append(cause)
    for link in chain:
        if isinstance(link, InputError):
            return str(link)
        if isinstance(link, OSError) and link.errno in _NO_ROOM:
            return (
                f"Cannot write {link.filename or 'the output'}: {link.strerror}. Free some space, "
                "or choose another folder with hydra.run.dir or hydra.sweep.dir."
            )
        if isinstance(link, YAMLError):
            return f"A config file is not valid YAML: {' '.join(str(link).split())}."
    if isinstance(error, MissingConfigException) and error.options and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.rpartition("/")
        if group == "hydra/launcher" and name in _EXTRAS:
            return (
                f"The launcher {name!r} is not installed. In a clone of sbi_rui, run: "
                f'pip install ".[{_EXTRAS[name]}]"'
            )
        return str(unknown_name(group, name, error.options))
    if isinstance(error, OverrideParseException):
        return (
            f"Cannot parse {error.override!r}. Write key=value, and quote a value with spaces, "
            "commas, brackets or accents twice: 'data.path=\"my file (1).csv\"'."
        )
    if isinstance(error, OSError) and error.filename:
        return f"Cannot use {error.filename}: {error.strerror}."
    if not isinstance(error, HydraException | OmegaConfBaseException):
        return None
    text = str(error)
    if key := re.match(r"Could not override '(.*?)'\.", text):
        return f"There is no setting {key[1]!r} for the chosen options. See --help for all keys."
    if text.startswith("Ambiguous value"):
        return f"{text.splitlines()[0]}. To sweep, add -m; for a list, write 'key=[a,b]'."
    if key := re.search(r"Key '(.*?)' not in '(Command|Data)'", text):
        known = (Command if key[2] == "Command" else Data).__annotations__
        return str(unknown_name("setting", key[1], known))
    lines = (" ".join(str(link).split(":\n", 1)).splitlines()[0] for link in chain[:2] if str(link))
    return ": ".join(dict.fromkeys(lines))
