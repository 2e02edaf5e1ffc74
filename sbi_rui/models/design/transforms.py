"""One expression of a formula, such as `scale(x)`, with what it took from the fitted rows."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from sbi_rui.core.arrays import Array, refuse_times
from sbi_rui.core.borrowed import filtering
from sbi_rui.core.errors import InputError
from sbi_rui.core.expressions import Expression
from sbi_rui.core.formulas import unusable
from sbi_rui.models.design.arithmetic import Constants, evaluate, unwrapped
from sbi_rui.models.design.column_types import ColumnType
from sbi_rui.models.design.columns import is_categorical, telling_parts

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["Columns", "Transform", "explained", "is_factor"]

Columns = Mapping[str, "pd.Series"]  # canonical ones, by name

_ROUNDING = 1e-9  # of a value, or of its column's size
_MOST_CASES = 2_000_000  # to which weighted rows are expanded. A spline of so many takes a second.


@dataclass(eq=False)
class Transform:
    """`types` has those of the columns that it reads. Errors quote the `formula`.

    It `is_row_wise` if, given its constants, a row's value depends on that row alone. A rank, a
    running sum and a group's mean do not, and so have no value at new rows.
    """

    expression: Expression
    types: Mapping[str, ColumnType]
    formula: str
    constants: Constants = field(default_factory=Constants)
    is_row_wise: bool = True

    @property
    def text(self) -> str:
        return self.expression.text

    def __call__(self, columns: Columns, size: int, extrapolates: bool = False) -> Any:
        import pandas as pd

        read = {name: columns[name] for name in self.types}
        with explained(self.formula):
            value = evaluate(
                self.expression, read, self.types, self.constants, self.formula, extrapolates
            )
        if np.isscalar(value):
            value = np.full(size, value)
        if isinstance(value, np.ndarray) and value.dtype.kind == "U" and value.ndim == 1:
            return pd.Series(value, dtype=object)
        if not is_factor(value) and not isinstance(value, dict):
            refuse_times(value, self.text)
        return value

    def learn(self, columns: Columns, size: int, weights: Array | None) -> Any:
        """Take the constants from these rows, each as often as its weight. It gives the values."""
        value = self(columns, size)
        if self.expression.column is not None or not self.types or not size:
            return value
        self.is_row_wise = self._gives_rows_apart(value, columns)
        if not self.is_row_wise:
            self.constants.aggregates = None
        if weights is None or not (self.constants and self.is_row_wise):
            return value
        self.constants, rows = Constants(), _repeated(weights)
        self(self._taken(columns, rows), len(rows))
        return self(columns, size, extrapolates=True)  # a row of weight 0 may lie beyond a spline

    def _taken(self, columns: Columns, rows: Array) -> Columns:
        return {name: columns[name].iloc[rows].reset_index(drop=True) for name in self.types}

    def _gives_rows_apart(self, value: Any, columns: Columns) -> bool:
        """Whether some rows, as a table of their own, have the values that they have in all."""
        whole = _as_matrix(value)
        is_number = whole.dtype.kind in "biuf"
        size = abs(np.nan_to_num(whole * 1.0, posinf=0, neginf=0)).max(0) if is_number else 0
        for rows in telling_parts([columns[name] for name in self.types]):
            try:
                apart = _as_matrix(self(self._taken(columns, rows), len(rows)))
                if is_number:
                    agrees = np.isclose(apart, whole[rows], 0, _ROUNDING * size, True)
                else:
                    agrees = apart == whole[rows]
            except (ValueError, TypeError, IndexError):  # it needs more rows, or a fixed number
                return False
            if not agrees.all():
                return False
        return True

    def numbers(self, table: "pd.DataFrame") -> Array:
        """Its values, a row for each of the table's."""
        columns = {name: kind.converted(table[name]) for name, kind in self.types.items()}
        return _as_matrix(self(columns, len(table), extrapolates=True))


def _repeated(weights: Array) -> Array:
    """Each row as often as its weight, or in proportion to that if they would be too many."""
    share = max(_MOST_CASES, 4 * len(weights)) / weights.sum()
    if share < 1:
        weights = np.maximum(np.diff(np.round(share * weights.cumsum()), prepend=0), weights > 0)
    return np.arange(len(weights)).repeat(weights.astype(np.int64))


def _as_matrix(value: Any) -> Array:
    value = unwrapped(value)
    matrix = np.column_stack([*value.values()]) if isinstance(value, dict) else np.asarray(value)
    return matrix.reshape(len(matrix), -1) if matrix.ndim else matrix[None, None]


def is_factor(value: Any) -> bool:
    marked = getattr(value, "__formulaic_metadata__", None)
    if marked is not None and marked.kind.value == "categorical":
        return True
    return hasattr(value, "dtype") and (is_categorical(value) or value.dtype.kind in "OU")


@contextmanager
def explained(formula: str) -> Iterator[None]:
    """A formula is the user's own code, and can raise anything."""
    from formulaic.errors import DataMismatchWarning

    try:
        # It would code a new level as 0.
        with filtering("error", DataMismatchWarning), np.errstate(all="ignore"):
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        advice = ""
        if isinstance(error, DataMismatchWarning):
            advice = " Make the column a Categorical that lists every level."
        elif isinstance(error, NameError):
            advice = ". Functions come from np."
        raise unusable(formula, error, advice) from error
