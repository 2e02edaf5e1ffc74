"""A regression's terms: the names by which people ask for one, and what its coefficients mean."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import permutations, product
from typing import TYPE_CHECKING, Any

import numpy as np

from sbi_rui.core.errors import InputError
from sbi_rui.core.expressions import as_written
from sbi_rui.models.design.transforms import Transform

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["Term", "Variable", "coefficients_of", "difference", "incomparable", "renamed"]

_MOST_REORDERED = 4  # variables of an interaction, up to which it may be named in any order


@dataclass(frozen=True, eq=False)
class Variable:
    """One side of an interaction, such as `C(site)` or `scale(age)`.

    Attributes:
        columns: Those of the data that it reads.
        label: The column, if it is a factor of that column's values.
        baseline: In words, the level or levels that a factor's others are measured from.
        transform: What evaluates it, if that rests on the fitted rows.
    """

    text: str
    columns: frozenset[str]
    label: str | None = None
    baseline: str | None = None
    transform: Transform | None = None

    @property
    def spellings(self) -> set[str]:
        if self.label is None:
            return {self.text, f"`{self.text}`"}
        return {self.text, self.label, as_written(self.label), f"C({as_written(self.label)})"}


@dataclass(frozen=True, eq=False)
class Term:
    """A product of `variables`. The intercept has none.

    Attributes:
        coefficients: The names of its quantities.
        part: Which of the model's predictors it belongs to, by the prefix of their names.
        contrasted: Those of its variables whose baseline has no coefficient of its own here.
    """

    variables: tuple[Variable, ...]
    coefficients: tuple[str, ...]
    part: str = ""
    contrasted: frozenset[str] = frozenset()

    @property
    def columns(self) -> frozenset[str]:
        return frozenset[str]().union(*(variable.columns for variable in self.variables))

    @property
    def changing(self) -> frozenset[str]:
        """The columns in which its coefficients are a change. A factor with a coefficient for each
        level is none of them: it stands in for the term that would lack it."""
        changing = [v for v in self.variables if v.baseline is None or v.text in self.contrasted]
        return frozenset[str]().union(*(variable.columns for variable in changing))

    def is_named(self, name: str) -> bool:
        if not self.variables:
            return False
        is_short = len(self.variables) <= _MOST_REORDERED
        orders = permutations(self.variables) if is_short else [self.variables]
        each = (product(*(variable.spellings for variable in order)) for order in orders)
        return name in {":".join(words) for spellings in each for words in spellings}


def renamed(terms: Iterable[Term], prefix: str) -> list[Term]:
    """The terms of a part whose coefficients begin with this prefix."""
    return [
        replace(term, coefficients=tuple(prefix + name for name in term.coefficients), part=prefix)
        for term in terms
    ]


def coefficients_of(name: str, terms: Sequence[Term]) -> list[str]:
    """Those of the term with this name: in every part, or in the one whose prefix it has."""
    named = [term for term in terms if term.is_named(name)] or [
        term
        for term in terms
        if name.startswith(term.part) and term.is_named(name.removeprefix(term.part))
    ]
    return [coefficient for term in named for coefficient in term.coefficients]


def incomparable(
    ours: Sequence[Term], theirs: Sequence[Term], table: Callable[[], "pd.DataFrame"]
) -> dict[str, str]:
    """Those of our coefficients that their fit measures from another baseline or on another scale,
    each with the reason. `table` gives the rows of our fit.

    A coefficient is a change in its own variables, where those of every larger term are at their
    baselines. So the intercept rests on them all, and in `a * b`, the effect of a rests on b.
    """
    reasons: dict[str, str] = {}
    for larger in ours:
        others = [v for term in theirs if term.part == larger.part for v in term.variables]
        for variable in larger.variables:
            if (reason := difference(variable, others)) is None:
                continue
            for term in ours:
                if term.part != larger.part or not term.changing <= larger.columns:
                    continue
                if variable in term.variables:
                    is_altered = _alters_its_own(variable, term, others, table)
                else:
                    is_altered = variable.columns <= larger.changing
                if is_altered:
                    reasons |= dict.fromkeys(term.coefficients, reason)
    return reasons


def difference(variable: Variable, others: Sequence[Variable]) -> str | None:
    """How the data coded it otherwise than the other fit's variables of the same columns."""
    rivals = [other for other in others if other.columns == variable.columns]
    rivals = [other for other in rivals if other.text == variable.text] or rivals
    for other in rivals:
        if variable.baseline and other.baseline and variable.baseline != other.baseline:
            return (
                f"{variable.text} is measured from {variable.baseline} in one fit and from "
                f"{other.baseline} in the other. Give both the same levels, with the same one first"
            )
        if variable.transform is not None and not _have_one_state(variable, other):
            return (
                f"{variable.text} rests on each sample's own rows. Write its constants as "
                "numbers, as in I((age - 50) / 10)"
            )
    return None


def _have_one_state(first: Variable, second: Variable) -> bool:
    if first.transform is None or second.transform is None or not first.transform.is_row_wise:
        return False
    return _agree(vars(first.transform.constants), vars(second.transform.constants))


def _agree(first: Any, second: Any) -> bool:
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(_agree(first[k], second[k]) for k in first)
    first, second = np.asarray(first), np.asarray(second)
    if first.shape == second.shape and first.dtype.kind == second.dtype.kind == "f":
        return np.allclose(first, second, 1e-9, 1e-12)
    return np.array_equal(first, second)


def _alters_its_own(
    variable: Variable, term: Term, others: Sequence[Variable], table: Callable[[], "pd.DataFrame"]
) -> bool:
    """A level's own mean needs no baseline, and a slope is the same after `center`."""
    twin = next((other for other in others if other.text == variable.text), None)
    if variable.transform is None or twin is None or twin.transform is None:
        return variable.text in term.contrasted
    if variable.baseline is not None or not variable.transform.is_row_wise:
        return True
    try:
        ours, theirs = (each.numbers(table()) for each in (variable.transform, twin.transform))
    except InputError:  # theirs cannot code our rows
        return True
    return bool((np.ptp(1.0 * ours - theirs, axis=0) > 1e-9 * np.ptp(1.0 * ours, axis=0)).any())
