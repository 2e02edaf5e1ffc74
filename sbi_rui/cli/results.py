"""A folder's results, which are replaced all together or not at all.

A run or a sweep writes to a hidden attempt, Hydra's record of its settings included. When it has
ended well, those files take the place of the ones that the last did. A list of them is kept, so
that nothing else in the folder is ever removed.
"""

import json
import shutil
from collections.abc import Collection, Iterable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

from sbi_rui.cli.interrupts import uninterrupted
from sbi_rui.cli.outputs import PLAN, RUN, SUMMARY, SWEEP_CONFIG, attempt_in, listed_in
from sbi_rui.cli.unlisted import files_of_release_0_1
from sbi_rui.core.errors import InputError
from sbi_rui.core.files import replacing

__all__ = ["Results", "remove_empty", "write_list"]

_SETTINGS = (".hydra", PLAN, SWEEP_CONFIG)  # these say how results were made, and are none


@dataclass(frozen=True)
class Results:
    folder: Path
    kind: str = RUN

    @property
    def attempt(self) -> Path:
        return attempt_in(self.folder, self.kind)

    @property
    def _list(self) -> Path:
        return self.folder / self.kind / "files.json"

    def names(self) -> list[str]:
        """The files that are ours."""
        if self._list.exists():
            names = listed_in(self._list)
        else:
            names = files_of_release_0_1(self.folder, self.kind)
        return [name for name in names if (self.folder / name).is_file()]

    def outputs(self) -> list[str]:
        """Those that are results, and not settings."""
        return [name for name in self.names() if Path(name).parts[0] not in _SETTINGS]

    def clear_attempt(self, keep: Collection[str] = ()) -> None:
        self.attempt.mkdir(parents=True, exist_ok=True)
        for path in [path for path in self.attempt.iterdir() if path.name not in keep]:
            if path.is_dir():
                shutil.rmtree(path)
            else:
                path.unlink()

    def show_attempt(self) -> None:
        """With no results to protect, the folder gets a copy of what has been written so far."""
        if self.outputs():
            return
        names = {*_files_in(self.attempt)} - {SUMMARY}
        with uninterrupted():
            write_list(self._list, {*self.names(), *names})
            for name in names:
                with replacing(self.folder / name) as file:
                    file.write((self.attempt / name).read_bytes())

    def publish(self, keep: Collection[str] = ()) -> None:
        """Put the attempt in the place of all our files but those to `keep`.

        The summary leaves first and arrives last, so not even a kill leaves one among a mixture.
        """
        new = sorted(_files_in(self.attempt), key=lambda name: name == SUMMARY)
        for path in [self.folder / name for name in new if (self.folder / name).is_dir()]:
            raise InputError(f"Cannot write {path}: a folder has that name.")
        old = {*self.names()} - {*keep} | {name for name in new if (self.folder / name).exists()}
        aside = self.folder / self.kind / "replaced"
        with uninterrupted():
            write_list(self._list, self.names())
            write_list(new_list := self._list.with_name("new.json"), new)
            moves = [(self.folder / name, aside / name) for name in old]
            moves.sort(key=lambda move: move[0].name != SUMMARY)
            moves += [(self._list, aside / self._list.name), (new_list, self._list)]
            _move_all([*moves, *((self.attempt / name, self.folder / name) for name in new)])
            shutil.rmtree(self.attempt)
            shutil.rmtree(aside)

    def remove(self) -> None:
        for name in sorted(self.names(), key=lambda name: name != SUMMARY):
            (self.folder / name).unlink()
            remove_empty((self.folder / name).parent, self.folder)
        if (store := self.folder / self.kind).exists():
            shutil.rmtree(store)
            remove_empty(store.parent, self.folder)


def write_list(file: Path, names: Iterable[str]) -> None:
    with replacing(file) as stream:
        stream.write(json.dumps(sorted(names)).encode())


def remove_empty(folder: Path, top: Path) -> None:
    """The folder and its parents below `top`, as far as they are empty."""
    with suppress(OSError):
        while top in folder.parents:
            folder.rmdir()
            folder = folder.parent


def _files_in(folder: Path) -> list[str]:
    return [path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()]


def _move_all(moves: Iterable[tuple[Path, Path]]) -> None:
    """If one fails, those before it are taken back."""
    with ExitStack() as undo:
        for source, target in moves:
            target.parent.mkdir(parents=True, exist_ok=True)
            source.replace(target)
            undo.callback(target.replace, source)
        undo.pop_all()
