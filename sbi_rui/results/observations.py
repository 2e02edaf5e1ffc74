"""A fit's own copy of its data, in the order in which they were given."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError
from sbi_rui.core.labels import is_pandas
from sbi_rui.models import Model, Sample
from sbi_rui.models.design.columns import canonical
from sbi_rui.splitting.given import Checked

__all__ = ["Observations"]

# Two independent samples can be equal, if they are small or of few values. They count as one only
# where that is implausible: after so many changes from row to row, or at so small a chance.
_MANY_CHANGES, _RARE = 12, 1e-3


@dataclass(frozen=True, eq=False)
class Observations:
    """Checked `rows`, with their `counts` and the `index` of their labels.

    `covariates` has the columns that a regression reads, and no others; or else why there are none.
    """

    model: Model
    rows: Array
    counts: Array
    index: pd.Index
    covariates: pd.DataFrame | str

    @classmethod
    def of(cls, model: Model, data: Any, checked: Checked) -> "Observations":
        """The `checked` rows are a copy already."""
        rows, counts, _ = checked
        is_paired = model.has_covariates and isinstance(data, tuple | list)
        labelled = data[0] if is_paired else data
        index = labelled.index.copy(deep=True) if is_pandas(labelled) else pd.RangeIndex(len(rows))
        covariates: pd.DataFrame | str
        try:
            table = model.covariate_table(tuple(data) if is_paired else data)
            columns = {name: canonical(name, table[name]) for name in model.inputs(table)}
            covariates = pd.DataFrame(columns, pd.RangeIndex(len(rows)), copy=True)
        except InputError as refusal:
            covariates = str(refusal)
        counts = np.ones(len(rows), np.int64) if counts is None else counts
        return cls(model, rows, counts, index, covariates)

    def table(self) -> pd.DataFrame:
        if isinstance(self.covariates, str):
            raise InputError(self.covariates)
        return self.covariates

    @property
    def cases(self) -> Array:
        """For how many each row stands, as its count times any trials."""
        return self.counts * self.model.trials_of(self.rows)

    def overlaps(self, other: "Observations") -> bool:
        """Whether both have the same rows, in any order; or the same responses under all the labels
        that they share, as a table and a part of it do, whatever the formulas."""
        ours, theirs = (Sample.tally(each.rows, each.counts) for each in (self, other))
        is_equal = np.array_equal(ours.rows, theirs.rows)
        if is_equal and np.array_equal(ours.counts, theirs.counts):
            ways = special.gammaln(ours.size + 1) - special.gammaln(ours.counts + 1).sum()
            if ways + ours.counts @ np.log(ours.weights) < np.log(_RARE):
                return True
        first, second = self._responses, other._responses  # noqa: SLF001
        if self.index.is_unique and other.index.is_unique:
            places = other.index.get_indexer(self.index)
            first, second = first[places >= 0], second[places[places >= 0]]
        changes = np.diff(first, axis=0).any(axis=1).sum()
        return bool(changes >= _MANY_CHANGES) and np.array_equal(first, second)

    @property
    def _responses(self) -> Array:
        has_response = self.model.has_covariates and self.model.has_density
        return np.column_stack([self.rows[:, -1] if has_response else self.rows, self.counts])
