"""A random order of the test part's individuals, for the rules that read them one by one."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core import limits
from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError
from sbi_rui.core.seeds import generator
from sbi_rui.thresholds import Threshold

__all__ = ["Shuffle", "shuffle_for"]


class Shuffle(NamedTuple):
    order: Tensor | None  # each individual's place among the distinct rows
    normals: Tensor | None  # a standard normal draw for each, which all θ share


def shuffle_for(
    threshold: Threshold, rows: Array, counts: Array | None, seed: int, like: Tensor
) -> Shuffle:
    """It starts from the rows as given. Independent rows then stay independent under any one
    seed's shuffle, which sorted ones would not."""
    if not threshold.ordered:
        return Shuffle(None, None)
    counts = np.ones(len(rows), int) if counts is None else counts
    if counts.sum() > limits.MAX_ROWS:
        raise InputError(
            f"This {threshold.name!r} rule reads rows one by one, and {counts.sum():,} exceed its "
            f"limit of {limits.MAX_ROWS:,}. Use one that works on tallies, such as 'studentized', "
            "'hoeffding' or 'bentkus'."
        )
    places = np.unique(rows[counts > 0], axis=0 if rows.ndim > 1 else None, return_inverse=True)[1]
    rng = generator(seed, "order")
    order = rng.permutation(places.ravel().repeat(counts[counts > 0]))
    normals = rng.standard_normal(len(order))
    return Shuffle(torch.tensor(order), like.new_tensor(normals))
