"""The thin sheets of θ on which a regression fits a row whose covariates lie far out.

Off its sheet, a robust divergence writes such a row off, and so no slope leads there.
"""

from functools import lru_cache

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.models.coefficients import Coefficients, whitening
from sbi_rui.models.sample import Sample

__all__ = ["moved_to_fit", "remote_rows"]

_REMOTE = 20.0  # typical distances from a covariate's median


@lru_cache(maxsize=2)
def _is_remote(sample: Sample) -> Array:
    return sample.remoteness()[:, :-1].max(axis=1, initial=0) > _REMOTE


@lru_cache(maxsize=2)
def _basis_of_the_rest(own: Coefficients, sample: Sample) -> Array:
    rest = sample.where(~_is_remote(sample))
    return whitening(own.design(rest.rows), rest.weights)[0]


def remote_rows(sample: Sample) -> Array:
    """The rows with a remote covariate, unless they are most of the sample."""
    remote = _is_remote(sample)
    return sample.rows[remote & (sample.weights @ remote < 0.5)]


def moved_to_fit(
    own: Coefficients, sample: Sample, theta: Array, rows: Array, predictors: Array
) -> Array:
    """Each θ, moved to give its remote row that predictor, with the least change for the rest."""
    design, basis, moved = own.design(rows), _basis_of_the_rest(own, sample), theta.copy()
    ways, free = design @ basis @ basis.T, design.shape[1]
    short = predictors - own.offset(rows) - (design * theta[:, :free]).sum(axis=1)
    pulls = (design * ways).sum(axis=1)
    moved[:, :free] += ways * (short / np.where(pulls > 0, pulls, np.inf))[:, None]
    return moved
