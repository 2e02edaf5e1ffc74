"""A curve that is written as a formula, as for R's `nls`."""

import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import RowError
from sbi_rui.models.design.curves import Curve
from sbi_rui.models.design.terms import Term
from sbi_rui.models.nonlinear.least_squares import LeastSquares
from sbi_rui.models.nonlinear.parameters import as_starts

__all__ = ["NonlinearRegression"]


class NonlinearRegression(LeastSquares):
    """The response is normal around a curve, with one `sd`. The data are one DataFrame.

    Args:
        formula: Such as "y ~ top * x / (half + x)". The right side is plain arithmetic.
        start: A first guess for each parameter, by name. Every other name is a column.
        coef: By name, a parameter's bounds, such as `(0, None)`, or a number that fixes it.
        sd: The same for the errors' sd.
    """

    def __init__(self, formula: str, start: Any, *, coef: Any = None, sd: Any = None) -> None:
        start = as_starts(start)
        coef = dict(coef) if isinstance(coef, Mapping) else coef
        super().__init__(formula=formula, start=start, coef=coef, sd=sd)
        self._curve = Curve.of(formula, start, coef)
        self.take_parameters(dict.fromkeys(self._curve.parameters, (-math.inf, math.inf)), start)

    @property
    def table_options(self) -> dict[str, Any]:
        return {"formula": self._curve.for_a_reader}

    def curve(self, values: Mapping[str, Tensor], x: Tensor) -> Tensor:
        return self._curve.values(values, x)

    def bound(self, data: Any, is_whole: bool, weights: Array | None) -> Self:
        bound = self.restored({})
        bound.coding = self._curve.coding_of(data, weights)
        start = self.parameters.start[None]
        mean = bound.response_mean(torch.tensor(start), torch.tensor(bound.read(data)))[0]
        for row in torch.nonzero(~mean.isfinite())[:1, 0].tolist():
            raise RowError(
                row,
                f"makes the curve {'NaN' if mean[row].isnan() else 'infinite'} at the start. "
                "Change the start, or correct that row.",
            )
        return bound

    def formula_terms(self) -> list[Term]:
        """Each parameter may rest on all that the curve reads, as an intercept does."""
        read = [replace(term, coefficients=()) for term in super().formula_terms()]
        return [Term((), tuple(self._curve.parameters)), *read]

    def restored(self, state: Mapping[str, Any]) -> Self:
        bound = copy.copy(self)
        bound.columns, bound.response_name = self._curve.columns, self._curve.response
        bound.variables = [*bound.columns, bound.response_name]
        return bound
