"""The functions of θ that a set is asked about, checked and named."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch

from sbi_rui.core.arrays import Array, as_array
from sbi_rui.core.errors import InputError
from sbi_rui.protocol import Fit, InvertibleTest
from sbi_rui.search.projection import Projection, Quantity
from sbi_rui.sets.exploration import Exploration

__all__ = ["band_of", "fit_of", "probability_of", "projection_of"]

_UNDEFINED = (
    "The function gave NaN at members of the set that lie beyond the search window. They were left "
    "out, so its interval may be too small."
)


def fit_of(test: InvertibleTest) -> Fit:
    if (fit := test.fit) is None:
        raise InputError("This needs a model with a density for one variable.")
    return fit


def projection_of(explored: Exploration, asked: str | Callable[[torch.Tensor], Any]) -> Projection:
    if callable(asked):
        name = getattr(asked, "__name__", "the function")
        return explored.project({name: Quantity(_checked(explored, asked))})[0]
    if asked == "mean" and "mean" not in explored.space.names and explored.test.fit:
        return explored.project({"the mean": Quantity(explored.test.fit.mean)})[0]
    column = explored.space.index(asked)
    return explored.projections()[column]


def probability_of(explored: Exploration, values: Any) -> Projection:
    fit, x = fit_of(explored.test), np.unique(as_array(values, "values"))
    if not fit.discrete or not len(x) or (x % 1 != 0).any() or x[0] < 0:
        raise InputError("probability takes one or more counts, for a model of counts.")
    chance = Quantity(lambda theta: fit.density(theta, x).sum(axis=1), (0, 1))
    return explored.project({"the probability": chance})[0]


def band_of(explored: Exploration, values: Any, *, rough: bool) -> pd.DataFrame:
    fit, estimate = fit_of(explored.test), explored.test.estimate
    x = fit.grid() if values is None else np.atleast_1d(as_array(values, "values"))
    if x.ndim > 1 or not np.isfinite(x).all() or (fit.discrete and (x % 1 != 0).any()):
        raise InputError("band takes a list of finite values; whole ones for a model of counts.")

    def density_at(at: Array) -> Quantity:
        return Quantity(
            lambda theta: fit.density(theta, at)[:, 0], (0, 1 if fit.discrete else math.inf)
        )

    named = {
        f"the band at {at[0]:g} (entry {k})": density_at(at) for k, at in enumerate(x[:, None])
    }
    found = explored.project(named, pieces=False, rough=rough)
    columns = {
        "lower": [projection.lower for projection in found],
        "upper": [projection.upper for projection in found],
        "estimate": np.nan if estimate is None else fit.density(estimate[None], x)[0],
    }
    return pd.DataFrame(columns, index=pd.Index(x, name="value"))


def _checked(
    explored: Exploration, function: Callable[[torch.Tensor], Any]
) -> Callable[[Array], Array]:
    """A user's function. It need be defined only on the set."""
    test, space = explored.test, explored.space

    def values(theta: Array) -> Array:
        with np.errstate(all="ignore"):
            found = as_array(function(torch.tensor(theta)), "What the function returns")
        if found.size != len(theta):
            raise InputError(f"The function gave shape {found.shape} for {len(theta)} θ.")
        if len(undefined := theta[np.isnan(found.ravel())]):
            undefined = undefined[np.isfinite(undefined).all(axis=1)]
            undefined = undefined[test.scores(undefined) <= explored.build.boundary]
            for culprit in undefined[space.holds(undefined)][:1]:
                raise InputError(f"The function gave NaN at θ = ({space.describe(culprit)}).")
            explored.say([_UNDEFINED] * len(undefined[:1]))
        return found.ravel()

    return values
