"""Independent random streams under one seed."""

import numpy as np

from sbi_rui.core.arrays import whole

__all__ = ["generator"]


def generator(seed: int | np.random.Generator, *purpose: str | int) -> np.random.Generator:
    """The random stream of one purpose under a seed, independent of all other purposes.

    It also differs from `default_rng(seed)`, with which a caller may have simulated the data.
    """
    if isinstance(seed, np.random.Generator):
        return seed
    key = [int.from_bytes(p.encode(), "big") if isinstance(p, str) else p for p in purpose]
    return np.random.default_rng(np.random.SeedSequence(whole(seed, "seed", 0), spawn_key=key))
