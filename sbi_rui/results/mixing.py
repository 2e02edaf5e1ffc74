"""The band of a mixture's mixing distribution: the weight of the components with a mean up to t."""

from functools import partial

import numpy as np
import pandas as pd
import torch
from scipy import special

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError
from sbi_rui.models import Sample
from sbi_rui.models.univariate.base import Univariate
from sbi_rui.report.pictures import MixingPicture
from sbi_rui.results.exploration import Exploration
from sbi_rui.search.optimize.objective import Objective
from sbi_rui.splitting.base import ModelTest

__all__ = ["NEEDS_A_MIXTURE", "drawn_means", "has_mixing", "mixing_picture"]

NEEDS_A_MIXTURE = "This needs a mixture of one variable, with two or more components."
_SEARCHED, _DRAWN = 16, 240  # values of t
_SOFTNESS = 0.12, 0.5  # of the gap between searched values; a softer step is felt from further off
_CHUNK = 2000


def has_mixing(test: object) -> bool:
    if not (isinstance(test, ModelTest) and isinstance(test.model, Univariate)):
        return False
    return bool(test.model.components and test.model.mixing(test.pilot_law.theta))


def _range(model: Univariate, sample: Sample) -> tuple[float, float]:
    """Of the means that are drawn. For counts it is on the scale of log(1 + mean)."""
    ends = sample.quantiles([0.002, 0.998])
    low, high = (0, np.log1p(max(ends[1] - model.start, 1))) if model.discrete else ends
    return low, high if high > low else low + 1


def drawn_means(model: Univariate, sample: Sample, count: int) -> Array:
    even = np.linspace(*_range(model, sample), count)
    return np.expm1(even) + model.start if model.discrete else even


def mixing_picture(explored: Exploration) -> MixingPicture:
    """The weight is a step function of θ, so the search pushes on softened steps. The band is then
    the exact envelope of every member that is known, and can err only inward."""
    test = explored.test
    if not isinstance(test, ModelTest) or not has_mixing(test):
        raise InputError(NEEDS_A_MIXTURE)
    model, start = test.pilot_law.model, test.pilot_law.model.start

    def components(theta: Array) -> tuple[Array, Array]:
        """Weights, and means on the scale that is drawn."""
        weight, mean = (part.numpy() for part in model.mixing(torch.tensor(theta)))
        return weight, np.log1p(mean - start) if model.discrete else mean

    def softened(at: float, width: float, sign: float, theta: Array) -> Array:
        weight, mean = components(theta)
        return sign * (weight * special.expit((at - mean) / width)).sum(axis=1)

    def cumulative(theta: Array) -> Array:
        weight, mean = components(theta)
        return (weight[..., None] * (mean[..., None] <= drawn)).sum(axis=1)

    searched, gap = np.linspace(*_range(model, test.all_rows), _SEARCHED, retstep=True)
    drawn = np.linspace(searched[0], searched[-1], _DRAWN)
    objectives = [
        Objective(partial(softened, at, gap * _SOFTNESS[k % 2], sign), limit=min(sign, 0))
        for k, at in enumerate(np.linspace(searched[0], searched[-1], 2 * _SEARCHED - 1))
        for sign in (1, -1)
    ]
    with explored.showing("pictures"):
        members = explored.geometry.outline(objectives)
    parts = [cumulative(members[at : at + _CHUNK]) for at in range(0, len(members), _CHUNK)]
    columns = {
        "lower": np.min([part.min(axis=0) for part in parts], axis=0) if parts else np.nan,
        "upper": np.max([part.max(axis=0) for part in parts], axis=0) if parts else np.nan,
        "estimate": cumulative(test.fits[:1])[0],
    }
    means = drawn_means(model, test.all_rows, _DRAWN)
    return MixingPicture(pd.DataFrame(columns, index=pd.Index(means, name="mean")), model.discrete)
