"""The weights of the summaries: about the inverse of their covariance near the fit."""

import numpy as np

from sbi_rui.core.arrays import Array

__all__ = ["against_outliers", "covariance_within", "whitening_of"]

_RARE = 0.003  # the chance of an event whose direction gets half its weight
_MOST_ROWS = 40_000
_CLEARLY = 0.5  # by which the data's variance must pass what chance gives, to count as larger


def covariance_within(deviations: Array, counts: Array) -> Array:
    """From each row's deviation from the mean at its θ, (B, rows, k)."""
    flat = deviations.reshape(-1, deviations.shape[2])
    return flat.T @ flat / (counts - 1).sum()


def whitening_of(deviations: Array, counts: Array, between: Array, least: float) -> Array:
    """A direction that only rare rows move gets less weight, since its mean is far from normal.

    `between` has each summary's variance between the θ, and every variance gains the `least`.
    """
    covariance = covariance_within(deviations, counts)
    width, total = len(covariance), covariance.diagonal() + between
    ridge = covariance.diagonal() * (1e-8 + width / counts.sum()) + 1e-12 * total + (total == 0)
    root = np.linalg.inv(np.linalg.cholesky(covariance + np.diag(ridge + least))).T
    z = deviations[:, : max(_MOST_ROWS // len(counts), 2)].reshape(-1, width) @ root
    excess, axes = np.linalg.eigh((z.T * (np.square(z).sum(axis=1) - width - 2)) @ z / len(z))
    return root @ axes / np.sqrt(1 + _RARE * excess.clip(0))


def against_outliers(centred: Array, weights: Array, rows: int) -> Array:
    """What shrinks the directions in which the whitened data vary more than the simulator does.

    It does so the more, the rarer the rows that cause it. Outliers then hardly move the fit.
    """
    variances, axes = np.linalg.eigh((centred.T * weights) @ centred)
    by_chance = (1 + (len(variances) / rows) ** 0.5) ** 2
    excess = (variances - by_chance - _CLEARLY).clip(0)
    kurtosis = weights @ np.square(np.square(centred @ axes)) / variances.clip(1) ** 2
    return axes / np.sqrt(1 + excess * (kurtosis / 3).clip(1)) @ axes.T
