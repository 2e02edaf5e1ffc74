"""Each column of a table in one canonical type, so that no number depends on how it was stored.

A column becomes a Categorical, words (objects), truth values, int64, float64, or times in
nanoseconds. Anything else is refused by name.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from sbi_rui.core import limits
from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError, RowError
from sbi_rui.core.labels import is_pandas
from sbi_rui.core.seeds import generator

if TYPE_CHECKING:
    import pandas as pd

__all__ = [
    "as_new_rows",
    "as_table",
    "canonical",
    "is_categorical",
    "is_words",
    "levels_of",
    "refuse_labels",
    "telling_parts",
    "with_column",
    "without_empty_levels",
]

_FEW_LEVELS = 20  # so many are a factor, however few the rows


def as_table(data: Any) -> "pd.DataFrame | None":
    if hasattr(data, "to_pandas"):  # polars or Arrow
        data = data.to_pandas()
    return data if is_pandas(data) and data.ndim == 2 else None


def as_new_rows(data: Any) -> "pd.DataFrame":
    """A DataFrame, or a dict of columns or of one row's values."""
    import pandas as pd

    if isinstance(data, dict):
        with suppress(ValueError):
            return pd.DataFrame(data, None if any(map(np.ndim, data.values())) else [0])
    if (table := as_table(data)) is None:
        raise InputError("Give the rows as a DataFrame, or as a dict of columns of one length.")
    return table


def canonical(name: str, column: "pd.Series") -> "pd.Series":
    """The column without its index. A missing value is refused."""
    import pandas as pd

    if column.ndim > 1:
        raise InputError(f"Two columns are named {name!r}.")
    column = column.reset_index(drop=True)
    if isinstance(column.dtype, pd.ArrowDtype):
        column = _from_arrow(column)
    elif isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    for row in np.flatnonzero(column.isna().to_numpy())[:1]:
        raise RowError(int(row), f"is missing {name!r}. Remove or fill missing values first.")
    if is_categorical(column):
        return column
    if column.dtype.kind not in "biufmM":
        column = _from_objects(name, column.astype(object))
    if (kind := column.dtype.kind) in "mM":
        with suppress(ValueError, OverflowError):  # a span of centuries keeps its unit
            return column.dt.as_unit("ns")
    if kind == "u" and len(column) and column.max() > np.iinfo(np.int64).max:
        return column.astype(np.uint64)
    types = {"b": np.bool_, "i": np.int64, "u": np.int64, "f": np.float64}
    return column.astype(types[kind]) if kind in types else column


def _from_arrow(column: "pd.Series") -> "pd.Series":
    import pandas as pd
    import pyarrow as pa

    return pd.Series(pa.array(column.array).to_pandas())


def _from_objects(name: str, column: "pd.Series") -> "pd.Series":
    import pandas as pd

    kind = pd.api.types.infer_dtype(column)
    if kind == "string":
        return column
    if any(isinstance(value, str | bytes) for value in column):
        words = [v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in column]
        return pd.Series(words, dtype=object)
    if kind in ("date", "datetime", "datetime64"):
        with suppress(TypeError, ValueError):
            return pd.to_datetime(column)
    if (inferred := column.infer_objects()).dtype.kind in "biufmM":
        return inferred
    if kind in ("period", "interval", "time"):  # they can only be labels
        return column.astype("category")
    with suppress(TypeError, ValueError, OverflowError):
        if kind != "complex":
            return column.astype(np.float64)
    raise InputError(
        f"Column {name!r} holds values such as {column.iloc[0]!r}, which are neither real numbers "
        "nor words. Convert it, or leave it out."
    )


def is_categorical(column: Any) -> bool:
    return hasattr(column.dtype, "categories")


def is_words(column: "pd.Series") -> bool:
    """For a canonical column."""
    return bool(column.dtype == object)


def with_column(table: "pd.DataFrame", name: str, values: Any) -> "pd.DataFrame":
    """A copy with these values in that column, by position and in their own type."""
    table = table.copy(deep=False)
    table[name] = values.array if is_pandas(values) else values
    return table


def levels_of(column: "pd.Series") -> "pd.Series":
    """The values that occur in a canonical column, in its type and in a formula's order."""
    return column.drop_duplicates().sort_values().reset_index(drop=True)


def telling_parts(columns: Sequence[Any]) -> list[Array]:
    """Sets of rows whose values a minimum, a group's mean, a rank or the like would change if they
    were taken apart from the rest. They are two random halves; and alone, though each twice over,
    the first, middle and last rows and those with a column's extremes."""
    size = len(columns[0])
    rows = {0, size // 2, size - 1}
    for column in columns:
        values = column.factorize()[0] if column.dtype.kind == "O" else column
        rows |= {int(values.argmin()), int(values.argmax())}
    halves = np.array_split(generator(0, "trial").permutation(size), 2) if size > 3 else []
    return [np.array([row, row]) for row in sorted(rows)] + halves


def refuse_labels(name: str, levels: int, rows: int) -> None:
    """For the rows that are fitted."""
    if levels > limits.MAX_DIMENSION or levels > max(rows / 2, _FEW_LEVELS):
        raise InputError(
            f"Column {name!r} has {levels:,} different values in {rows:,} rows, which are too many "
            "for a factor. Leave it out, or give it as groups if it marks related rows."
        )


def without_empty_levels(
    name: str, column: "pd.Series", cautions: list[str], has_contrasts: bool = False
) -> "pd.Series":
    """A Categorical without its empty levels, if any other level would be compared with one.

    Otherwise an empty level has a coefficient of its own, which does no harm to the others.
    """
    levels = column.cat.categories
    is_empty = np.bincount(column.cat.codes, minlength=len(levels)) == 0
    if is_empty.all() or not (is_empty.any() if has_contrasts else is_empty[0]):
        return column
    cautions.append(
        f"The factor {name!r} has no rows at {_listed(levels[is_empty].tolist())}, so it was coded "
        f"without. Its first level is {levels[~is_empty].tolist()[0]!r}."
    )
    return column.cat.remove_unused_categories()


def _listed(levels: Sequence[Any]) -> str:
    listed = ", ".join(map(repr, levels[:6]))
    return listed if len(levels) <= 6 else f"{listed} and {len(levels) - 6} more"
