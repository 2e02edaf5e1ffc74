"""A range that is known to hold all the data, which makes unbounded terms bounded."""

from typing import Any

import torch
from torch import Tensor

from sbi_rui.core.errors import InputError
from sbi_rui.spaces.shapes import as_window

__all__ = ["as_support", "integers"]

_MOST_INTEGERS = 100_000


def as_support(support: Any) -> tuple[float, float] | None:
    return None if support is None else as_window("support", support)[:2]


def integers(support: tuple[float, float], like: Tensor) -> Tensor:
    if support[1] - support[0] > _MOST_INTEGERS:
        raise InputError(
            f"support may span at most {_MOST_INTEGERS:,} counts. Give bounds instead."
        )
    return torch.arange(-(-support[0] // 1), support[1] // 1 + 1, dtype=like.dtype).to(like)
