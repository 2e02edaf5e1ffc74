"""Turning what callers pass into checked float64 arrays and plain numbers."""

import math
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sbi_rui.core.errors import InputError
from sbi_rui.core.expressions import as_written
from sbi_rui.core.limits import MAX_DENSE, refuse_above

__all__ = ["Array", "as_array", "fraction", "positive", "refuse_times", "whole", "workers"]

Array: TypeAlias = NDArray[Any]

_NOT_A_TIME = float(np.iinfo(np.int64).min)  # what a missing date or duration is as a number


def as_array(values: Any, what: str) -> Array:
    """A float64 array from NumPy, torch, pandas, SciPy or lists. Missing entries become NaN."""
    if hasattr(values, "toarray") or getattr(values, "is_sparse", False):
        refuse_above(MAX_DENSE, math.prod(values.shape), f"{what}, once dense, has a size that")
    numeric = getattr(getattr(values, "dtype", None), "kind", "O") in "fb"
    try:
        if hasattr(values, "detach"):
            values, numeric = values.detach().to_dense().cpu().double().numpy(), True
        elif hasattr(values, "toarray"):
            values = values.toarray()
        elif hasattr(values, "isna"):
            values = values.to_numpy(dtype=np.float64, na_value=np.nan)
        elif np.ma.isMaskedArray(values):
            values = np.ma.filled(values.astype(np.float64), np.nan)
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        array = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be a rectangular array of real numbers: {error}") from None
    if not numeric and (array == _NOT_A_TIME).any():
        return np.where(array == _NOT_A_TIME, np.nan, array)
    return array


def refuse_times(values: Any, name: str | None = None) -> None:
    """As a number, a date or a duration would depend on the unit that it is stored in."""
    if hasattr(values, "columns") and hasattr(values, "dtypes"):
        kinds = [getattr(dtype, "kind", "") for dtype in values.dtypes]
        named = list(zip(values.columns, kinds, strict=True))
    elif hasattr(values, "detach") or hasattr(values, "toarray"):
        return
    else:
        kind = getattr(getattr(values, "dtype", None), "kind", "") or np.asarray(values).dtype.kind
        named = [(name or getattr(values, "name", None), kind)]
    for label, kind in [column for column in named if column[1] in ("m", "M")][:1]:
        x = as_written(label) if isinstance(label, str) and label and "(" not in label else label
        span = (x or "x") if kind == "m" else f"({x or 'x'} - {x or 'x'}.min())"
        subject = repr(label) if label else "The data"
        held = "durations" if kind == "m" else "dates"
        raise InputError(
            f"{subject} holds {held}, which have no unit as numbers. Choose one, as in "
            f"I({span} / np.timedelta64(1, 'D')) for days; outside a formula, without the I."
        )


def whole(value: Any, what: str, least: int = 1) -> int:
    if not _is_number(value) or not float(value).is_integer() or value < least:
        raise InputError(f"{what} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def positive(value: Any, what: str, *, or_zero: bool = False) -> float:
    if not _is_number(value) or not 0 <= value < np.inf or (value == 0 and not or_zero):
        kind = "zero or a positive number" if or_zero else "a positive number"
        raise InputError(f"{what} must be {kind}, not {value!r}.")
    return float(value)


def fraction(value: Any, what: str) -> float:
    if not _is_number(value) or not 0 < value < 1:
        raise InputError(f"{what} must lie strictly between 0 and 1, not {value!r}.")
    return float(value)


def workers(n_jobs: Any) -> int:
    if not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise InputError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}.")
    return int(n_jobs)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real | Integral) and not isinstance(value, bool)
