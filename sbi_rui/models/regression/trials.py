"""Reading a regression of successes out of trials, or of a yes or no."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from sbi_rui.core.arrays import Array, whole
from sbi_rui.core.errors import InputError
from sbi_rui.models.design.factors import Coding, ResponseError, rows_in
from sbi_rui.models.design.trials import (
    TRIALS,
    WithTrials,
    require_trials,
    trials_in,
    without_trials,
)
from sbi_rui.models.regression.base import Regression
from sbi_rui.models.sample import refuse_rows
from sbi_rui.models.tags import Work

__all__ = ["OutOfTrials"]

_USE_TRIALS = (
    "For successes out of trials, make the number of successes the response, and name the column "
    "of trials, as in LogisticRegression(formula='dead ~ dose', trials='n')."
)


class OutOfTrials(Regression):
    discrete = True
    link, least = "logit", 0

    def __init__(
        self,
        intercept: Any = None,
        coef: Any = None,
        *,
        formula: str | None = None,
        trials: Any = None,
    ) -> None:
        super().__init__(intercept, coef, formula=formula)
        is_column = np.ndim(trials) > 0
        if not (trials is None or is_column or isinstance(trials, str)):
            trials = whole(trials, "trials")
        self.trials = trials
        if trials is not None:
            self.settings["trials"] = TRIALS if is_column else trials
            self.work = Work(row_work=2)
            self.may_be_overdispersed = True

    def _coding_of(self, data: Any, is_whole: bool, weights: Array | None) -> Coding:
        with _pointing_to_trials():
            covariates = without_trials(data, self.trials, self.formula)
            if self.trials is not None:
                trials = trials_in(data, self.trials, self.formula, rows_in(data))
                weights = trials if weights is None else trials * weights
            coding = super()._coding_of(covariates, is_whole, weights)
        return coding if self.trials is None else WithTrials(coding, self.trials, self.formula)

    def read(self, data: Any) -> Array:
        with _pointing_to_trials():
            return super().read(data)

    def check_responses(self, y: Array, rows: Array) -> None:
        n = self.greatest(rows)
        if self.trials is None:
            problem = f"has the outcome {{}}, which must be 0 or 1. {_USE_TRIALS}"
        else:
            require_trials(n)
            problem = (
                "has {} successes, which must be a whole number from 0 to its trials. Multiply a "
                "proportion by the trials, and round it."
            )
        refuse_rows((y < 0) | (y > n) | (y % 1 != 0), y, problem)

    def greatest(self, x: Any) -> Any:
        assert self.columns is not None
        return 1 if self.trials is None else x[:, self.columns.index(TRIALS)]


@contextmanager
def _pointing_to_trials() -> Iterator[None]:
    try:
        yield
    except ResponseError as error:
        raise InputError(f"{error} {_USE_TRIALS}") from None
