"""Rows of data with their frequencies."""

import hashlib
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from sbi_rui.core import limits
from sbi_rui.core.arrays import Array, as_array, refuse_times
from sbi_rui.core.errors import InputError, RowError
from sbi_rui.core.labels import is_pandas
from sbi_rui.models.groups import Groups

__all__ = ["Sample", "as_frequencies", "as_rows", "refuse_rows", "require_counts"]

Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Sample:
    """Distinct `rows`, (m,) or (m, D), in increasing order, and how often each occurs.

    Only a test needs the `groups`. Parts of a sample, which serve fits, have none.
    """

    rows: Array
    counts: Array
    groups: Groups | None = None
    _memory: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def tally(
        cls, rows: Array, counts: Array | None = None, codes: Array | None = None
    ) -> "Sample":
        """`codes` numbers each row's group."""
        if counts is None and codes is None and rows.ndim == 1:
            return cls(*np.unique(rows, return_counts=True))
        counts = np.ones(len(rows), np.int64) if counts is None else counts
        if not (seen := counts > 0).all():
            rows, counts, codes = rows[seen], counts[seen], None if codes is None else codes[seen]
        ranks = _ranks(rows)
        representatives = np.empty(ranks.max(initial=-1) + 1, np.int64)
        representatives[ranks] = np.arange(len(rows))
        groups = None if codes is None else Groups.of(codes, ranks, counts)
        return cls(rows[representatives], np.bincount(ranks, counts).astype(np.int64), groups)

    def remembered(self, key: Hashable, compute: Callable[[], Result]) -> Result:
        """Something that takes a pass over the rows, worked out once. Nobody may change it."""
        if key not in self._memory:
            self._memory[key] = compute()
        return self._memory[key]

    def untallied(self) -> tuple[Array, Array, Array | None]:
        """The arguments of `tally` that give this sample."""
        if self.groups is None:
            return self.rows, self.counts, None
        return self.rows[self.groups.row], self.groups.count, self.groups.group

    def joined(self, other: "Sample") -> "Sample":
        """Both samples. They share no group, and the result has groups only if both do."""
        rows, counts, codes = self.untallied()
        other_rows, other_counts, other_codes = other.untallied()
        if codes is None or other_codes is None:
            all_codes = None
        else:
            all_codes = np.r_[codes, other_codes + codes.max() + 1]
        all_rows = np.concatenate([rows, other_rows])
        return Sample.tally(all_rows, np.r_[counts, other_counts], all_codes)

    def digest(self) -> str:
        """Rounding leaves both 0 and −0, and which stands for them in a tally depends on the
        processor's way of sorting. So they count as one."""
        return Sample(self.rows + 0.0, self.counts, self.groups).checksum()

    def checksum(self) -> str:
        """Of its very bytes."""
        data = self.rows.astype("<f8").tobytes() + self.counts.astype("<i8").tobytes()
        if (groups := self.groups) is not None:
            data += np.array([groups.group, groups.row, groups.count], "<i8").tobytes()
        return hashlib.sha256(data).hexdigest()

    @property
    def size(self) -> int:
        return int(self.counts.sum())

    @property
    def weights(self) -> Array:
        return self.counts / self.counts.sum()

    @property
    def mean(self) -> Array:
        return self.weights @ self.rows

    @property
    def sd(self) -> Array:
        return np.sqrt(self.weights @ (self.rows - self.mean) ** 2)

    @property
    def spread(self) -> float:
        """The interquartile range of one column, or failing that any positive unit."""
        low, high = self.quantiles([0.25, 0.75])
        return float(high - low or self.sd or abs(low) or 1.0)

    def remoteness(self) -> Array:
        """(m, D): how far each entry lies from its column's median, in typical such distances.

        Entries at the median do not count toward what is typical, so that a rare dummy's ones are
        not remote.
        """

        def median(values: Array, weights: Array) -> float:
            order = values.argsort()  # NumPy's weighted quantile takes ten times as long
            shares = np.cumsum(weights[order])
            return values[order[shares.searchsorted(shares[-1] / 2)]]

        columns = []
        for column in self.rows.reshape(len(self.rows), -1).T:
            gaps = abs(column - median(column, self.counts))
            columns.append(gaps / median(gaps, self.counts * (gaps > 0)) if gaps.any() else gaps)
        return np.column_stack(columns)

    def is_remote(self, distance: float, columns: slice = slice(None)) -> Array:
        """Which rows have an entry of such `remoteness`. None do, if most of them would."""
        farthest = self.remembered(
            ("remoteness", columns.stop), lambda: self.remoteness()[:, columns].max(1, initial=0)
        )
        return (farthest > distance) & (self.weights @ (farthest > distance) < 0.5)

    def where(self, kept: Array) -> "Sample":
        return self if kept.all() else Sample(self.rows[kept], self.counts[kept])

    def quantiles(self, levels: Any) -> Array:
        """Rows at the given shares of the sample's order."""
        return self.rows[self.positions(levels)]

    def positions(self, levels: Any) -> Array:
        return np.minimum(np.searchsorted(np.cumsum(self.weights), levels), len(self.rows) - 1)

    def thinned(self, most: int, rng: np.random.Generator) -> "Sample":
        """A stand-in of at most `most` rows: even quantiles, or random rows of several columns."""
        if len(self.rows) <= most:
            return self
        levels = (np.arange(most) + 0.5) / most if self.rows.ndim == 1 else rng.random(most)
        return Sample.tally(self.quantiles(levels))


def _ranks(rows: Array) -> Array:
    """Each row's place among the distinct rows, in order. NumPy's own way takes ten times as long,
    since it cannot stop at the first columns that tell all the rows apart."""
    ranks = np.zeros(len(rows), np.int64)
    for j, column in enumerate([rows] if rows.ndim == 1 else rows.T):
        values, in_column = np.unique(column, return_inverse=True)
        ranks = (
            np.unique(ranks * len(values) + in_column, return_inverse=True)[1] if j else in_column
        )
        if ranks.max(initial=-1) + 1 == len(rows):
            break
    return ranks


def as_rows(data: Any, columns: int | None = 1) -> Array:
    """Finite rows: (n,) for one column, else (n, columns). None accepts any number of columns."""
    names = list(data.columns) if is_pandas(data) and data.ndim == 2 else None
    try:
        rows = as_array(data, "The data")
    except InputError:
        for j, name in enumerate(names or ()):
            as_array(data.iloc[:, j], f"Column {name!r}")
        raise
    width = rows.shape[1] if rows.ndim == 2 else 1
    if rows.ndim not in (1, 2) or (columns is not None and width != columns):
        wanted = "rows of numbers" if columns is None else f"{columns} column(s), a row a case"
        raise InputError(f"The data have shape {rows.shape}, but this model takes {wanted}.")
    limits.refuse_above(limits.MAX_ROWS, len(rows), "The number of rows")
    missing = "is NaN, or a missing time. Remove or fill missing values first."
    refuse_rows(np.isnan(rows), rows, missing, names)
    refuse_rows(np.isinf(rows), rows, "is infinite: {}.", names)
    refuse_times(data)
    return rows.reshape(-1) if width == 1 else rows


def as_frequencies(counts: Any, length: int) -> Array | None:
    if counts is None:
        return None
    values = as_array(counts, "counts")
    if values.shape != (length,):
        raise InputError(f"counts has shape {values.shape}, but the data have {length} rows.")
    refuse_rows(~np.isfinite(values), values, "has a NaN or infinite frequency in counts: {}.")
    refuse_rows(values < 0, values, "has a negative frequency in counts: {}.")
    refuse_rows(
        values % 1 != 0,
        values,
        "has a fractional frequency in counts: {}. Give whole numbers, not proportions or weights.",
    )
    limits.refuse_above(limits.MAX_TOTAL_FREQUENCY, values.sum(), "The total frequency")
    return values.astype(np.int64)


def require_counts(values: Array, column: str = "") -> None:
    shown = "{}"
    if column:
        shown += f" in {column!r}".replace("{", "{{").replace("}", "}}")
    refuse_rows(values < 0, values, f"is negative ({shown}), but the model is for counts.")
    refuse_rows(
        values % 1 != 0,
        values,
        f"is fractional ({shown}), but the model is for counts. Give whole numbers, not "
        "proportions.",
    )


def refuse_rows(bad: Array, values: Array, problem: str, names: list[Any] | None = None) -> None:
    """Raise for the first bad entry. `{}` in `problem` stands for its value. The `names` are those
    of the columns."""
    if bad.any():
        entry = tuple(np.argwhere(bad)[0])
        where = f" It is in the column {names[entry[1]]!r}." if names and len(entry) > 1 else ""
        raise RowError(int(entry[0]), problem.format(f"{values[entry]:.10g}") + where)
