"""Saving a set to one file, and opening it again."""

import os
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from sbi_rui.builder.labels import Labels
from sbi_rui.builder.rounds import Build
from sbi_rui.builder.settings import Settings
from sbi_rui.core.archive import read_archive, understood, write_archive
from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError, warn
from sbi_rui.proposals import PROPOSALS, Boundary, Round
from sbi_rui.protocol import InvertibleTest
from sbi_rui.splitting.sparing import sparing
from sbi_rui.storage.migrations import (
    pilots_in_labels,
    rebuilt,
    rules_in,
    rules_of,
    unsummarised,
    with_saved_guard,
)
from sbi_rui.storage.specs import Supplied, decode_space, decode_test, encode_test, part_from
from sbi_rui.storage.state import CHECKS, agrees, pack, unpack
from sbi_rui.surrogates import SURROGATES, Surrogate, as_surrogate

__all__ = ["read_set", "write_set"]

_KIND = "saved set"


def write_set(build: Build, witnesses: Array, path: str | os.PathLike[str]) -> None:
    manifest, arrays = pack(build)
    if len(witnesses):
        arrays["witnesses"] = witnesses
    write_archive(
        path,
        _KIND,
        manifest | {"test": encode_test(build.test, arrays), "rules": rules_in(build.test)},
        arrays,
    )


def read_set(path: str | os.PathLike[str], supplied: Supplied, surrogate: Any) -> Build:
    manifest, arrays = read_archive(path, _KIND)
    with understood(path, _KIND):
        test = decode_test(manifest["test"], arrays, supplied)
        spot_checks = CHECKS if manifest["settings"].get("total_budget") is None else 0
        if supplied.test is not None:
            names = manifest["test"].get("guard", {}).get("fitted") or manifest["test"].get(
                "fitted", []
            )
            test = with_saved_guard(test, [arrays[name] for name in names])
        if supplied.test is not None and spot_checks:
            test = _as_saved(test, manifest, arrays)
        elif supplied.test is not None:
            test = test.within(decode_space(manifest["test"]["space"]))
        test = test if manifest["test"].get("summarised") else unsummarised(test)
        test = test if spot_checks else sparing(test)
        saved = manifest["settings"]
        proposal = saved["proposal"]
        parts = {
            "plan": tuple(saved["plan"]),
            "proposal": _Absent(proposal["custom"])
            if "custom" in proposal
            else part_from(proposal, PROPOSALS),
            "surrogate": _surrogate(saved["surrogate"], surrogate),
        }
        start = Build(test, Settings(**saved | parts), Labels.none(len(test.space.names)))
        if not agrees(test, arrays, spot_checks):
            raise InputError(
                f"The test does not give the scores that are saved in {path}. "
                "Pass the same model, score or test with which the set was built."
            )
        return replace(unpack(start, manifest, arrays), witnesses=arrays.get("witnesses"))


def _as_saved(
    test: InvertibleTest, manifest: dict[str, Any], arrays: dict[str, Array]
) -> InvertibleTest:
    """A test that the caller made anew, with the file's window, and its rules if those differ."""
    if not agrees(test, arrays) and arrays["labels/theta"].shape[1] == len(test.space.names):
        with suppress(InputError):  # then it is another test, and is refused
            test = rebuilt(test, pilots_in_labels(test, arrays["labels/theta"]), rules_of(manifest))
    window = decode_space(manifest["test"]["space"])
    return test.within(window) if window.names == test.space.names else test


def _surrogate(spec: dict[str, Any], supplied: Any) -> Surrogate:
    if "custom" not in spec:
        return part_from(spec, SURROGATES)
    if supplied is None:
        warn(
            f"The surrogate {spec['custom']} cannot be restored, so 'boosting' was refitted to the "
            "saved labels, and contains may differ. Pass it again: load(path, surrogate=...)."
        )
    return as_surrogate("boosting" if supplied is None else supplied)


@dataclass(repr=False)
class _Absent:
    """Stands for a user's proposal, which matters only if the set is refined."""

    description: str

    def __repr__(self) -> str:
        return self.description

    def propose(self, round: Round) -> Any:
        text = f"The proposal {self} was not saved, so 'boundary' refines the set."
        warn(text)
        return Boundary().propose(round)
