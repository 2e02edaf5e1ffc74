"""A fit's own copy of its data, in the order in which they were given."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError
from sbi_rui.core.labels import is_pandas
from sbi_rui.models import Model
from sbi_rui.models.conditional import ConditionalModel, as_conditional
from sbi_rui.models.design.columns import canonical
from sbi_rui.splitting.given import Checked

__all__ = ["Observations"]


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
        is_paired = isinstance(model, ConditionalModel) and isinstance(data, tuple | list)
        labelled = data[0] if is_paired else data
        index = labelled.index.copy(deep=True) if is_pandas(labelled) else pd.RangeIndex(len(rows))
        covariates: pd.DataFrame | str
        try:
            regression = as_conditional(model)
            table = regression.covariate_table(tuple(data) if is_paired else data)
            columns = {name: canonical(name, table[name]) for name in regression.inputs(table)}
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
        return self.counts * as_conditional(self.model).trials_of(self.rows)

    @property
    def responses(self) -> Array:
        """(n, k). Without a response, the whole row stands for it."""
        has_response = isinstance(self.model, ConditionalModel) and self.model.has_density
        return self.rows[:, -1:] if has_response else self.rows.reshape(len(self.rows), -1)
