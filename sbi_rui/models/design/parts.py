"""A formula of two parts, such as "y ~ a + b | c", and a column of events beside it.

Each part is a formula of its own. A row has the first's columns, then the second's, then any event.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError
from sbi_rui.core.expressions import as_written, outside_quotes
from sbi_rui.core.formulas import Syntax
from sbi_rui.models.design.columns import as_table
from sbi_rui.models.design.formula import Formula, WordsAsResponse
from sbi_rui.models.design.terms import Term, Variable, renamed

__all__ = ["EVENT", "TwoPartFormula", "event_term", "parts_of"]

EVENT = "(event)"
_ROLES = ["factor", "number", "offset"]  # a column has the first that it has in either part


def parts_of(text: Any) -> list[str]:
    """One formula or two, each with the response. A | within brackets is a logical or."""
    if not isinstance(text, str):
        raise InputError(f"formula must be text, such as 'y ~ x | z', not {text!r}.")
    marked, depth, cuts = text, 0, []
    for symbol, mark in zip("([{)]}|~", "\1\1\1\2\2\2\3\4", strict=True):
        marked = outside_quotes(marked, symbol, mark)
    for place, mark in enumerate(marked):
        depth += (mark == "\1") - (mark == "\2")
        if mark == "\3" and not depth:
            cuts.append(place)
    if len(cuts) > 1 or (cuts and not -1 < marked.find("\4") < cuts[0]):
        raise InputError(f"A formula has one ~ and at most one | after it: {text!r}.")
    if not cuts:
        return [text]
    if not text[cuts[0] + 1 :].strip():
        raise InputError(f"Nothing follows the | in {text!r}. For an intercept alone, write | 1.")
    return [text[: cuts[0]].rstrip(), text[: marked.index("\4") + 1] + text[cuts[0] + 1 :]]


def event_term(event: str, columns: Any = ()) -> str:
    """A column's name or an expression, as one term of a formula."""
    is_name = event in columns or not any(symbol in event for symbol in "=<>(&|~`+-*")
    return as_written(event) if is_name else f"I({event})"


def _events(event: str, table: Any) -> Formula:
    try:
        return Formula.of(f"{event_term(event, table.columns)} ~ 1", table, True, shown=event)
    except WordsAsResponse as error:
        levels = table[event].drop_duplicates().tolist()[:6] if event in table.columns else []
        listed = f" ({', '.join(map(repr, levels))})" if levels else ""
        raise InputError(
            f"The event {event!r} holds words{listed}. Say which of them means that the event "
            f"happened, in this form: event=\"{error.comparison.rpartition(' == ')[0]} == '…'\"."
        ) from None


@dataclass(frozen=True)
class TwoPartFormula:
    """The second part's columns begin with the `prefix`. The `event` has no terms."""

    formulas: list[Formula]
    prefix: str
    event: Formula | None

    @classmethod
    def of(
        cls,
        texts: list[str],
        prefix: str,
        event: str | None,
        data: Any,
        is_whole: bool,
        weights: Array | None,
    ) -> "TwoPartFormula":
        table, of_events = as_table(data), None
        if event is not None and table is not None:
            of_events = _events(event, table)
            named = {name for text in texts for name in Syntax.of(text).names}
            unnamed = set(of_events.response.names) - named  # so that a dot leaves them out
            data = table.drop(columns=list(unnamed & set(table.columns)))
        formulas = [Formula.of(text, data, is_whole, weights) for text in texts]
        for name in [name for name in formulas[0].columns if name.startswith(prefix)][:1]:
            raise InputError(f"Only the second part's names may begin {prefix!r}. Rename {name!r}.")
        return cls(formulas, prefix, of_events)

    @property
    def _prefixed(self) -> list[tuple[str, Formula]]:
        return list(zip(["", self.prefix], self.formulas, strict=False))

    @property
    def columns(self) -> list[str]:
        names = [prefix + name for prefix, part in self._prefixed for name in part.columns]
        return names if self.event is None else [*names, EVENT]

    @property
    def pinned(self) -> dict[str, float]:
        return {prefix + k: v for prefix, part in self._prefixed for k, v in part.pinned.items()}

    @property
    def cautions(self) -> list[str]:
        every = [*self.formulas, *filter(None, [self.event])]
        return list(dict.fromkeys(text for part in every for text in part.cautions))

    @property
    def terms(self) -> list[Term]:
        return [term for prefix, part in self._prefixed for term in renamed(part.terms, prefix)]

    @property
    def response_variable(self) -> Variable:
        return self.formulas[0].response_variable

    def serves(self, data: Any) -> bool:
        return as_table(data) is not None

    def rows(self, data: Any) -> Array:
        by_part = [part.rows(data) for part in self.formulas]
        events = [] if self.event is None else [self.event.rows(data)]
        return np.column_stack([*(part[:, :-1] for part in by_part), *events, by_part[0][:, -1]])

    def design(self, table: Any) -> Array:
        events = [] if self.event is None else [np.ones(len(table))]
        return np.column_stack([*(part.design(table) for part in self.formulas), *events])

    def inputs(self, table: Any) -> dict[str, str]:
        roles: dict[str, str] = {}
        for name, role in (pair for part in self.formulas for pair in part.inputs(table).items()):
            roles[name] = min(role, roles.get(name, role), key=_ROLES.index)
        return roles
