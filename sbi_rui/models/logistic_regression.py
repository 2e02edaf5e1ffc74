"""Logistic regression, of a yes or no or of successes out of trials."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from sbi_rui.core.arrays import Array, whole
from sbi_rui.core.errors import InputError
from sbi_rui.models.design.factors import Coding, ResponseError
from sbi_rui.models.design.trials import TRIALS, WithTrials, without_trials
from sbi_rui.models.regression import Regression, RowMoments
from sbi_rui.models.sample import refuse_rows

__all__ = ["LogisticRegression"]

_USE_TRIALS = (
    "For successes out of trials, make the number of successes the response, and name the column "
    "of trials, as in LogisticRegression(formula='dead ~ dose', trials='n')."
)
# A sum over the successes takes so many nodes on each side of the mean, with at least so many in
# each sd. That spans 8 sds or more, and the sum is then right to about seven digits.
_NODES_A_SIDE, _NODES_AN_SD = 24, 3


class LogisticRegression(Regression):
    """y given x is 1 with log odds `intercept` + x · coefficients, and otherwise 0.

    With `trials`, y is the number of successes in so many trials that each have those odds. Give a
    column's name, one number for all the rows, or a number for each. The row remains the unit that
    must be independent, so its trials need not be.
    """

    discrete = True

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
            self.row_work, self.may_be_overdispersed = 2, True

    def _coding_of(self, data: Any, is_whole: bool) -> Coding:
        with _pointing_to_trials():
            coding = super()._coding_of(without_trials(data, self.trials, self.formula), is_whole)
        return coding if self.trials is None else WithTrials(coding, self.trials, self.formula)

    def read(self, data: Any) -> Array:
        with _pointing_to_trials():
            rows = super().read(data)
        y, n = rows[:, -1], self._trials_in(rows)
        if self.trials is None:
            problem = f"has the outcome {{}}, which must be 0 or 1. {_USE_TRIALS}"
        else:
            refuse_rows((n < 1) | (n % 1 != 0), n, "has {} trials. It takes a whole number from 1.")
            problem = (
                "has {} successes, which must be a whole number from 0 to its trials. Multiply a "
                "proportion by the trials, and round it."
            )
        refuse_rows((y < 0) | (y > n) | (y % 1 != 0), y, problem)
        return rows

    def _trials_in(self, rows: Any) -> Any:
        assert self.columns is not None
        return 1 if self.trials is None else rows[:, self.columns.index(TRIALS)]

    def _pull(self, rows: Array) -> Array:
        return 1.0 * (rows[:, -1] == self._trials_in(rows)) - (rows[:, -1] == 0)

    def _shrunk(self, rows: Array, leverage: Array) -> Array:
        return (rows[:, -1] + leverage / 2) / (1 + leverage / self._trials_in(rows))

    def _working(self, predictor: Array, rows: Array, extra: float) -> tuple[Array, Array]:
        prob, n = 1 / (1 + np.exp(-predictor.clip(-30, 30))), self._trials_in(rows)
        return n * prob * (1 - prob), (rows[:, -1] / n - prob) / (prob * (1 - prob))

    def log_density_at(self, at: list[Tensor], x: Tensor) -> Tensor:
        odds, y = at[0], x[:, -1]
        if self.trials is None:
            return logsigmoid(odds.mul_(2 * y - 1))
        return _log_binomial(y, self._trials_in(x), logsigmoid(odds), logsigmoid(-odds))

    def row_slopes_at(self, at: list[Tensor], x: Tensor) -> list[Tensor]:
        odds, y = at[0], x[:, -1]
        if self.trials is None:
            sign = 2 * y - 1
            return [odds.mul_(-sign).sigmoid_().mul_(sign)]
        return [y * odds.neg().sigmoid_() - (self._trials_in(x) - y) * odds.sigmoid()]

    def row_moments_at(self, at: list[Tensor], x: Tensor, power: float) -> RowMoments:
        odds, n = at[0], self._trials_in(x)
        yes, no = odds.sigmoid(), odds.neg().sigmoid_()
        if not power:
            return torch.ones_like(at[0][:, :1]), [0 * at[0][:, :1]], [yes.mul_(no).mul_(n)]
        mass, first, second = (torch.zeros_like(odds) for _ in range(3))
        for y, masses in _powered_masses(odds, odds.new_ones(len(x)) * n, power):
            slope = y * no - (n - y) * yes
            mass += masses
            first += masses.mul_(slope)
            second += masses.mul_(slope)
        return mass, [first], [second]

    def power_integral_at(self, at: list[Tensor], beta: float, x: Tensor) -> Tensor:
        odds = at[0]
        if self.trials is None:
            prob = odds.sigmoid_()
            return prob ** (1 + beta) + (1 - prob) ** (1 + beta)
        parts = _powered_masses(odds, self._trials_in(x), beta)
        return sum((masses for _, masses in parts), torch.zeros_like(odds))


def _log_binomial(y: Tensor, n: Tensor, log_yes: Tensor, log_no: Tensor) -> Tensor:
    ways = torch.lgamma(n + 1) - torch.lgamma(y + 1) - torch.lgamma(n - y + 1)
    return (y * log_yes).addcmul_(n - y, log_no).add_(ways)


def _powered_masses(odds: Tensor, n: Tensor, power: float) -> Iterator[tuple[Tensor, Tensor]]:
    """Nodes y, each with its weight times p(y)^(1+γ). Few trials have a node for every y."""
    log_yes, log_no, most = logsigmoid(odds), logsigmoid(-odds), int(n.max())
    first, step = torch.zeros_like(n), torch.ones_like(n)
    if most > 2 * _NODES_A_SIDE:
        sd = (log_yes + log_no).exp_().mul_(n).sqrt_()
        step = sd.div_(_NODES_AN_SD).ceil_().clamp_(min=1)
        first = log_yes.exp().mul_(n).round_().sub_(step, alpha=_NODES_A_SIDE)
    for k in range(min(most, 2 * _NODES_A_SIDE) + 1):
        y = first + k * step
        inside = torch.minimum(y.clamp(min=0), n)
        masses = _log_binomial(inside, n, log_yes, log_no).mul_(1 + power).exp_()
        yield inside, masses.mul_(step * (inside == y))


@contextmanager
def _pointing_to_trials() -> Iterator[None]:
    try:
        yield
    except ResponseError as error:
        raise InputError(f"{error} {_USE_TRIALS}") from None
