"""The share of the space that the set fills."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from sbi_rui.core.arrays import Array
from sbi_rui.search.descent import GROUPS, pooled
from sbi_rui.search.exact import Exact
from sbi_rui.search.survey import Survey, Surveyor
from sbi_rui.search.walkers import to_cube

__all__ = ["Volume", "measure_volume"]

_GOOD_ENOUGH = 0.045  # a relative standard error
_REPEATS = 8


class Volume(NamedTuple):
    """Both are NaN if no member with volume was found."""

    fraction: float
    standard_error: float


def measure_volume(surveyor: Surveyor, survey: Survey, rng: np.random.Generator) -> Volume:
    """The survey's own estimate, or bridge sampling where that is the more precise.

    A descent's error grows with its depth. The bridge's does not, but it needs a fairly round set.
    If neither is good enough, the descent is repeated.
    """
    share, error = survey.share, survey.relative_error
    if survey.walkers is not None and not survey.independent and error > _GOOD_ENOUGH:
        z, draws = survey.walkers.z, min(surveyor.allowance // 4, 40_000)
        most = min(12, len(z) // (2 * (z.shape[1] + 1) * (z.shape[1] + 2)))
        for components in sorted({1, max(most, 1)}):
            bridged = _bridge(z, components, draws, surveyor.exact, surveyor.boundary, rng)
            share, error = min((share, error), bridged, key=lambda estimate: estimate[1])
        if survey.again is not None and error > _GOOD_ENOUGH:
            repeats = [(survey.share, survey.relative_error)]
            while len(repeats) < _REPEATS and pooled(repeats)[1] > _GOOD_ENOUGH:
                repeats.append(survey.again(rng))
            mean, noise = pooled(repeats)
            if (noise := math.hypot(noise, survey.shared_error)) < error:
                share, error = mean, noise
    return Volume(share, share * (error if survey.doubt is None else max(error, 1.0)))


def _bridge(
    z: Array, components: int, draws: int, exact: Exact, boundary: float, rng: np.random.Generator
) -> tuple[float, float]:
    """Meng and Wong's estimate, between half the members and a Gaussian mixture fit to the rest."""
    from sklearn.mixture import GaussianMixture

    centre, sd = z.mean(axis=0), z.std(axis=0)
    if len(np.unique(z, axis=0)) < len(z) / 4 or not sd.all():
        return math.nan, math.inf
    fitted, members = np.split((z - centre) / sd, 2)
    seed = rng.integers(2**32)
    mixture = GaussianMixture(components, reg_covar=1e-12, tol=0.02, random_state=seed)
    try:
        drawn = mixture.fit(fitted).sample(draws)[0]
    except ValueError:  # a component collapsed onto copies of one member
        return math.nan, math.inf
    drawn = drawn[exact.on_cube(to_cube(centre + sd * drawn)) <= boundary]
    if len(drawn) < 100:
        return math.nan, math.inf

    def log_weight(x: Array) -> Array:
        uniform = -((centre + sd * x) ** 2 + math.log(2 * math.pi)) / 2 + np.log(sd)
        return uniform.sum(axis=1) - mixture.score_samples(x)

    of_members, of_draws, odds = log_weight(members), log_weight(drawn), len(members) / draws / 4
    log_share = special.logsumexp(of_draws) - math.log(draws)
    for _ in range(50):
        inward = special.expit(of_draws - log_share + math.log(odds))
        outward = special.expit(log_share - of_members - math.log(odds))
        log_share += math.log(inward.sum() / draws / odds / max(outward.mean(), 1e-300))
    by_group = outward.reshape(GROUPS // 2, -1).mean(axis=1)
    of_mean = max(by_group.var(ddof=1) / len(by_group), outward.var() / len(outward))
    variance = (inward**2).sum() / inward.sum() ** 2 - 1 / draws + of_mean / outward.mean() ** 2
    return math.exp(log_share), math.sqrt(variance)
