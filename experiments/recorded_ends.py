"""The ends that an earlier search reported, as a rival for today's.

`recorded_ends.csv` has those of the search of the release fa74e29, which had other solvers and
another loop. It ran on today's tests, so the sets are the same. Each row has the least and the
greatest value among an interval's witnesses, so an end that no member showed does not count.
"""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.ends_problems import Case
from sbi_rui.core.arrays import Array

__all__ = ["recorded"]

_FILE = Path(__file__).with_suffix(".csv")
_KEY = ["seed", *Case._fields, "method", "quantity"]


@cache
def _table() -> pd.DataFrame:
    return pd.read_csv(_FILE).set_index(_KEY).sort_index()


def recorded(seed: int, case: Case, method: str, quantity: str) -> Array:
    """The lower end and the upper, or nothing if they were not recorded."""
    if (key := (seed, *case, method, quantity)) not in _table().index:
        return np.empty(0)
    ends = _table().loc[key, ["lower", "upper"]].to_numpy(float)
    return ends[~np.isnan(ends)]
