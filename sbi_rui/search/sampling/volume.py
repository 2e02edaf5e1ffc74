"""The share of the space that the set fills."""

import math
from typing import NamedTuple

import numpy as np

from sbi_rui.search.exact import LevelSet
from sbi_rui.search.sampling.bridges import bridge_in_cube, bridge_in_mixture
from sbi_rui.search.sampling.burn_in import snapshots
from sbi_rui.search.sampling.set_sample import SetSample, SetSampler
from sbi_rui.search.sampling.subset_simulation import pooled

__all__ = ["Volume", "measure_volume"]

_GOOD_ENOUGH = 0.045  # a relative standard error
_REPEATS, _TEST_BUDGETS = 8, 4  # the most estimates, and the most that they may spend together
_UNSETTLED = 0.08  # allows for a drift of the chains that is too slow for their checks to see
_MOST_DRAWS = 40_000


class Volume(NamedTuple):
    """Both are NaN if no member with volume was found, or the set could not be measured."""

    fraction: float
    standard_error: float


def measure_volume(sampler: SetSampler, set_sample: SetSample, rng: np.random.Generator) -> Volume:
    """The set sample's own estimate, or bridge sampling where that is the more precise.

    A descent's error grows with its depth. The bridge's does not, but it needs a fairly round set.
    If neither is good enough, the descent is repeated while that is affordable.
    """
    share, error = set_sample.share, set_sample.relative_error
    level = LevelSet(sampler.exact, sampler.boundary)
    draws = min(sampler.test_budget // 4, _MOST_DRAWS)
    if set_sample.spread is not None:
        share, error = _once_steady(sampler, set_sample, draws, rng)
    elif set_sample.chains is not None and not set_sample.independent and error > _GOOD_ENOUGH:
        z = set_sample.chains.state
        most = min(12, len(z) // (2 * (z.shape[1] + 1) * (z.shape[1] + 2)))
        for components in sorted({1, max(most, 1)}):
            bridged = bridge_in_cube(z, components, draws, level, rng)
            share, error = min((share, error), bridged, key=lambda estimate: estimate[1])
        if set_sample.again is not None and error > _GOOD_ENOUGH:
            repeats = [(set_sample.share, set_sample.relative_error)]
            affordable = 1 + _TEST_BUDGETS * sampler.test_budget // max(set_sample.tests_again, 1)
            while len(repeats) < min(_REPEATS, affordable) and pooled(repeats)[1] > _GOOD_ENOUGH:
                repeats.append(set_sample.again(rng))
            mean, noise = pooled(repeats)
            if (noise := math.hypot(noise, set_sample.shared_error)) < error:
                share, error = mean, noise
    return Volume(share, share * (error if set_sample.caveat is None else max(error, 1.0)))


def _once_steady(
    sampler: SetSampler, set_sample: SetSample, draws: int, rng: np.random.Generator
) -> tuple[float, float]:
    """A large mixture's chains go on until two estimates in a row agree.

    A growth too slow to show in any one of many coordinates can still double their product.
    """
    assert set_sample.spread is not None and set_sample.states is not None
    exact, boundary, steps = sampler.exact, sampler.boundary, set_sample.steps
    level = LevelSet(exact, boundary)
    chains = set_sample.spread.take(np.arange(len(set_sample.spread)))
    share, error = bridge_in_mixture(chains, set_sample.states, draws, level, rng)
    most_evaluations = chains.evaluations + _TEST_BUDGETS * sampler.test_budget
    change = 0.0
    going = set_sample.caveat is None and math.isfinite(error)  # or else the error is 100% anyway
    while going and chains.evaluations + 2 * steps * len(chains) < most_evaluations:
        chains.tune(exact, boundary, steps, rng)
        states = snapshots(chains, exact, boundary, steps, rng)[:, 1:]
        before = share
        share, error = bridge_in_mixture(chains, states, draws, level, rng)
        change = abs(math.log(share / before))
        steps *= 2
        going = change > _UNSETTLED + 2 * error
    return share, math.hypot(error, _UNSETTLED, change)
