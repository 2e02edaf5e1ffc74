"""The type that a column had in the fitted rows, which it is given in all other rows too."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError, RowError
from sbi_rui.models.design.columns import canonical, is_categorical, is_words

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["ColumnType", "level_codes"]


@dataclass(frozen=True, eq=False)
class ColumnType:
    """`singles` are the distinct values of a column that was once float32, as Stata's are."""

    name: str
    dtype: Any
    singles: Array

    @classmethod
    def of(cls, name: str, column: "pd.Series") -> "ColumnType":
        """Of a canonical column."""
        values = column.to_numpy() if column.dtype.kind == "f" else np.empty(0)
        with np.errstate(over="ignore"):
            is_single = (values.astype(np.float32) == values).all()
        return cls(name, column.dtype, np.unique(values) if is_single else np.empty(0))

    @property
    def has_levels(self) -> bool:
        return is_categorical(self) or self.dtype.kind in "bO"

    def as_stored(self, typed: Array) -> Array:
        """Numbers as the column holds them: in single precision, 0.1 is 0.10000000149."""
        if not len(self.singles):
            return typed
        with np.errstate(over="ignore"):
            single = typed.astype(np.float32)
        near = np.flatnonzero((single != typed) & np.isin(single, self.singles))
        near = near[single[near].astype(str).astype(float) == typed[near]]  # no digit is lost
        stored = typed.copy()
        stored[near] = single[near]
        return stored

    def converted(self, column: "pd.Series") -> "pd.Series":
        """Any column as a canonical one of this type. What has no such meaning is refused."""
        import pandas as pd

        column = canonical(self.name, column)
        if is_categorical(self):
            codes = level_codes(self.name, column, self.dtype.categories)
            return pd.Series(pd.Categorical.from_codes(codes, dtype=self.dtype))
        if is_categorical(column):
            column = canonical(self.name, column.astype(column.cat.categories.dtype))
        if self.dtype.kind in "mM":
            return self._as_times(column)
        if (self.dtype.kind == "O") != is_words(column) or column.dtype.kind in "mM":
            raise self._other_kind(column)
        if self.dtype.kind == "b":
            return pd.Series(level_codes(self.name, column, [False, True]) == 1)
        if column.dtype.kind == "f":
            return pd.Series(self.as_stored(column.to_numpy()))
        return column.astype(np.int64) if column.dtype.kind == "b" else column

    def _as_times(self, column: "pd.Series") -> "pd.Series":
        """A time without a zone is read in that of the fitted rows."""
        import pandas as pd

        if is_words(column):
            try:
                is_date = self.dtype.kind == "M"
                read = pd.to_datetime(column, format="ISO8601") if is_date else column
                column = canonical(self.name, read if is_date else pd.to_timedelta(column))
            except ValueError:
                raise self._other_kind(column) from None
        if column.dtype.kind != self.dtype.kind:
            raise self._other_kind(column)
        zone, given = (getattr(dtype, "tz", None) for dtype in (self.dtype, column.dtype))
        if zone is None and given is not None:
            raise InputError(
                f"Column {self.name!r} has a time zone, and had none in the fitted rows. Remove it."
            )
        if zone is None:
            return column
        return column.dt.tz_localize(zone) if given is None else column.dt.tz_convert(zone)

    def _other_kind(self, column: "pd.Series") -> InputError:
        kinds = {"O": "words", "b": "True and False", "M": "dates", "m": "durations"}
        return InputError(
            f"Column {self.name!r} held {kinds.get(self.dtype.kind, 'numbers')} in the fitted "
            f"rows, but here it has {column.iloc[:1].tolist()[0]!r}. Give it the same kind."
        )


def level_codes(name: str, column: "pd.Series", levels: Sequence[Any]) -> Array:
    """Each value's place among the levels. True is the level 1, and so is 1.0. A value that equals
    none may be a level's text, as in the name of its coefficient."""
    import pandas as pd

    places: dict[Any, int] = {}
    for place, level in enumerate(listed := pd.Index(levels).tolist()):
        places |= dict.fromkeys(_as_typed(level), place)
    places |= {level: place for place, level in enumerate(listed)}
    which, distinct = pd.factorize(column)
    codes = np.array([places.get(value, -1) for value in distinct.tolist()], int)[which]
    for row in np.flatnonzero(codes < 0)[:1]:
        raise RowError(
            int(row),
            f"has the level {distinct.tolist()[which[row]]!r} of {name!r}, which the model's first "
            f"data lacked. They have {', '.join(map(repr, listed[:30]))}. To fit more, make the "
            "column a Categorical that lists every level.",
        )
    return codes


def _as_typed(level: Any) -> list[Any]:
    """The other values by which a person would name a level."""
    if isinstance(level, float) and abs(level) < 1e38 and float(np.float32(level)) == level:
        return [str(level), float(str(np.float32(level)))]
    return [str(level), str(level).removesuffix(" 00:00:00")]
