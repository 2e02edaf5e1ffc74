"""The box on which a torch distribution lives."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch.distributions import Distribution

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError
from sbi_rui.spaces import Box, Space

__all__ = ["space_of"]

_DIGITS = 7  # of single precision, so that a bound of 0.1 reads as it was typed


def space_of(prior: Any, names: Sequence[str] | None) -> Space:
    """`prior` is a space, a distribution, or a list of independent ones."""
    if isinstance(prior, Space):
        if names is not None:
            raise InputError("A space has its own names, so leave out names.")
        return prior
    factors = prior if isinstance(prior, list | tuple) else [prior]
    if not factors or not all(isinstance(factor, Distribution) for factor in factors):
        raise InputError(f"prior must be a space or a torch distribution, not {prior!r}.")
    bounds = np.hstack(
        [_bounds(each.support, (each.batch_shape + each.event_shape).numel()) for each in factors]
    ).T
    names = [f"theta_{j + 1}" for j in range(len(bounds))] if names is None else names
    if isinstance(names, str) or not len(set(names)) == len(names) == len(bounds):
        raise InputError(f"names must list {len(bounds)} different names, not {names!r}.")
    pairs = ([float(f"{end:.{_DIGITS}g}") for end in pair] for pair in bounds)
    return Box(**dict(zip(map(str, names), pairs, strict=True)))


def _bounds(support: Any, size: int) -> Array:
    """(2, size)."""
    if hasattr(support, "base_constraint"):
        return _bounds(support.base_constraint, size)
    if hasattr(support, "cseq"):
        return np.hstack(list(map(_bounds, support.cseq, support.lengths)))
    if support.is_discrete or not (
        hasattr(support, "lower_bound") and hasattr(support, "upper_bound")
    ):
        raise InputError(
            f"The prior's support, {support}, is not a box. Give the ranges that are plausible "
            "instead, as in Box(rate=(0, 2), size=(1, 9))."
        )
    ends = support.lower_bound, support.upper_bound
    return np.array([np.resize(torch.as_tensor(end).cpu().numpy(), size) for end in ends], float)
