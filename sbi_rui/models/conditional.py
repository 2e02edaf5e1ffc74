"""A model of a response given covariates: what predictions, effects and pictures ask of it."""

from collections.abc import Callable, Sequence
from enum import Enum
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError
from sbi_rui.models.base import Model
from sbi_rui.models.design.columns import as_new_rows
from sbi_rui.models.design.factors import Coding
from sbi_rui.models.design.terms import Term
from sbi_rui.models.sample import Sample
from sbi_rui.models.smooth import SmoothModel
from sbi_rui.models.tags import Divergences

__all__ = ["ConditionalModel", "Mean", "Picture", "as_conditional"]


class Picture(Enum):
    """How a fit is drawn."""

    CURVE, ROOTOGRAM, SURVIVAL = range(3)


class Mean(NamedTuple):
    """A `function` from θ and rows to (B, n), within `limits`.

    Attributes:
        linear: If the `link` of each row's mean is linear in θ: from rows to its coefficients and
            its constant, (n, P + 1).
        derivative: If it is smooth: from an order, θ, rows and their weights to the gradient or the
            Hessian of the weighted sum.
    """

    function: Callable[[Tensor, Tensor], Tensor]
    limits: tuple[float, float]
    link: str = "identity"
    linear: Callable[[Array], Array] | None = None
    derivative: Callable[[int, Array, Array, Array], Array] | None = None


class ConditionalModel(SmoothModel):
    """A row is its `columns`, and then the response."""

    reads_column_names = True
    divergences = Divergences(integrals_vary=True)
    variables: Sequence[str] = ()  # the columns that a user's function reads, and the response
    columns: list[str] | None = None  # the coded covariates, by name, once it has met data
    coding: Coding | None = None  # what makes those from a table
    may_be_overdispersed = False  # as counts may, whose variance it ties to their mean
    picture = Picture.CURVE
    along: str | None = None  # the covariate against which a picture draws it

    def outcomes(self, sample: Sample) -> Sample:
        return sample.remembered(
            "outcomes", lambda: Sample.tally(sample.rows[:, -1], sample.counts)
        )

    def covariate_table(self, data: Any) -> Any:
        """Of its data, or of new rows, as a DataFrame."""
        return as_new_rows(data)

    def inputs(self, table: Any) -> dict[str, str]:
        """The columns of that table on which a mean depends: "number", "factor" or "offset"."""
        if self.coding is None:
            raise InputError("This model has its columns from a saved set, and codes no others.")
        return self.coding.inputs(table)

    def covariates(self, table: Any) -> Array:
        """That table as rows, with 1 in place of the response and of any event or trials."""
        assert self.coding is not None
        return np.column_stack([self.coding.design(table), np.ones(len(table))])

    def formula_terms(self) -> list[Term]:
        """Their coefficients may include some that are fixed, and so are no parameters."""
        return [] if self.coding is None else self.coding.terms

    def trials_of(self, rows: Array) -> Array | int:
        """The cases that each row sums up."""
        return 1

    def observed(self, rows: Array) -> Array:
        """The responses, on the scale of its predictions."""
        return rows[:, -1] / self.trials_of(rows)

    def residuals(self, theta: Tensor, x: Tensor) -> Tensor:
        """Pearson's, (B, n)."""
        raise NotImplementedError

    def response_mean(self, theta: Tensor, x: Tensor) -> Tensor:
        """(B, n)."""
        raise NotImplementedError

    def mean_response(self, time: float | None) -> Mean:
        """What a prediction is of."""
        if time is not None:
            raise InputError("time is for a SurvivalRegression. Leave it out.")
        return Mean(self.response_mean, (-np.inf, np.inf))

    def require_a_mean(self, fit: Tensor, x: Tensor, extremes: Callable[[], Tensor]) -> None:
        """Refuse to predict if the response's law has none at these rows: at the fit, or at the
        `extremes`, which are the θ at the finite ends of the parameters' intervals."""


def as_conditional(model: Model) -> ConditionalModel:
    if not isinstance(model, ConditionalModel):
        raise InputError(f"{model!r} has no covariates. Use the fit's table.")
    return model
