"""The file that keeps a build between its rounds."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from sbi_rui.builder.rounds import Build
from sbi_rui.builder.settings import SPOT_CHECKS
from sbi_rui.core.archive import FORMAT_VERSION, read_archive, understood, write_archive
from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError, warn
from sbi_rui.protocol import InvertibleTest
from sbi_rui.spaces import Space
from sbi_rui.splitting.sparing import sparing
from sbi_rui.storage.migrations import (
    FIRST_RULES,
    FLOORED_SINCE,
    NO_FLOOR,
    digests_of,
    folds_of,
    guard_in,
    is_floored,
    pilots_in_labels,
    rebuilt,
    rules_of,
    unsummarised,
    window_in_text,
    with_saved_guard,
)
from sbi_rui.storage.specs import decode_space, encode_space
from sbi_rui.storage.state import CHECKS, agrees, describe_settings, pack, unpack

__all__ = ["Checkpoint"]

_KIND = "checkpoint"


class Checkpoint:
    """It keeps the window and the pilots too. A build then resumes even where those come out
    otherwise, as they may on another machine or in a later release."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path, self._rules = Path(path), FORMAT_VERSION  # the format in which it was begun

    def write(self, build: Build) -> None:
        manifest, arrays = pack(build)
        test = build.test
        manifest |= {
            "window": encode_space(test.space),
            "data": test.description.digest(),
            "rules": self._rules,
        }
        arrays["pilots"] = np.array([fold.pilot for fold in folds_of(test)])
        if (guard := guard_in(test)) is not None:
            arrays |= {f"guard/{k}": array for k, array in enumerate(guard.fitted.arrays())}
        write_archive(self.path, _KIND, manifest, arrays)

    def resume(self, start: Build) -> Build:
        if not self.path.exists():
            return start
        manifest, arrays = read_archive(self.path, _KIND)
        with understood(self.path, _KIND):
            saved, wanted = manifest["settings"], describe_settings(start.settings)
            differing = [
                name
                for name in wanted
                if saved.get(name) != wanted[name]
                and name != "effort"
                and (name != "audit_budget" or start.is_capped)
            ]
            if differing:
                names = ", ".join(differing).replace("plan", "budget or rounds")
                self._refuse(f"other settings ({names})")
            self._rules = rules_of(manifest)
            fitted = [arrays[name] for name in sorted(arrays) if name.startswith("guard/")]
            # A split test numbers the groups in its own order, so its digest is another.
            given = start.test if fitted else with_saved_guard(start.test, [])
            test = None
            if manifest["data"] in digests_of(given):
                given = with_saved_guard(given, fitted)
                test = self._as_built(replace(start, test=given), manifest, arrays)
            checks = SPOT_CHECKS if start.is_capped else CHECKS
            if test is None or not agrees(test, arrays, checks):
                self._refuse("other data, or another test")
            if self._rules == 1 and folds_of(test):
                warn(FIRST_RULES.format(f"The checkpoint {self.path}"))
            elif is_floored(start.test) and not is_floored(test):
                warn(NO_FLOOR.format(f"The checkpoint {self.path}"))
            return unpack(replace(start, test=test), manifest, arrays)

    def _as_built(
        self, start: Build, manifest: Mapping[str, Any], arrays: Mapping[str, Array]
    ) -> InvertibleTest | None:
        """The caller's test with the file's pilots, rules and window; None if its model differs."""
        test, theta = start.test, arrays["labels/theta"]
        if theta.shape[1] != len(test.space.names):
            return None
        if manifest["version"] == 1:
            hints = theta[: manifest["settings"]["plan"][0] // 5]
            pilots = pilots_in_labels(test, hints)
        else:
            pilots = dict(zip(map(id, folds_of(test)), arrays["pilots"], strict=False))
        differs = self._rules == 1 or (self._rules < FLOORED_SINCE and is_floored(test))
        if differs or start.is_capped or not agrees(test, arrays):
            try:
                test = rebuilt(test, pilots, self._rules)
            except InputError:  # a saved pilot lies outside this model
                return None
        test = unsummarised(test) if self._rules == 1 else test
        test = sparing(test) if start.is_capped else test
        if manifest["version"] == 1:
            window = window_in_text(manifest["space"], test.space, theta)
        else:
            window = _of_same_model(decode_space(manifest["window"]), test.space)
        return None if window is None else test.within(window)

    def _refuse(self, cause: str) -> NoReturn:
        raise InputError(
            f"The checkpoint {self.path} was made from {cause}. Delete it, or name another file."
        )


def _of_same_model(window: Space, space: Space) -> Space | None:
    saved, given = (
        np.array([[c.floor, c.ceiling] for c in each.cells]) for each in (window, space)
    )
    same = window.names == space.names and saved.shape == given.shape
    return window if same and np.allclose(saved, given, rtol=1e-9, atol=0) else None
