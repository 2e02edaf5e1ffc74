"""Independent random streams under one seed."""

import numpy as np
from numpy.typing import NDArray

from sbi_rui.core.arrays import whole

__all__ = ["generator", "mostly_first"]


def generator(seed: int | np.random.Generator, *purpose: str | int) -> np.random.Generator:
    """The random stream of one purpose under a seed, independent of all other purposes.

    It also differs from `default_rng(seed)`, with which a caller may have simulated the data.
    """
    if isinstance(seed, np.random.Generator):
        return seed
    key = [int.from_bytes(p.encode(), "big") if isinstance(p, str) else p for p in purpose]
    return np.random.default_rng(np.random.SeedSequence(whole(seed, "seed", 0), spawn_key=key))


def mostly_first(length: int, count: int, rng: np.random.Generator) -> NDArray[np.int_]:
    """So many positions in a ranked list, drawn evenly in the logarithm of their rank."""
    return (length ** rng.random(count)).astype(int) - 1
