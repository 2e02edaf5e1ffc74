"""Whether two fits share rows of their data, whatever their formulas are.

Independent samples can agree by chance, if they are small or of few values, and their covariates
can agree by design. So each sign of sharing counts only where it would otherwise be implausible.
"""

import numpy as np
import pandas as pd
from scipy import special, stats

from sbi_rui.core.arrays import Array
from sbi_rui.models import Sample
from sbi_rui.results.observations import Observations

__all__ = ["share_rows"]

_RARE, _VERY_RARE = 1e-3, 1e-6  # chances: that all rows are equal; that some are
_MANY_CHANGES = 12  # of a response from row to row, which no layout of a table would give
_LONGEST_PATTERN = 12  # rows, such as one case and its matched controls


def share_rows(first: Observations, second: Observations) -> bool:
    signs = _have_equal_rows, _have_twin_responses, _agree_by_label, _agree_by_covariates
    return any(sign(first, second) for sign in signs)


def _have_equal_rows(first: Observations, second: Observations) -> bool:
    """In any order."""
    ours, theirs = (Sample.tally(each.rows, each.counts) for each in (first, second))
    if not (np.array_equal(ours.rows, theirs.rows) and np.array_equal(ours.counts, theirs.counts)):
        return False
    ways = special.gammaln(ours.size + 1) - special.gammaln(ours.counts + 1).sum()
    return bool(ways + ours.counts @ np.log(ours.weights) < np.log(_RARE))


def _have_twin_responses(first: Observations, second: Observations) -> bool:
    """Take the values that occur just twice in all. If the samples are independent, such a pair
    falls one in each with a chance of a half at most, whatever their laws and their sizes."""
    if first.responses.shape[1] != second.responses.shape[1]:
        return False
    kinds = _kinds(np.vstack([first.responses, second.responses]))
    in_all = np.bincount(kinds, np.r_[first.counts, second.counts])
    in_first = np.bincount(kinds[: len(first.rows)], first.counts, len(in_all))[in_all == 2]
    return bool(stats.binom.sf((in_first == 1).sum() - 1, len(in_first), 0.5) < _VERY_RARE)


def _agree_by_label(first: Observations, second: Observations) -> bool:
    """As a table and a part of it do."""
    shared = _equal_responses(first, second, first.index.tolist(), second.index.tolist())
    lags = range(1, _LONGEST_PATTERN + 1)
    return all((shared[lag:] != shared[:-lag]).sum() >= _MANY_CHANGES for lag in lags)


def _agree_by_covariates(first: Observations, second: Observations) -> bool:
    """As they do after they have been sorted, and given new labels."""
    if isinstance(first.covariates, str) or isinstance(second.covariates, str):
        return False
    if not (names := [name for name in first.covariates if name in second.covariates]):
        return False
    keys = (list(each.table()[names].itertuples(False, None)) for each in (first, second))
    counts = np.unique(_equal_responses(first, second, *keys), return_counts=True)[1]
    return bool(counts @ np.log(counts / counts.sum()) < np.log(_VERY_RARE))


def _equal_responses(
    first: Observations, second: Observations, our_keys: list[object], their_keys: list[object]
) -> Array:
    """The kinds of response in the rows whose key occurs once in each; or none, if any differ."""
    ours, theirs = _single_rows(our_keys), _single_rows(their_keys)
    pairs = np.array([(row, theirs[key]) for key, row in ours.items() if key in theirs], int)
    one, two = (
        np.column_stack([each.responses, each.counts])[rows]
        for each, rows in zip((first, second), pairs.reshape(-1, 2).T, strict=True)
    )
    return _kinds(one) if np.array_equal(one, two) else np.empty(0, int)


def _single_rows(keys: list[object]) -> dict[object, int]:
    is_repeated = pd.Series(keys, dtype=object).duplicated(keep=False)
    return {keys[row]: row for row in np.flatnonzero(~is_repeated).tolist()}


def _kinds(rows: Array) -> Array:
    return np.unique(rows, axis=0, return_inverse=True)[1].ravel()
