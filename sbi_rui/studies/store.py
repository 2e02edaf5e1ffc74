"""Finished replicates on disk: a folder with one small archive a block."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from sbi_rui.core.archive import FORMAT_VERSION, read_archive, understood, write_archive
from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError
from sbi_rui.storage.study_rules import StudyRules
from sbi_rui.studies.replicates import Record

__all__ = ["Store", "rules_in"]

_KIND = "coverage checkpoint"


def rules_in(folder: str | os.PathLike[str]) -> StudyRules:
    """Those under which the study in this folder was begun."""
    paths = Path(folder).glob("replicates_*.zip")
    versions = (read_archive(path, _KIND)[0]["version"] for path in paths)
    return StudyRules(min(versions, default=FORMAT_VERSION))


class Store:
    """`settings` are plain values. `signatures` has, for each n, numbers that change with the
    simulation, the model and the pilot, none of which can be compared as code."""

    def __init__(
        self,
        folder: str | os.PathLike[str],
        settings: Mapping[str, Any],
        signatures: Mapping[int, Array],
    ) -> None:
        self.folder, self.settings, self.signatures = Path(folder), dict(settings), signatures
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"The checkpoint must be a folder, and {folder} cannot be one: {error.strerror}."
            ) from error

    def write(self, records: list[Record]) -> None:
        n, first = records[0]["n"], records[0]["replicate"]
        manifest = {"settings": self.settings, "n": n, "records": records}
        path = self.folder / f"replicates_{n}_{first:07d}.zip"
        write_archive(path, _KIND, manifest, {"signature": self.signatures[n]})

    def read(self) -> list[Record]:
        records: list[Record] = []
        for path in sorted(self.folder.glob("replicates_*.zip")):
            manifest, arrays = read_archive(path, _KIND)
            with understood(path, _KIND):
                saved = StudyRules(manifest["version"]).settings(manifest["settings"])
                names = sorted({*saved, *self.settings})
                if differing := [k for k in names if saved.get(k) != self.settings.get(k)]:
                    self._refuse(f"other settings ({', '.join(differing)})")
                if manifest["n"] in self.signatures:
                    old, new = arrays["signature"], self.signatures[manifest["n"]]
                    if old.shape != new.shape or not np.allclose(
                        old, new, 1e-5, 1e-7 * abs(old).max()
                    ):
                        self._refuse("another simulation, model, pilot or projection")
                    records += manifest["records"]
        return records

    def _refuse(self, cause: str) -> None:
        raise InputError(
            f"The checkpoint {self.folder} was made from {cause}. Delete it, or name another one."
        )
