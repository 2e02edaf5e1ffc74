"""Meng and Wong's bridge sampling: a set's share of the space, from uniform members of it and from
draws of a density that was fitted to others. Each gives the share and its relative error."""

import math

import numpy as np
from scipy import special

from sbi_rui.core.arrays import Array
from sbi_rui.search.exact import LevelSet
from sbi_rui.search.sampling.chains import (
    MixtureChains,
)
from sbi_rui.search.sampling.coordinates import to_cube
from sbi_rui.search.sampling.subset_simulation import GROUPS

__all__ = ["bridge_in_cube", "bridge_in_mixture"]

_UNKNOWN = math.nan, math.inf
_FEWEST_HITS = 100
_NORMALS_A_COMPONENT = 8


def bridge_in_cube(
    z: Array, components: int, draws: int, level: LevelSet, rng: np.random.Generator
) -> tuple[float, float]:
    """Between half the members and a Gaussian mixture fit to the rest."""
    from sklearn.mixture import GaussianMixture

    centre, sd = z.mean(axis=0), z.std(axis=0)
    if len(np.unique(z, axis=0)) < len(z) / 4 or not sd.all():
        return _UNKNOWN
    fitted, members = np.split((z - centre) / sd, 2)
    seed = rng.integers(2**32)
    mixture = GaussianMixture(components, reg_covar=1e-12, tol=0.02, random_state=seed)
    try:
        drawn = mixture.fit(fitted).sample(draws)[0]
    except ValueError:  # a component collapsed onto copies of one member
        return _UNKNOWN
    drawn = drawn[level.exact.on_cube(to_cube(centre + sd * drawn)) <= level.boundary]
    if len(drawn) < _FEWEST_HITS:
        return _UNKNOWN

    def log_weight(x: Array) -> Array:
        uniform = -((centre + sd * x) ** 2 + math.log(2 * math.pi)) / 2 + np.log(sd)
        return uniform.sum(axis=1) - mixture.score_samples(x)

    return _bridged(log_weight(members), log_weight(drawn), draws)


def bridge_in_mixture(
    chains: MixtureChains, states: Array, draws: int, level: LevelSet, rng: np.random.Generator
) -> tuple[float, float]:
    """The chains know the set under one labelling. That part is measured, and counted K! times."""
    chart, shape = chains.coordinates, chains.moves.shape
    log_copies = 0.0
    if chart.is_pooled:
        return _with_independent_components(chains, states, draws, level, rng)
    drawn = shape.mean + rng.standard_normal((draws, len(shape.mean))) @ shape.colour
    drawn = drawn[level.excess(chart.decode(drawn)) <= 0]
    if chart.exchangeable is not None and len(drawn):
        states = chart.nearest_to(states, shape.mean, shape.sd)
        drawn = drawn[(chart.nearest_to(drawn, shape.mean, shape.sd) == drawn).all(axis=1)]
        log_copies = math.lgamma(len(chart.exchangeable) + 1)
    if len(drawn) < _FEWEST_HITS:
        return _UNKNOWN
    weights = (chart.log_prior(y) - shape.log_density(y) + log_copies for y in (states, drawn))
    return _bridged(next(weights), next(weights), draws)


def _with_independent_components(
    chains: MixtureChains, states: Array, draws: int, level: LevelSet, rng: np.random.Generator
) -> tuple[float, float]:
    """One density serves every component, which makes the whole symmetric."""
    from sklearn.mixture import GaussianMixture

    chart, columns = chains.coordinates, chains.coordinates.exchangeable
    assert columns is not None
    fitted, members = np.split(states, 2)
    mixture = GaussianMixture(_NORMALS_A_COMPONENT, tol=0.002, random_state=rng.integers(2**32))
    mixture.fit(rng.permutation(fitted[:, columns].reshape(-1, columns.shape[1]))[:20_000])
    shared = np.setdiff1d(np.arange(states.shape[1]), columns)
    centre, sd = fitted[:, shared].mean(axis=0), fitted[:, shared].std(axis=0)
    drawn = np.empty((draws, states.shape[1]))
    drawn[:, shared] = centre + sd * rng.standard_normal((draws, len(shared)))
    drawn[:, columns] = rng.permutation(mixture.sample(draws * len(columns))[0]).reshape(
        draws, *columns.shape
    )
    drawn = drawn[level.excess(chart.decode(drawn)) <= 0]
    if len(drawn) < _FEWEST_HITS:
        return _UNKNOWN

    def log_weight(y: Array) -> Array:
        of_components = mixture.score_samples(y[:, columns].reshape(-1, columns.shape[1])).reshape(
            len(y), -1
        )
        of_shared = -(((y[:, shared] - centre) / sd) ** 2 + math.log(2 * math.pi)) / 2 - np.log(sd)
        return chart.log_prior(y) - of_components.sum(axis=1) - of_shared.sum(axis=1)

    return _bridged(log_weight(members), log_weight(drawn), draws)


def _bridged(of_members: Array, of_draws: Array, draws: int) -> tuple[float, float]:
    """From the log of the uniform density over the fitted one, at members and at those of so many
    draws that are members."""
    odds = len(of_members) / draws / 4
    log_share = special.logsumexp(of_draws) - math.log(draws)
    for _ in range(50):
        inward = special.expit(of_draws - log_share + math.log(odds))
        outward = special.expit(log_share - of_members - math.log(odds))
        log_share += math.log(inward.sum() / draws / odds / max(outward.mean(), 1e-300))
    by_group = outward.reshape(GROUPS // 2, -1).mean(axis=1)
    of_mean = max(by_group.var(ddof=1) / len(by_group), outward.var() / len(outward))
    variance = (inward**2).sum() / inward.sum() ** 2 - 1 / draws + of_mean / outward.mean() ** 2
    return math.exp(log_share), math.sqrt(variance)
