"""The test that the simulator is right.

It compares the summaries' mean with the emulator's at the fit, in the directions that θ cannot
move. The squared distance is taken as a scaled χ² with its own mean and variance. Those allow for
the emulator's error, for the rows' fourth moments, and for any groups.
"""

import math

import numpy as np
from scipy import special

from sbi_rui.core.arrays import Array
from sbi_rui.models import Sample
from sbi_rui.models.custom.emulated import Simulations
from sbi_rui.simulation.emulator import Emulator

__all__ = ["misfit_of"]

_NUDGE = 1e-5
_FREE = 10.0  # standard errors that the space must span, for a direction to count as fitted


def misfit_of(emulator: Emulator, fit: Array, sample: Sample, shown: Simulations) -> float:
    """Its p-value, for a sample of whitened summaries. It is NaN if θ can match every summary."""
    rows, size = sample.rows.reshape(len(sample.rows), -1), sample.size
    mean, *moved = emulator.mean(fit + np.vstack([0 * fit, _NUDGE * np.linalg.pinv(emulator.axes)]))
    plain, deviations = np.linalg.inv(shown.shrinking), shown.deviations  # outliers count here
    _, slopes, directions = np.linalg.svd((np.array(moved) - mean) @ plain / _NUDGE)
    left = plain @ directions[(slopes * size**0.5 > _FREE).sum() :].T
    if not left.size or not len(deviations):
        return math.nan
    z, observed = deviations @ left, sample.weights @ rows
    covariance = z.T @ z / len(z)
    kurtosis = np.square(z).sum(axis=1).var() - 2 * np.square(covariance).sum()
    covariance += size * left.T @ emulator.covariance(fit[None])[0] @ left
    if (groups := sample.groups) is not None:  # what their rows share, the simulator cannot show
        centred = (rows - observed) @ left
        sums = groups.matrix @ centred
        shared, axes = np.linalg.eigh(
            (sums.T @ sums - (centred.T * sample.counts) @ centred) / size
        )
        covariance += axes * shared.clip(0) @ axes.T
    expected, variance = (
        covariance.trace(),
        2 * np.square(covariance).sum() + max(kurtosis, 0) / size,
    )
    statistic = size * np.square((observed - mean) @ left).sum()
    return float(special.chdtrc(2 * expected**2 / variance, 2 * expected * statistic / variance))
