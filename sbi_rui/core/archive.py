"""The file that saved sets and checkpoints share: a zip of one JSON manifest and plain arrays.

Nothing in it is pickled, so reading it runs no code.
"""

import json
import os
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError
from sbi_rui.core.files import replacing
from sbi_rui.core.version import __version__

__all__ = ["FORMAT_VERSION", "is_a", "read_archive", "understood", "write_archive"]

FORMAT_VERSION = 4
_MANIFEST = "manifest.json"
_MOST_BYTES = 2**36


def write_archive(
    path: str | os.PathLike[str],
    kind: str,
    manifest: Mapping[str, Any],
    arrays: Mapping[str, Array],
) -> None:
    header = {"format": f"sbi_rui {kind}", "version": FORMAT_VERSION, "written_by": __version__}
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_MANIFEST, json.dumps({**header, **manifest}, indent=1, default=_plain))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                np.lib.format.write_array(entry, np.asarray(array), allow_pickle=False)


def is_a(kind: str, path: str | os.PathLike[str]) -> bool:
    """Of a file that cannot be read it says no, and `read_archive` says why."""
    with suppress(InputError), understood(path, kind), zipfile.ZipFile(path) as archive:
        return bool(json.loads(archive.read(_MANIFEST))["format"] == f"sbi_rui {kind}")
    return False


def read_archive(
    path: str | os.PathLike[str], kind: str
) -> tuple[dict[str, Any], dict[str, Array]]:
    if not Path(path).is_file():
        raise InputError(f"There is no file {path}.")
    with understood(path, kind), zipfile.ZipFile(path) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > _MOST_BYTES:
            raise ValueError("it unpacks to more than any set could")
        manifest = json.loads(archive.read(_MANIFEST))
        if manifest["format"] != f"sbi_rui {kind}":
            raise InputError(f"{path} is not a {kind}: its format is {manifest['format']!r}.")
        if manifest["version"] > FORMAT_VERSION:
            raise InputError(
                f"{path} is too new: it has format version {manifest['version']}, and this release "
                f"reads up to {FORMAT_VERSION}. Upgrade sbi_rui."
            )
        arrays = {}
        for name in set(archive.namelist()) - {_MANIFEST}:
            with archive.open(name) as entry:
                array = np.lib.format.read_array(entry, allow_pickle=False)
                if entry.read(1):  # the checksum is compared only at the end
                    raise ValueError(f"{name} is longer than its header says")
            arrays[name.removesuffix(".npy")] = array
    return manifest, arrays


@contextmanager
def understood(path: str | os.PathLike[str], kind: str) -> Iterator[None]:
    """Turn whatever goes wrong in making sense of a file into one clear error."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # NumPy parses a header as Python, and so can raise almost anything
        raise InputError(
            f"{path} is cut off, damaged, or not a {kind} of sbi_rui ({type(error).__name__}: "
            f"{str(error).splitlines()[0] if str(error) else 'no detail'})."
        ) from error


def _plain(value: Any) -> Any:
    return value.tolist()
