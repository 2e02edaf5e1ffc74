"""Sliding down the exact score from points outside the set, in case an island lies below."""

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.core.minimise import minimise
from sbi_rui.search.walkers import Landscape

__all__ = ["slide"]


def slide(landscape: Landscape, starts: Array, boundary: float, evaluations: int) -> Array:
    """The first point at or below `boundary` that each start reaches, for those that reach one."""
    found: dict[int, Array] = {}

    def loss(unit: Array, which: Array) -> Array:
        nonlocal evaluations
        value, live = np.full(len(unit), np.inf), np.flatnonzero(~np.isin(which, list(found)))
        if 0 < len(live) <= evaluations:
            evaluations -= len(live)
            value[live] = np.arcsinh((landscape(unit[live]) - boundary).clip(-1e300))
        for k in np.flatnonzero(value <= 0):
            found.setdefault(int(which[k]), unit[k])
        return value

    minimise(loss, starts, iterations=30, tolerance=1e-4)
    return np.reshape(list(found.values()), (len(found), starts.shape[1]))
