"""Reference sets, kept in a folder that parallel jobs may share."""

import dataclasses
import os
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from sbi_rui.bench.catalogue import Folder, Problem
from sbi_rui.bench.reference import Reference, reference_for
from sbi_rui.core.errors import InputError
from sbi_rui.core.files import locked, replacing
from sbi_rui.core.identity import key_of
from sbi_rui.core.seeds import generator
from sbi_rui.protocol import InvertibleTest
from sbi_rui.search.exact import Exact

__all__ = ["held", "kept_reference"]

_PROBES = 200  # θ whose scores stand for a test


def kept_reference(
    problem: Problem, test: InvertibleTest, folder: Folder, members: int = 4000
) -> Reference:
    """One job draws a missing reference while others wait. With no locks, each draws the same."""
    if folder is None:
        return reference_for(problem, test, members)
    with held(folder, f"{_key(test)}-{members}.npz") as path:
        if (reference := _read(path, test)) is None:
            reference = reference_for(problem, test, members)
            numbers, scores = dataclasses.astuple(reference)[1:], _scores_in(reference, test)
            with replacing(path) as file:
                np.savez(file, members=reference.members, numbers=numbers, scores=scores)
    return reference


@contextmanager
def held(folder: str | os.PathLike[str], name: str) -> Iterator[Path]:
    """A reference's file, which no other job touches meanwhile."""
    path = Path(folder) / name
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()  # so that a refusal costs no drawing
    except OSError as error:
        raise InputError(f"Cannot keep references in {folder}: {error.strerror}.") from None
    with locked(path.with_suffix(".lock"), wait=True):
        yield path


def _key(test: InvertibleTest) -> str:
    """It changes with the space, the data, and the scores all over the space."""
    probes = test.space.sample(_PROBES, generator(0, "probes"))
    scores = " ".join(f"{score:.4g}" for score in Exact(test)(probes).round(4) + 0.0)
    text = f"{test.space!r} {test.description.digest()} {scores}"
    return key_of(text)


def _scores_in(reference: Reference, test: InvertibleTest) -> np.ndarray:
    return Exact(test)(reference.members[:_PROBES])


def _read(path: Path, test: InvertibleTest) -> Reference | None:
    """None if it is missing or damaged, or if the scores within the set have changed."""
    with (
        suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile),
        np.load(path) as kept,
    ):
        reference = Reference(kept["members"], *kept["numbers"].tolist())
        if np.allclose(_scores_in(reference, test), kept["scores"], rtol=1e-4, atol=1e-4):
            return reference
    return None
