"""What regressions share. They model y given x; inside, a row is the covariates followed by y.

A new regression is its law (see `ResponseLaw`), any `scalars`, and a first `guess`.
"""

import copy
from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError
from sbi_rui.core.formulas import Syntax
from sbi_rui.models.conditional import ConditionalModel, Mean
from sbi_rui.models.design.factors import (
    Coding,
    Factors,
    Matrix,
    as_frame,
    frequencies_in,
    named_frame,
    rows_of,
    x_and_y,
)
from sbi_rui.models.design.formula import INTERCEPT, Formula
from sbi_rui.models.moments import unit_of
from sbi_rui.models.parameters import suffixed
from sbi_rui.models.regression import starts
from sbi_rui.models.regression.law import ResponseLaw, RowMoments
from sbi_rui.models.regression.mean_derivatives import summed_derivative
from sbi_rui.models.regression.predictors import Linear, Predictors, Scalar
from sbi_rui.models.regression.separation import undetermined
from sbi_rui.models.sample import Sample, refuse_rows, require_counts
from sbi_rui.spaces import Space

__all__ = ["Regression"]

_REACH = 6.0  # of a coefficient's window, in steps that move the predictor by its unit
_TRIMMINGS = 4  # refits to the half of the rows that fit best


class Regression(ResponseLaw, ConditionalModel):
    """θ = (the intercept, one coefficient a column, …).

    Args:
        intercept: Its bounds, or a number that fixes it; 0 leaves it out.
        coef: Bounds or a number for all the coefficients, or a dict of them by name.
        formula: Such as "y ~ dose * C(site) + offset(np.log(years))". The data are then one
            DataFrame. Without one they are the pair `(X, y)`, where a DataFrame's columns name the
            coefficients, and a column of words or a Categorical is a factor.
    """

    link: Literal["identity", "log", "logit"] = "identity"  # from the mean to the first predictor
    binary_predictors: tuple[int, ...] = ()  # those of a part of the response that is yes or no
    predictors: Predictors

    def __init__(
        self, intercept: Any = None, coef: Any = None, *, formula: str | None = None
    ) -> None:
        if formula is not None and not isinstance(formula, str):
            raise InputError(f"formula must be text, such as 'y ~ x', not {formula!r}.")
        if isinstance(intercept, str):
            raise InputError(f"Give a formula by name: formula={intercept!r}.")
        coef = dict(coef) if isinstance(coef, Mapping) else coef
        super().__init__(intercept=intercept, coef=coef, formula=formula)
        self.formula = formula
        self.implied: dict[str, float] = {}  # the coefficients that the formula pins
        self._coding_cautions: list[str] = []

    @abstractmethod
    def guess(self, rows: Array, weights: Array) -> Array:
        """A rough θ for these rows, without regard to bounds. The weights sum to 1."""

    def scalars(self) -> list[Scalar]:
        """The predictors after the linear one."""
        return []

    def linear_predictors(self) -> list[Linear]:
        assert self.columns is not None
        names = [INTERCEPT if self.formula else "intercept", *self.columns]
        bounds = self.settings["intercept"], self.settings["coef"]
        return [Linear.from_settings(names, *bounds, self.implied)]

    def made_predictors(self) -> Predictors:
        return Predictors(self.linear_predictors(), self.scalars())

    def scalar_window(self, guess: float) -> tuple[float, float]:
        return guess / 100, 30 * guess

    def refined(self, rows: Array, weights: Array, guess: Array) -> Array:
        """A better θ, where one is to be had without a search."""
        return guess

    @property
    def coefficients(self) -> Linear:
        """The first predictor."""
        return self.predictors.linear[0]

    def linked(self, y: Array) -> Array | None:
        """The response on that predictor's scale, if a single row says much about that."""
        if self.link == "logit":
            return None
        return y if self.link == "identity" else np.log(y + self.discrete / 2)

    def log_density(self, theta: Tensor, x: Tensor) -> Tensor:
        return self.log_density_at(self.predictors.at(theta, x), x[:, -1].contiguous(), x)

    def power_integral(self, theta: Tensor, beta: float, x: Tensor) -> Tensor:
        return self.power_integral_at(self.predictors.at(theta, x), beta, x)

    def row_gradients(self, theta: Tensor, x: Tensor) -> list[Tensor]:
        return self.row_gradients_at(self.predictors.at(theta, x), x[:, -1].contiguous(), x)

    def row_moments(self, theta: Tensor, x: Tensor, power: float) -> RowMoments:
        return self.row_moments_at(self.predictors.at(theta, x), x, power)

    def response_mean(self, theta: Tensor, x: Tensor) -> Tensor:
        return self.mean_at(self.predictors.at(theta, x), x)

    def mean_at(self, at: list[Tensor], x: Tensor) -> Tensor:
        return self.mean_and_sd_at(at, x)[0]

    def covariate_table(self, data: Any) -> Any:
        if self.formula is not None or isinstance(data, dict):
            return super().covariate_table(data)
        table = named_frame(data[0] if isinstance(data, tuple) else data)
        names = self.inputs(table)
        if set(names) < set(table.columns) == set(suffixed("coef", table.shape[1])):
            raise InputError(f"X has {table.shape[1]} columns, but the fit had {len(names)}.")
        return table

    def mean_response(self, time: float | None) -> Mean:
        super().mean_response(time)
        return self.mean_of(self.mean_at, (self.least, 1 if self.link == "logit" else np.inf))

    def mean_of(
        self, at: Callable[[list[Tensor], Tensor], Tensor], limits: tuple[float, float]
    ) -> Mean:
        """From a smooth function of the predictors and the rows."""

        def function(theta: Tensor, x: Tensor) -> Tensor:
            return at(self.predictors.at(theta, x), x)

        return Mean(function, limits, derivative=partial(summed_derivative, self.predictors, at))

    def trials_of(self, rows: Any) -> Any:
        return self.greatest(rows) if self.link == "logit" else 1

    def residuals(self, theta: Tensor, x: Tensor) -> Tensor:
        variance = self.row_moments(theta, x, 0.0).second[0, 0]
        return self.row_gradients(theta, x)[0] / variance.sqrt()

    @property
    def response_name(self) -> str:
        return self.formula.partition("~")[0].strip() if self.formula else "response"

    def keeps_column(self, name: str) -> bool:
        return self.one_formula is not None and name in Syntax.of(self.one_formula).names

    @property
    def one_formula(self) -> str | None:
        """A formula of one part that names every column that it reads."""
        return self.formula

    @property
    def table_options(self) -> dict[str, Any]:
        trials = self.settings.get("trials")
        return {"formula": self.one_formula, "trials": trials if isinstance(trials, str) else None}

    def why_not_smooth(self, theta: Tensor) -> None:
        """It gives `row_gradients` and `row_moments` in place of `gradients` and `moments`."""

    def fragile_entries(self, is_grouped: bool) -> Array:
        return self.predictors.is_scalar & is_grouped

    def bound_to(self, data: Any, counts: Any = None) -> "Regression":
        return self._bound(data, counts, is_whole=False)

    def bound_to_all(self, data: Any, counts: Any = None) -> "Regression":
        bound = self._bound(data, counts, is_whole=True)
        if type(self).check_all_responses is not Regression.check_all_responses:
            bound.check_all_responses(bound.read(data)[:, -1])
        return bound

    def check_all_responses(self, y: Array) -> None:
        """Refuse responses that are each allowed, but cannot be all that there are."""

    def _bound(self, data: Any, counts: Any, is_whole: bool) -> "Regression":
        """A model that has met data keeps their levels, and takes a design matrix as it is."""
        if self.columns is not None:
            if self.coding is not None and self.coding.serves(data):
                return self
            frame = None if self.formula else as_frame(x_and_y(data)[0])
            is_named = frame is not None and all(isinstance(n, str) for n in frame.columns)
            if isinstance(data, tuple) if self.formula else not is_named:
                return self
        coding = self._coding_of(data, is_whole, frequencies_in(data, counts))
        return self.with_columns(coding.columns, coding.pinned, coding)

    def _coding_of(self, data: Any, is_whole: bool, weights: Array | None) -> Coding:
        if self.formula is not None:
            return Formula.of(self.formula, data, is_whole, weights)
        if (frame := as_frame(covariates := x_and_y(data)[0])) is None:
            return Matrix.of(covariates)
        has_intercept = not np.array_equal(self.settings["intercept"], 0)
        return Factors.of(frame, has_intercept, is_whole, weights)

    def with_columns(
        self,
        columns: list[str],
        implied: Mapping[str, float] | None = None,
        coding: Coding | None = None,
    ) -> "Regression":
        bound = copy.copy(self)
        bound.columns, bound.implied, bound.coding = columns, dict(implied or {}), coding
        if coding is not None:
            bound._coding_cautions = coding.cautions  # noqa: SLF001
        bound.predictors = bound.made_predictors()
        return bound

    def in_order(self, columns: list[str]) -> list[str]:
        """Some columns, in an order that its predictors can take."""
        return columns

    def widened(self, columns: list[str], covariates: Array) -> "Regression":
        """The same model on more columns, whose coefficients are pinned at 0."""
        added = dict.fromkeys(set(columns) - set(self.columns or []), 0.0)
        return self.with_columns(columns, added | self.implied)

    def state(self) -> dict[str, Any]:
        """The formula is only shown, since a saved set has the design matrix."""
        return {"columns": self.columns, "implied": self.implied}

    def restored(self, state: Mapping[str, Any]) -> "Regression":
        return self.with_columns(state["columns"], state.get("implied"))

    def read(self, data: Any) -> Array:
        assert self.columns is not None, "the model must be bound to data first"
        if self.coding is not None and self.coding.serves(data):
            rows = self.coding.rows(data)
        else:
            rows = rows_of(*x_and_y(data), len(self.columns))
        self.check_responses(rows[:, -1], rows)
        return rows

    def check_responses(self, y: Array, rows: Array) -> None:
        if self.discrete:
            require_counts(y, self.response_name if self.formula else "")
        else:
            refuse_rows(
                y <= self.least, y, f"has the response {{}}, which must exceed {self.least}."
            )

    def present(self, rows: Array) -> tuple[Array, Array]:
        return rows[:, :-1], rows[:, -1]

    def cautions(self, sample: Sample, rows: str) -> list[str]:
        return self._coding_cautions + [
            text for linear in self.predictors.linear for text in undetermined(linear, sample, rows)
        ]

    @property
    def given_bounds(self) -> dict[str, tuple[float, float]]:
        return self.predictors.given_bounds

    def guess_for(self, sample: Sample) -> Array:
        key = self.predictors, "guess"
        return sample.remembered(key, lambda: self.guess(sample.rows, sample.weights)).copy()

    def space_for(self, sample: Sample | None) -> Space:
        if self.columns is None:
            raise InputError("A regression's parameters come from the data: use the test's space.")
        if sample is None:
            return self.predictors.space()
        guess = self.guess_for(sample)
        predictors = self.predictors
        unit = (self.link == "identity" and self.outcomes(sample).sd) or 1.0
        steps = [
            np.linalg.norm(linear.whitening(sample)[0], axis=1) for linear in predictors.linear
        ]
        scalar_steps = [0] * (len(predictors.members) - len(steps))
        reach = _REACH * unit * predictors.pack(*steps, *scalar_steps) + abs(guess)
        ends = np.array([guess - reach, guess + reach])
        for j in np.flatnonzero(predictors.is_scalar):
            ends[:, j] = self.scalar_window(guess[j])
        return predictors.space(*ends)

    def axes(self, sample: Sample) -> Array:
        """Steps that move a linear predictor by one unit, in uncorrelated ways. A scalar's is that
        unit too, as an sd's must be, or else the width of its window."""
        predictors = self.predictors
        unit = unit_of(sample.rows[:, -1], sample)
        axes = unit * np.eye(len(predictors.names))
        if self.link != "identity":
            unit = 1.0
            if predictors.scalars:
                axes = super().axes(sample)
        for predictor, block in zip(predictors.members, predictors.blocks, strict=True):
            if not predictor.is_positive:
                axes[block, block] = (
                    unit * predictor.whitening(sample)[0] if isinstance(predictor, Linear) else 1
                )
        return axes

    def starts(self, sample: Sample, rng: np.random.Generator) -> Array:
        """A fit to the rows that fit best, which outliers do not drag, and a fit to all."""
        rows = sample.rows
        best = to_all = self.refined(rows, sample.weights, self.guess_for(sample))
        for _ in range(_TRIMMINGS):
            likelihood = self.log_density(torch.tensor(best[None]), torch.tensor(rows))
            kept = sample.weights * (likelihood[0] >= likelihood.nanmedian()).numpy()
            kept += 1e-9 * sample.weights
            best = self.estimate(rows, kept / kept.sum())
        return np.array([best, to_all])

    def estimate(self, rows: Array, weights: Array) -> Array:
        return self.refined(rows, weights, self.guess(rows, weights))

    def cores(self, sample: Sample, rng: np.random.Generator) -> list[Sample]:
        heights = self.linked(sample.rows[:, -1])
        return super().cores(sample, rng) + starts.cores(self.coefficients, sample, heights, rng)

    def candidates(
        self, sample: Sample, near: Array, count: int, rng: np.random.Generator
    ) -> Array:
        """Distant θ, and θ that fit a row whose covariates lie far out. Under a link that is not
        the identity, also a scalar of another order: a tiny size excuses almost any mean."""
        linear = self.coefficients
        theta = near[rng.integers(len(near), size=count)]
        is_linked = self.link != "identity"
        if is_linked and (clean := self._fit_without_outliers(sample)) is not None:
            theta[::3] = clean
        unit = 1.0 if is_linked else self.outcomes(sample).spread
        theta = starts.distant(linear, sample, theta, unit, rng, may_steepen=is_linked)
        fitting = starts.fitting_remote(linear, sample, near, self.linked, count // 2, rng)
        if len(fitting):
            theta = rng.permutation(np.vstack([theta, fitting]))
        for j in np.flatnonzero(self.predictors.is_scalar & is_linked):
            theta[::2, j] *= 10 ** rng.uniform(-3, 3, len(theta[::2]))
        return theta

    def _fit_without_outliers(self, sample: Sample) -> Array | None:
        def fit() -> Array | None:
            rest = self.trimmed(sample)
            return None if rest is sample else self.estimate(rest.rows, rest.weights)

        return sample.remembered((self.predictors, "without outliers"), fit)
