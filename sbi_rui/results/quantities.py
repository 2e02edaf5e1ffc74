"""The functions of θ that a set is asked about, checked and named."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sbi_rui.core.arrays import Array, as_array
from sbi_rui.core.errors import InputError
from sbi_rui.hints import Fit
from sbi_rui.models.quantities.links import TurningLink
from sbi_rui.models.quantities.named import Named, named
from sbi_rui.protocol import InvertibleTest
from sbi_rui.results.exploration import Exploration
from sbi_rui.search.endpoints.projection import Projection, Quantity, parameters_of
from sbi_rui.splitting.base import ModelTest

__all__ = [
    "band_of",
    "estimates_at",
    "estimates_of",
    "fit_of",
    "projection_of",
    "searchable",
    "table_of",
    "widened",
]

_CUTOFF = 1e4  # ranges of the data, beyond which a mean or the like counts as unbounded
_NOTHING = 1e-100  # an estimate below this is a weight of 0, as an optimiser leaves it
_UNDEFINED = (
    "The function gave NaN at members of the set that lie beyond the search window. They were left "
    "out, so its interval may be too small."
)


def fit_of(test: InvertibleTest) -> Fit:
    if (fit := test.description.fit) is None:
        raise InputError("This needs a model with a density for one variable.")
    return fit


def projection_of(explored: Exploration, asked: Any) -> Projection:
    test = explored.test
    model = test.model if isinstance(test, ModelTest) else None
    return _projection_of(explored, named(asked, model, test.space))


def _projection_of(explored: Exploration, quantity: Named) -> Projection:
    if quantity.column is not None:
        return explored.projections()[quantity.column]
    test = explored.test
    sought = searchable(
        quantity, test, explored.build.boundary, lambda text: explored.say([text]), explored.judge
    )
    return widened(explored.project({quantity.name: sought})[0], quantity, explored)


def widened(searched: Projection, quantity: Named, explored: Exploration) -> Projection:
    """With what the quantity's form shows, and a search may miss: a pole, or a narrow peak."""

    def pieces_of(part: Named) -> list[tuple[float, float]]:
        return _projection_of(explored, part).pieces

    if not searched.pieces:
        return searched
    if any(low < 0 < high for part in quantity.divisors for low, high in pieces_of(part)):
        images = [(-math.inf, math.inf)]
    elif isinstance(quantity.link, TurningLink) and quantity.core is not None:
        images = [quantity.link.image(piece) for piece in pieces_of(quantity.core)]
    else:
        return searched
    pieces = list(searched.pieces)
    pieces[0] = min([searched.lower, *(low for low, _ in images)]), pieces[0][1]
    pieces[-1] = pieces[-1][0], max([searched.upper, *(high for _, high in images)])
    is_open = math.isinf(pieces[0][0]) or math.isinf(pieces[-1][1])
    return replace(searched, pieces=pieces, at_edge=searched.at_edge or is_open)


def estimates_of(quantities: Sequence[Named], test: InvertibleTest) -> list[float]:
    """At the fit to all the rows, or for a test without a model, at its hint."""
    return estimates_at(quantities, test.fits[0] if isinstance(test, ModelTest) else test.estimate)


def estimates_at(quantities: Sequence[Named], fit: Array | None) -> list[float]:
    values = [math.nan if fit is None else float(q.values(fit[None])[0]) for q in quantities]
    return [0.0 if abs(value) < _NOTHING else value for value in values]


def table_of(
    quantities: Sequence[Named], projections: Sequence[Projection], estimates: Sequence[float]
) -> pd.DataFrame:
    columns = {
        "estimate": estimates,
        "lower": [projection.lower for projection in projections],
        "upper": [projection.upper for projection in projections],
        "at_edge": [projection.at_edge for projection in projections],
    }
    return pd.DataFrame(columns, index=pd.Index([q.name for q in quantities], name="quantity"))


def band_of(explored: Exploration, values: Any, *, rough: bool) -> pd.DataFrame:
    fit, estimate = fit_of(explored.test), explored.test.estimate
    x = fit.grid() if values is None else np.atleast_1d(as_array(values, "values"))
    if x.ndim > 1 or not np.isfinite(x).all() or (fit.discrete and (x % 1 != 0).any()):
        raise InputError("band takes a list of finite values; whole ones for a model of counts.")

    def density_at(at: Array) -> Quantity:
        return Quantity(
            lambda theta: fit.density(theta, at)[:, 0],
            (0, 1 if fit.discrete else math.inf),
            is_of_the_mixing=True,
        )

    named = {
        f"the band at {at[0]:g} (entry {k})": density_at(at) for k, at in enumerate(x[:, None])
    }
    projections = explored.project(named, pieces=False, rough=rough)
    columns = {
        "lower": [projection.lower for projection in projections],
        "upper": [projection.upper for projection in projections],
        "estimate": np.nan if estimate is None else fit.density(estimate[None], x)[0],
    }
    return pd.DataFrame(columns, index=pd.Index(x, name="value"))


def searchable(
    quantity: Named,
    test: InvertibleTest,
    boundary: float,
    say: Callable[[str], None],
    judge: InvertibleTest | None = None,
) -> Quantity:
    """The quantity as a search takes it. It need be defined only on the `judge`'s set."""
    space = test.space
    if quantity.column is not None:
        return parameters_of(space)[quantity.column]

    def values(theta: Array) -> Array:
        at_theta = quantity.function(theta)
        if len(undefined := theta[np.isnan(at_theta) & np.isfinite(theta).all(axis=1)]):
            if undefined.shape[1] < len(space.names) and (fewer := test.search_hints.subfamily()):
                undefined = fewer.padded(undefined)
            undefined = undefined[(judge or test).scores(undefined) <= boundary]
            for culprit in undefined[space.holds(undefined)][:1]:
                raise InputError(f"The function gave NaN at θ = ({space.describe(culprit)}).")
            if len(undefined):
                say(_UNDEFINED)
        return at_theta

    cutoff = None
    if quantity.in_data_units and (fit := test.description.fit) is not None:
        reach = _CUTOFF * (np.ptp(fit.values) or 1.0)
        cutoff = fit.values[0] - reach, fit.values[-1] + reach
    form = quantity.whole, quantity.sorting, quantity.steps, quantity.is_of_the_mixing
    return Quantity(values, quantity.limits, cutoff, *form)
