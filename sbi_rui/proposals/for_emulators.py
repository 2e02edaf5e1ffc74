"""Where to run a simulator next. The `hints` of a round are the θ that are not yet ruled out."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from sbi_rui.core.arrays import Array
from sbi_rui.proposals.round import Round

__all__ = ["LargestVariance", "Spread", "Truncated"]


@dataclass
class Spread:
    """An equal share for each cluster of the set, spread evenly over it.

    A small mode is then not starved. Thin arms and edges, where an emulator is weakest, get more
    than their volume would give them.
    """

    def propose(self, round: Round) -> Array:
        if not (clusters := _clusters(round)):
            return round.space.sample(round.remaining, round.rng)
        shares = np.array_split(np.arange(round.remaining), len(clusters))
        return np.vstack(
            [
                theta[_spread_out(_whitened(round.space.to_unit(theta))[0], len(share))]
                for theta, share in zip(clusters, shares, strict=True)
            ]
        )


@dataclass
class Truncated:
    """The uniform prior, truncated to the current set (after Deistler and others, 2022)."""

    def propose(self, round: Round) -> Array:
        if not (clusters := _clusters(round)):
            return round.space.sample(round.remaining, round.rng)
        logs = np.array([_whitened(round.space.to_unit(theta))[1] for theta in clusters])
        volumes, sizes = np.exp(logs - logs.max()), list(map(len, clusters))
        chances = np.repeat(volumes / volumes.sum() / sizes, sizes)
        return round.rng.choice(np.vstack(clusters), round.remaining, p=chances)


@dataclass
class LargestVariance:
    """Those θ in and near the set at which the emulator is least sure."""

    def propose(self, round: Round) -> Array:
        if round.uncertainty is None:
            return round.space.sample(round.remaining, round.rng)
        return round.hints[(-round.uncertainty(round.hints)).argsort()[: round.remaining]]


def _clusters(round: Round) -> list[Array]:
    labels = np.zeros(len(round.hints)) if round.clusters is None else round.clusters
    return [round.hints[labels == label] for label in np.unique(labels)]


def _whitened(points: Array) -> tuple[Array, float]:
    """And the log of their ellipsoid's volume."""
    covariance = np.atleast_2d(np.cov(points.T, ddof=0))
    root = np.linalg.cholesky(covariance + np.diag(1e-6 * covariance.diagonal() + 1e-16))
    return np.linalg.solve(root, points.T).T, float(np.log(root.diagonal()).sum())


def _spread_out(points: Array, count: int) -> Array:
    """In turn, the one that is farthest from all those before."""
    distances, nearest, chosen = cdist(points, points), np.full(len(points), np.inf), [0]
    while len(chosen) < count and np.minimum(nearest, distances[chosen[-1]], out=nearest).any():
        chosen.append(int(nearest.argmax()))
    return np.resize(chosen, count)
