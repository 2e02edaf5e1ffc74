"""Regression of a time that may be censored, with a share who never have the event.

log T is the linear predictor plus a standard error over the `shape`. That is the accelerated
failure time model, and with a cure part it is Farewell's (1982) mixture.
"""

import math
from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError, unknown_name
from sbi_rui.models.conditional import Mean, Picture
from sbi_rui.models.regression.law import RowMoments
from sbi_rui.models.regression.predictors import Scalar
from sbi_rui.models.regression.two_parts import TwoParts
from sbi_rui.models.sample import Sample, refuse_rows
from sbi_rui.models.tags import Divergences
from sbi_rui.models.univariate.normal import LOG_ROOT_2PI

__all__ = ["SurvivalRegression"]

_HIGHEST = 300.0  # of a standard error, past which a Weibull's hazard would overflow
# log f, log S, and the slope of log f
_ERRORS: dict[str, Callable[[Tensor], tuple[Tensor, ...]]] = {
    "weibull": lambda z: (z - (e := z.clamp(max=_HIGHEST).exp()), -e, 1 - e),
    "lognormal": lambda z: (-(z**2) / 2 - LOG_ROOT_2PI, torch.special.log_ndtr(-z), -z),
    "loglogistic": lambda z: (logsigmoid(z) + (s := logsigmoid(-z)), s, -(z / 2).tanh()),
}


class SurvivalRegression(TwoParts):
    """The time to an event, where some rows were followed only for a while without having it.

    Args:
        formula: Such as "time ~ age | ulcer". The terms before any | act on log time, so a positive
            coefficient means a later event. Those after it act on the log odds of a cure, and their
            coefficients begin `cure_`. Write "| 1" for one share of cures, and no | for none.
        event: A column, or an expression such as "status == 1". It is 1 for an event at that time,
            and 0 for a time that is censored.
        family: "weibull" or "loglogistic", which have a `shape`; or "lognormal", which has an `sd`.
        coef: By name, a coefficient's bounds, or a number that fixes it.
    """

    link, least = "log", 0
    picture = Picture.SURVIVAL
    has_local_test = False
    divergences = Divergences(
        ("kl",), "it would need the law of the censoring, which the model leaves open"
    )
    prefix, second_part = "cure_", "cures"
    needs_second = False

    def __init__(
        self, formula: str, event: str, family: str = "weibull", *, coef: Any = None
    ) -> None:
        if not isinstance(event, str):
            raise InputError("event must be a column's name or text such as 'status == 1'.")
        if not isinstance(family, str) or family not in _ERRORS:
            raise unknown_name("family", family, _ERRORS)
        super().__init__(formula, coef, event=event, family=family)
        self.event = event
        self._power = -1 if family == "lognormal" else 1

    def scalars(self) -> list[Scalar]:
        return [Scalar("shape" if self._power > 0 else "sd", None)]

    def _standard(self, at: list[Tensor], y: Tensor) -> tuple[Tensor, ...]:
        """The shape, z, and the error's three functions at z."""
        z = (y.log() - at[0]) * (shape := at[-1] ** self._power)
        return shape, z, *_ERRORS[self.settings["family"]](z)

    def log_survival_at(self, at: list[Tensor], y: Tensor) -> Tensor:
        log_s = self._standard(at, y)[3]
        return log_s if len(at) == 2 else torch.logaddexp(log_s, at[1]) + logsigmoid(-at[1])

    def log_density_at(self, at: list[Tensor], y: Tensor, x: Tensor) -> Tensor:
        shape, _, log_f, log_s, _ = self._standard(at, y)
        log_s = log_s if len(at) == 2 else torch.logaddexp(log_s, at[1])
        log_p = torch.where(x[:, -2] == 1, log_f + shape.log() - y.log(), log_s)
        return log_p if len(at) == 2 else log_p.add_(logsigmoid(-at[1]))

    def row_gradients_at(self, at: list[Tensor], y: Tensor, x: Tensor) -> list[Tensor]:
        shape, z, log_f, log_s, slope = self._standard(at, y)
        event = x[:, -2]
        cure = [] if len(at) == 2 else [(1 - event) * (at[1] - log_s).sigmoid() - at[1].sigmoid()]
        log_s = log_s if len(at) == 2 else torch.logaddexp(log_s, at[1])
        in_z = torch.where(event == 1, slope, -(log_f - log_s).exp())
        return [-shape * in_z, *cure, (in_z * z + event) * self._power / at[-1]]

    def row_moments_at(self, at: list[Tensor], x: Tensor, power: float) -> RowMoments:
        """The rows' own stand in for the model's. They only shape the first θ of a search."""
        gradients = self.row_gradients_at(at, x[:, -1], x)
        one = torch.ones_like(at[-1])
        pairs = combinations_with_replacement(range(len(at)), 2)
        second = {(j, k): gradients[j] * gradients[k] for j, k in pairs}
        return RowMoments(one, [0 * one] * len(at), second)

    def mean_and_sd_at(self, at: list[Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean may be infinite. This is the median time of those who are not cured."""
        middle = math.log(math.log(2)) * (self.settings["family"] == "weibull")
        return (median := (at[0] + middle / at[-1]).exp()), median

    def mean_response(self, time: float | None) -> Mean:
        def chance(at: list[Tensor], x: Tensor) -> Tensor:
            return self.log_survival_at(at, x.new_tensor(time)).exp()

        return super().mean_response(None) if time is None else self.mean_of(chance, (0, 1))

    def tallies(self, sample: Sample) -> dict[str, int]:
        events = int(sample.counts @ sample.rows[:, -2])
        return {"n_events": events, "n_censored": sample.size - events}

    def signs(self, rows: Array) -> Array:
        return 1.5 - 4 * rows[:, -2]

    def check_responses(self, y: Array, rows: Array) -> None:
        name, events = self.response_name, rows[:, -2]
        refuse_rows(y <= 0, y, f"has {{}} in {name!r}, and a time must be above 0.")
        text = f"has {{}} for the event {self.event!r}, which must be 1, or 0 if it is censored."
        refuse_rows(
            (events != 0) & (events != 1), events, f"{text} Write one such as 'status == 1'."
        )
