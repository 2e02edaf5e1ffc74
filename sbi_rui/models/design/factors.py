"""The pair (X, y) as rows of numbers. A column of words or a Categorical is a factor."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from sbi_rui.core.arrays import Array, as_array, refuse_times
from sbi_rui.core.errors import InputError, RowError
from sbi_rui.core.labels import is_pandas, require_same_order
from sbi_rui.models.design.column_types import level_codes
from sbi_rui.models.design.columns import (
    as_table,
    canonical,
    is_categorical,
    is_words,
    refuse_labels,
    without_empty_levels,
)
from sbi_rui.models.design.terms import Term, Variable
from sbi_rui.models.parameters import suffixed
from sbi_rui.models.sample import as_frequencies, as_rows

if TYPE_CHECKING:
    import pandas as pd

__all__ = [
    "Coding",
    "Factors",
    "Matrix",
    "ResponseError",
    "as_frame",
    "frequencies_in",
    "named_frame",
    "refuse_undefined",
    "rows_in",
    "rows_of",
    "x_and_y",
]


class ResponseError(InputError):
    """The response has several columns."""


class Coding(Protocol):
    """How a regression turns the data that it `serves` into rows: its `columns`, and then y."""

    @property
    def columns(self) -> list[str]: ...

    @property
    def pinned(self) -> Mapping[str, float]: ...

    @property
    def cautions(self) -> list[str]: ...

    @property
    def terms(self) -> list[Term]: ...

    @property
    def response_variable(self) -> Variable | None: ...

    def serves(self, data: Any) -> bool: ...

    def rows(self, data: Any) -> Array: ...

    def design(self, table: "pd.DataFrame") -> Array:
        """The `columns` alone at new rows, with NaN where one is undefined."""

    def inputs(self, table: "pd.DataFrame") -> dict[str, str]:
        """The table's columns that it reads, each a "number", a "factor" or an "offset"."""


def x_and_y(data: Any) -> tuple[Any, Any]:
    if not isinstance(data, tuple | list) or len(data) != 2:
        raise InputError(
            "A regression takes the pair (X, y), or a formula and one DataFrame. In the command, "
            "set data.response or model.formula."
        )
    require_same_order(X=data[0], y=data[1])
    return data[0], data[1]


def rows_of(covariates: Any, response: Any, columns: int) -> Array:
    """Checked rows: the covariates, and then the response."""
    x, y = as_rows(covariates, columns), as_rows(response, None)
    if y.ndim > 1:
        raise ResponseError(f"A regression needs one response, and y has shape {y.shape}.")
    if len(x) != len(y):
        raise InputError(f"X has {len(x)} rows, but y has {len(y)}.")
    return np.column_stack([x, y])


def rows_in(data: Any) -> int:
    """How many a table has, or a pair (X, y)."""
    return len(as_rows(x_and_y(data)[1], None) if (table := as_table(data)) is None else table)


def frequencies_in(data: Any, counts: Any) -> Array | None:
    return None if counts is None else as_frequencies(counts, rows_in(data))


def refuse_undefined(design: Array, columns: Sequence[str]) -> None:
    if np.isfinite(design).all():
        return
    row, j = np.argwhere(~np.isfinite(design))[0].tolist()
    if np.isinf(design[row, j]):
        raise RowError(row, f"has an infinite {columns[j]}. Correct or remove it.")
    raise RowError(
        row,
        f"has no value of {columns[j]}, which is undefined for some rows, as the log of a negative "
        "number is.",
    )


def as_frame(covariates: Any) -> "pd.DataFrame | None":
    """None for plain numbers, which have neither names nor words."""
    if hasattr(covariates, "to_pandas"):  # polars or Arrow
        covariates = covariates.to_pandas()
    if is_pandas(covariates):
        return covariates if covariates.ndim == 2 else covariates.to_frame()
    if not hasattr(covariates, "categories"):
        try:
            as_array(covariates, "X")
            return None
        except InputError:
            if np.asarray(covariates, dtype=object).ndim not in (1, 2):
                raise
    import pandas as pd

    return pd.DataFrame(covariates)


@dataclass(frozen=True)
class Matrix:
    """Plain numbers, whose columns are named by their places."""

    columns: list[str]
    pinned: Mapping[str, float] = field(default_factory=dict)
    cautions: list[str] = field(default_factory=list)
    terms: list[Term] = field(default_factory=list)  # each coefficient is named as its column is
    response_variable = None

    @classmethod
    def of(cls, covariates: Any) -> "Matrix":
        return cls(suffixed("coef", len(np.atleast_2d(as_rows(covariates, None).T))))

    def serves(self, data: Any) -> bool:
        x = x_and_y(data)[0]
        return not is_pandas(x) and (*np.shape(x), 1)[1:2] == (len(self.columns),)

    def rows(self, data: Any) -> Array:
        return rows_of(*x_and_y(data), len(self.columns))

    def design(self, table: "pd.DataFrame") -> Array:
        return as_rows(table[self.columns], len(self.columns)).reshape(len(table), -1)

    def inputs(self, table: "pd.DataFrame") -> dict[str, str]:
        return dict.fromkeys(self.columns, "number")


@dataclass(frozen=True)
class Factors:
    """The `names` of a table's columns, and the `levels` of those that are factors.

    Each level but the first gets a column of 0s and 1s, named as statsmodels names it. A model
    without an intercept also needs the first level of one factor, the `full` one.
    """

    names: list[str]
    levels: Mapping[str, list[Any]]
    full: str | None
    cautions: list[str]
    pinned: Mapping[str, float] = field(default_factory=dict)
    response_variable = None

    @classmethod
    def of(
        cls, frame: "pd.DataFrame", has_intercept: bool, is_whole: bool, weights: Array | None
    ) -> "Factors":
        """Unless the data are the whole of them, a level without rows may yet have some."""
        names, levels, cautions = _names(frame), {}, list[str]()
        if len(set(names)) < len(names):
            raise InputError("Two columns of X have the same name.")
        for j, name in enumerate(names):
            column = canonical(name, frame.iloc[:, j])
            if is_whole and is_categorical(column):
                column = without_empty_levels(name, column, cautions)
            cases = len(column) if weights is None else int(weights.sum())
            if (of_column := _levels(name, column, cases)) is not None:
                levels[name] = of_column
        return cls(names, levels, None if has_intercept else next(iter(levels), None), cautions)

    @property
    def columns(self) -> list[str]:
        return [column for name in self.names for column in self._columns_of(name)]

    @property
    def terms(self) -> list[Term]:
        """If one factor stands in for the intercept, its coefficients rest on the others too."""
        terms = [Term((), tuple(self._columns_of(self.full)) if self.full else ("intercept",))]
        for name in self.names:
            label, baseline = None, None
            if name in self.levels:
                label, baseline = name, f"the level {self.levels[name][0]}"
            variable = Variable(
                name, frozenset([name]), label, None if name == self.full else baseline
            )
            terms.append(Term((variable,), tuple(self._columns_of(name)), "", variable.columns))
        return terms

    def _columns_of(self, name: str) -> list[str]:
        if name not in self.levels:
            return [name]
        if name == self.full:
            return [f"{name}[{level}]" for level in self.levels[name]]
        return [f"{name}[T.{level}]" for level in self.levels[name][1:]]

    def serves(self, data: Any) -> bool:
        frame = as_frame(x_and_y(data)[0])
        return frame is not None and sorted(_names(frame)) == sorted(self.names)

    def rows(self, data: Any) -> Array:
        return rows_of(self.design(named_frame(data[0])), data[1], len(self.columns))

    def design(self, table: "pd.DataFrame") -> Array:
        parts = [self._coded(name, canonical(name, table[name])) for name in self.names]
        return np.column_stack([np.empty((len(table), 0)), *parts])

    def inputs(self, table: "pd.DataFrame") -> dict[str, str]:
        return {
            name: "factor" if name in self.levels or table[name].dtype == bool else "number"
            for name in self.names
        }

    def _coded(self, name: str, column: "pd.Series") -> Array:
        if name not in self.levels:
            refuse_times(column, name)
            return as_array(column, f"Column {name!r}")
        codes = level_codes(name, column, levels := self.levels[name])
        return codes[:, None] == np.arange(name != self.full, len(levels))


def named_frame(covariates: Any) -> "pd.DataFrame":
    """X, with the names that its coefficients get."""
    import pandas as pd

    if (frame := as_frame(covariates)) is None:
        frame = pd.DataFrame(as_rows(covariates, None))
    return frame.set_axis(_names(frame), axis=1)


def _names(frame: "pd.DataFrame") -> list[str]:
    labels = list(frame.columns)
    named = all(isinstance(label, str) for label in labels)
    return labels if named else suffixed("coef", len(labels))


def _levels(name: str, column: "pd.Series", cases: int) -> list[Any] | None:
    """None for a column of numbers, even if they are written as text."""
    import pandas as pd

    if is_categorical(column):
        levels = list(column.cat.categories)
    elif is_words(column):
        values = column.drop_duplicates()
        numbers = pd.to_numeric(values, errors="coerce").notna()
        if numbers.all():
            return None
        if numbers.any():
            raise InputError(
                f"Column {name!r} has numbers and words, such as {values[~numbers].iloc[0]!r}. "
                "Correct it, or if it is a factor, make it a Categorical."
            )
        levels = sorted(values)
    else:
        return None
    refuse_labels(name, len(levels), cases)
    if len(levels) < 2:
        raise InputError(f"The factor {name!r} has only one level. Leave it out.")
    return levels
