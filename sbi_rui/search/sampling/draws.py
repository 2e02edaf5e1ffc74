"""Fresh draws from the exact set."""

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import warn
from sbi_rui.search.sampling.set_sample import SetSample, SetSampler

__all__ = ["draw_members"]

_STEPS, _STEPS_IN_A_MIXTURE = 24, 60  # between one draw from a chain and its next


def draw_members(
    sampler: SetSampler, set_sample: SetSample, members: Array, n: int, rng: np.random.Generator
) -> Array:
    """By rejection where that is affordable; else the set sample's exact chains walk on.

    `members` are any known ones.
    """
    assert set_sample.chains is not None
    exact, boundary, space = sampler.exact, sampler.boundary, sampler.exact.test.space
    batches = [np.empty((0, len(space.names)))]
    if set_sample.independent and n / set_sample.share < max(sampler.test_budget, _STEPS * n):
        while (missing := n - sum(map(len, batches))) > 0:
            theta = space.sample(int(min(1.2 * missing / set_sample.share + 16, 1e5)), rng)
            batches.append(theta[exact(theta) <= boundary])
        return np.vstack(batches)[:n]
    chains = set_sample.chains.take(rng.permutation(len(set_sample.chains))[: max(n, 500)])
    moved = 1.0
    spread = set_sample.spread and set_sample.spread.rescored(exact)
    while sum(map(len, batches)) < n:
        if spread is None:
            moved = min(moved, chains.walk(exact.on_cube, boundary, _STEPS, rng))
            batches.append(space.from_unit(chains.points))
        else:
            spread.walk(exact, boundary, _STEPS_IN_A_MIXTURE, rng)
            batches.append(
                spread.coordinates.decode(spread.coordinates.shuffled(spread.state, rng))
            )
    theta = np.vstack(batches)[:n]
    # A member on a face of the space can slip out by rounding, if its chain never moved.
    if (slipped := exact(theta) > boundary).any():
        known = np.vstack([theta[~slipped], members])
        theta[slipped] = known[rng.integers(len(known), size=slipped.sum())]
    if moved < 0.5 or set_sample.caveat:
        text = "The chains mixed badly: these are all members, but may be far from uniform."
        warn(text)
    return theta
