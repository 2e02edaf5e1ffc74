"""The items of a questionnaire. Inside, an answer is its place among its item's answers."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core import limits
from sbi_rui.core.arrays import Array, refuse_times
from sbi_rui.core.errors import InputError, RowError
from sbi_rui.models.design.columns import as_table, canonical, is_categorical
from sbi_rui.models.sample import Sample

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["MISSING", "Items"]

MISSING = -1
_MOST_ANSWERS = 20
# So many rows would have two of the answers, if the items were independent. With fewer, none may by
# chance: the probability is e⁻¹⁰ for each set.
_EXPECTED_TOGETHER = 10


class Maps(NamedTuple):
    """Of all A answers to the J items, and of a class's m parameters."""

    item: Tensor  # (A, J): 1 for each answer's item
    code: Tensor  # (A,): its place there
    is_first: Tensor
    is_implied: Tensor  # 1 for the first of just two, which has no parameter
    spread: Tensor  # (m, A): with `is_implied`, from the parameters to the chances
    score: Tensor  # (A, J): from 0 for an item's first answer to 1 for its last


@dataclass(frozen=True, eq=False)
class Items:
    names: list[str]
    answers: list[list[Any]]
    has_missing: bool

    @classmethod
    def of(cls, data: Any) -> "Items":
        table = _as_frame(data)
        if len(table) < limits.MIN_ROWS:
            raise InputError(f"Too few rows: {len(table)}, and it takes {limits.MIN_ROWS}.")
        is_named = all(isinstance(name, str) for name in table.columns)
        names = [name if is_named else str(j + 1) for j, name in enumerate(table.columns)]
        answers = [_answers(name, table.iloc[:, j]) for j, name in enumerate(names)]
        return cls(names, answers, bool(table.isna().any(axis=None)))

    @property
    def are_two_each(self) -> bool:
        return all(len(answers) == 2 for answers in self.answers)

    @property
    def are_yes_or_no(self) -> bool:
        return all(answers == [0, 1] for answers in self.answers)

    @property
    def is_plain(self) -> bool:
        return self.are_yes_or_no and not self.has_missing

    @property
    def patterns(self) -> int:
        return math.prod(map(len, self.answers))

    @cached_property
    def labels(self) -> list[str]:
        """Of a class's parameters."""
        return [
            name if answers == [0, 1] else f"{name}[{answer}]"
            for name, answers in zip(self.names, self.answers, strict=True)
            for answer in answers[len(answers) == 2 :]
        ]

    @property
    def answers_by_label(self) -> Array:
        return np.array(
            [len(answers) for answers in self.answers for _ in answers[len(answers) == 2 :]]
        )

    @property
    def note(self) -> str:
        if not self.has_missing:
            return ""
        return (
            "Missing answers are left out of their rows. That assumes that whether one is missing "
            "depends at most on the answers that were given."
        )

    @cached_property
    def maps(self) -> Maps:
        sizes = torch.tensor([len(answers) for answers in self.answers])
        item = torch.eye(len(sizes), dtype=torch.float64).repeat_interleave(sizes, dim=0)
        code = torch.cat([torch.arange(len(answers)) for answers in self.answers]).double()
        size = item @ sizes.double()
        implied = ((code == 0) & (size == 2)).double()
        spread = torch.eye(len(code), dtype=torch.float64)[implied == 0]
        spread -= spread @ item @ item.T * implied
        return Maps(item, code, code == 0, implied, spread, item * (code / (size - 1))[:, None])

    def given(self, x: Tensor) -> Tensor:
        """For rows of codes, 1 for each answer that was given, (…, A)."""
        maps = self.maps
        return (x @ maps.item.T == maps.code).to(x)

    def codes(self, data: Any) -> Array:
        import pandas as pd

        table = _as_frame(data)
        table = table[self.names] if set(table.columns) == set(self.names) else table
        if table.shape[1] != len(self.names):
            raise InputError(
                f"The data have shape {table.shape}, but this model takes {len(self.names)} "
                "column(s), a row a case."
            )
        rows = np.full(table.shape, float(MISSING))
        for j, (name, answers) in enumerate(zip(self.names, self.answers, strict=True)):
            is_given = table.iloc[:, j].notna().to_numpy() | (not self.has_missing)
            column = _as_answers(name, table.iloc[:, j][is_given])
            codes = pd.Index(answers, dtype=object).get_indexer(column.astype(object))
            for k in np.flatnonzero(codes < 0)[:1]:
                raise RowError(
                    int(np.flatnonzero(is_given)[k]),
                    f"has the answer {column.tolist()[k]!r} to {name!r}, which the model's first "
                    "data lacked. Make the column a Categorical that lists every answer.",
                )
            rows[is_given, j] = codes
        return rows

    def table(self, rows: Array) -> Any:
        import pandas as pd

        if self.is_plain:
            return rows
        columns = zip(self.names, rows.T.astype(int), self.answers, strict=True)
        return pd.DataFrame(
            {name: pd.Categorical.from_codes(codes, answers) for name, codes, answers in columns}
        )

    def cautions(self, sample: Sample, rows: str) -> list[str]:
        has_two = np.array([len(answers) == 2 for answers in self.answers])
        names = np.array(self.names)
        exclusive = [
            f"The items {', '.join(map(repr, names[items].tolist()))} exclude one another: none of "
            f"the {rows} has {self.answers[items[0]][code]} for two of them. If they code one "
            "question, they break the model's assumption that items are independent within a "
            "class, and the classes may only repeat that question. Give it as one column."
            for code in (1, 0)
            for items in _exclusive_items((sample.rows == code) & has_two, sample.counts)
        ]
        return exclusive + [
            f"The item {name!r} has the answers {', '.join(map(str, answers))}. If one of them "
            "stands for a missing answer, replace it by NaN or a blank. Otherwise it counts as an "
            "answer."
            for name, answers in zip(self.names, self.answers, strict=True)
            if all(isinstance(answer, int) for answer in answers) and _has_a_code(answers)
        ]


def _has_a_code(answers: list[int]) -> bool:
    """Such as 9 or −1, beside the answers 0 and 1."""
    return len(answers) > 2 and (np.ptp(answers) >= len(answers) or sorted(answers)[0] < 0)


def _as_frame(data: Any) -> "pd.DataFrame":
    import pandas as pd

    if (table := as_table(data)) is not None:
        return table
    try:
        return pd.DataFrame(data.detach().cpu().numpy() if torch.is_tensor(data) else data)
    except (TypeError, ValueError):
        raise InputError(
            "The data must have a row for each person, and a column an item."
        ) from None


def _as_answers(name: str, column: "pd.Series") -> "pd.Series":
    """Truth values count as 0 and 1."""
    column = canonical(name, column)
    if is_categorical(column):
        column = column.cat.rename_categories(_plain)
    refuse_times(column, name)
    return column.astype(np.int64) if column.dtype == bool else column


def _plain(value: Any) -> Any:
    """As a saved file can hold it."""
    is_number = isinstance(value, int | float | np.number | np.bool_)
    return (int(value) if value % 1 == 0 else float(value)) if is_number else str(value)


def _answers(name: str, with_missing: "pd.Series") -> list[Any]:
    column = _as_answers(name, with_missing.dropna())
    if column.dtype.kind == "f":
        for k in np.flatnonzero(column % 1 != 0)[:1]:
            raise RowError(
                int(np.flatnonzero(with_missing.notna())[k]),
                f"has {column[k]:g} in the column {name!r}, and an answer is a whole number or a "
                "word. For measurements, use a GaussianMixture.",
            )
    levels = column.cat.categories if is_categorical(column) else np.unique(column)
    if set(answers := list(map(_plain, levels))) <= {0, 1} and answers:
        return [0, 1]
    if not 2 <= len(answers) <= _MOST_ANSWERS:
        raise InputError(
            f"The item {name!r} has {len(answers):,} different answer(s), and it takes from 2 to "
            f"{_MOST_ANSWERS}. Leave it out, or merge some."
        )
    return answers


def _exclusive_items(answers: Array, counts: Array) -> list[list[int]]:
    """Sets of items, no two of which ever have the answer together, where chance would not do."""
    together = (answers.T * counts.astype(float)) @ answers
    expected = np.outer(together.diagonal(), together.diagonal()) / counts.sum()
    exclusive_sets = []
    left = np.flatnonzero(together.diagonal()).tolist()
    while left:
        items = [left.pop(0)]
        for j in left:
            if not together[j, items].any():
                items.append(j)
        if np.triu(expected[np.ix_(items, items)], 1).sum() >= _EXPECTED_TOGETHER:
            exclusive_sets.append(items)
            left = [j for j in left if j not in items]
    return exclusive_sets
