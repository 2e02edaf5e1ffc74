"""Successes out of trials. The trials travel as a last column, with its coefficient pinned at 0."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sbi_rui.core.arrays import Array, as_array
from sbi_rui.core.errors import InputError, unknown_name
from sbi_rui.core.formulas import Syntax
from sbi_rui.core.labels import require_same_order
from sbi_rui.models.design.columns import as_table, canonical
from sbi_rui.models.design.factors import Coding, x_and_y
from sbi_rui.models.design.terms import Term, Variable
from sbi_rui.models.sample import refuse_rows

__all__ = ["TRIALS", "WithTrials", "require_trials", "trials_in", "without_trials"]

TRIALS = "(trials)"


@dataclass(frozen=True)
class WithTrials:
    """`trials` is a column's name, one number for all rows, or a number for each."""

    coding: Coding
    trials: Any
    formula: str | None

    @property
    def columns(self) -> list[str]:
        return [*self.coding.columns, TRIALS]

    @property
    def pinned(self) -> dict[str, float]:
        return {**self.coding.pinned, TRIALS: 0.0}

    @property
    def cautions(self) -> list[str]:
        return self.coding.cautions

    @property
    def terms(self) -> list[Term]:
        return self.coding.terms

    @property
    def response_variable(self) -> Variable | None:
        return self.coding.response_variable

    def serves(self, data: Any) -> bool:
        if isinstance(self.trials, str) and _table_in(data, self.formula) is None:
            return False
        return self.coding.serves(without_trials(data, self.trials, self.formula))

    def design(self, table: Any) -> Array:
        return np.column_stack([self.coding.design(table), np.ones(len(table))])

    def inputs(self, table: Any) -> dict[str, str]:
        return self.coding.inputs(table)

    def rows(self, data: Any) -> Array:
        rows = self.coding.rows(without_trials(data, self.trials, self.formula))
        return np.insert(rows, -1, trials_in(data, self.trials, self.formula, len(rows)), axis=1)


def trials_in(data: Any, trials: Any, formula: str | None, rows: int) -> Array:
    """Each of so many rows' trials."""
    table = _table_in(data, formula)
    if isinstance(trials, str):
        trials = canonical(trials, table[trials])
    else:
        require_same_order(data=table, trials=trials)
    if (trials := as_array(trials, "trials")).shape not in ((), (rows,)):
        raise InputError(
            f"trials has shape {trials.shape}, but the data have {rows} rows. Give it as a "
            "column's name, which serves any rows."
        )
    require_trials(trials := np.broadcast_to(trials, rows))
    return trials


def require_trials(trials: Array) -> None:
    is_whole = np.isfinite(trials) & (trials >= 1) & (np.floor(trials) == trials)
    refuse_rows(~is_whole, trials, "has {} trials. It takes a whole number from 1.")


def without_trials(data: Any, trials: Any, formula: str | None) -> Any:
    """The column of trials is no covariate, unless a formula names it."""
    if not isinstance(trials, str):
        return data
    if (table := _table_in(data, formula)) is None:
        raise InputError(f"trials={trials!r} names a column, but the data are not a DataFrame.")
    if trials not in table.columns:
        raise unknown_name("column for trials", trials, map(str, table.columns))
    if formula is None:
        return table.drop(columns=trials), data[1]
    return table if trials in Syntax.of(formula).names else table.drop(columns=trials)


def _table_in(data: Any, formula: str | None) -> Any:
    return as_table(data if formula is not None else x_and_y(data)[0])
