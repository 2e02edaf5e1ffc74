"""What makes two jobs the same: their settings once resolved, and the content of their data."""

import hashlib
import json
from functools import lru_cache
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

__all__ = ["identity_of"]


def identity_of(config: DictConfig, cwd: str) -> str | None:
    """A digest, or None if a setting cannot be resolved or the data cannot be read."""
    try:
        settings: Any = OmegaConf.masked_copy(
            config, [str(key) for key in config if key != "hydra"]
        )
        text = json.dumps(OmegaConf.to_container(settings, resolve=True), default=str)
        if path := OmegaConf.select(config, "data.path"):
            if not (file := Path(cwd) / Path(path).expanduser()).is_file():
                return None
            state = file.stat()
            text += _content_of(file, state.st_ino, state.st_ctime_ns, state.st_size)
    except (OmegaConfBaseException, OSError):
        return None
    return hashlib.sha256(text.encode()).hexdigest()


@lru_cache(maxsize=64)
def _content_of(file: Path, *state: int) -> str:
    """The jobs of a sweep often share a large file, which is read once while its `state` lasts."""
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
