"""A formula such as "y ~ dose * C(site) + offset(np.log(years))", read by formulaic."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from sbi_rui.core.arrays import Array, as_array
from sbi_rui.core.borrowed import filtering
from sbi_rui.core.errors import InputError, RowError, unknown_name
from sbi_rui.core.labels import is_pandas, variables_in
from sbi_rui.models.factors import is_words, refuse_labels, refuse_missing, rows_of

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["INTERCEPT", "Formula"]

INTERCEPT = "Intercept"


@dataclass(frozen=True)
class Formula:
    """The `text`, with the levels and transforms (`specs`) that it took from its first data.

    An offset is one of the `columns`, with its coefficient `pinned` at 1.
    """

    text: str
    specs: Any
    columns: list[str]
    pinned: dict[str, float]

    @classmethod
    def of(cls, text: str, data: Any) -> "Formula":
        import formulaic

        if (whole := _as_table(data)) is None:
            raise InputError(
                "With a formula, the data are one DataFrame that holds the response too, and not "
                f"a {type(data).__name__}."
            )
        _require_plain(text)
        frame = _checked(text, whole)
        with _explained(text, whole):
            found = formulaic.model_matrix(text, frame, context=_CONTEXT, na_action="raise")
            response, names = list(found.lhs), list(found.rhs)
        _require_one_response(response)
        offsets = [name for name in names if re.search(r"(?:^|:)offset\(", name)]
        for term in found.rhs.model_spec.terms:
            if len(term.factors) > 1 and any(str(f).startswith("offset(") for f in term.factors):
                raise InputError(f"An offset cannot be part of an interaction, as in {term}.")
        pinned = dict.fromkeys(offsets, 1.0) | ({} if INTERCEPT in names else {INTERCEPT: 0.0})
        return cls(text, found.model_spec, [n for n in names if n != INTERCEPT], pinned)

    def serves(self, data: Any) -> bool:
        return _as_table(data) is not None

    def rows(self, data: Any) -> Array:
        whole = _as_table(data)
        assert whole is not None
        frame = _checked(self.text, whole)
        with _explained(self.text, whole):
            found = self.specs.get_model_matrix(frame, context=_CONTEXT)
        names = [*self.columns, *found.lhs]
        x, y = as_array(found.rhs[self.columns], "The covariates"), as_array(found.lhs, "y")
        for row, j in np.argwhere(~np.isfinite(np.hstack([x, y])))[:1]:
            raise RowError(int(row), f"has an infinite {names[j]}. Correct or remove the row.")
        return rows_of(x, y, len(self.columns))


def _offset(values: Any) -> Array:
    return as_array(values, "An offset")


_CONTEXT = {"np": np, "offset": _offset}


def _as_table(data: Any) -> "pd.DataFrame | None":
    if hasattr(data, "to_pandas"):  # polars or Arrow
        data = data.to_pandas()
    return data if is_pandas(data) and data.ndim == 2 else None


def _require_plain(text: str) -> None:
    if text.count("~") != 1 or not text.partition("~")[0].strip():
        raise InputError(f"A formula has the response, a ~ and the terms, as in 'y ~ x': {text!r}.")
    if re.search(r"-\s*offset\(", text):
        raise InputError("An offset cannot be subtracted. Write + offset(-x).")
    if re.search(r"[~+]\s*\([^()]*\||~[^(]*\|", text):
        raise InputError(
            "A formula takes no random effects or further parts after |. For rows that belong "
            "together, such as those of one subject, give groups."
        )


def _require_one_response(names: list[str]) -> None:
    if level := re.fullmatch(r"(\w+)\[(.*)\]", names[-1] if names else ""):
        raise InputError(
            f"The response {level[1]!r} is a factor. Say which level counts as 1, as in "
            f"\"I({level[1]} == '{level[2]}') ~ …\"."
        )
    if len(names) != 1:
        raise InputError(f"A formula needs one response before the ~, and this has {len(names)}.")


def _checked(text: str, whole: "pd.DataFrame") -> "pd.DataFrame":
    """The columns that the formula reads, in types that formulaic tells apart as it should."""
    import pandas as pd

    columns = {}
    for name in variables_in(text, whole.columns):
        if (column := whole[name].reset_index(drop=True)).ndim > 1:
            raise InputError(f"Two columns are named {name!r}.")
        refuse_missing(name, column)
        if isinstance(column.dtype, pd.CategoricalDtype):
            pass
        elif is_words(column):
            refuse_labels(name, column.nunique(), len(column))
            column = column.astype(str).astype(object)
        elif column.dtype == object:
            column = pd.to_numeric(column.infer_objects(), errors="coerce").where(
                lambda numbers: numbers.notna(), column
            )
        columns[name] = column
    return pd.DataFrame(columns, index=range(len(whole)))


@contextmanager
def _explained(text: str, data: "pd.DataFrame") -> Iterator[None]:
    """A formula is the user's own code, and can raise anything."""
    from formulaic.errors import DataMismatchWarning

    try:
        # It would code a new level as 0.
        with filtering("error", DataMismatchWarning), np.errstate(all="ignore"):
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        cause = (str(error).splitlines() or [type(error).__name__])[0]
        if name := re.search(r"NameError: (?:name )?[`'](.*?)[`'] is not", cause):
            raise InputError(
                f"{unknown_name('column in the formula', name[1], map(str, data.columns))} Put a "
                "name with spaces or dots in backticks. Functions come from np."
            ) from None
        if "DataMismatchWarning" in f"{type(error)} {cause}":
            cause += " Make the column a Categorical that lists every level."
        if "null values" in cause:
            cause += " It is undefined for some row, as the log of a negative number is."
        if re.search("dtype\\('<M8|Timestamp|datetime", cause):
            cause += " Turn a date into a number first, such as the days since the start."
        raise InputError(f"Cannot use the formula {text!r}: {cause}") from error
