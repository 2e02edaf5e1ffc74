"""The pilot of `hellinger` and `total_variation`: minimum distance to an estimate of the density."""

import math
from abc import abstractmethod

import numpy as np
from torch import Tensor

from sbi_rui.arrays import Array
from sbi_rui.divergences.base import Divergence, log_ratio
from sbi_rui.models import Law, Model, Sample

__all__ = ["Affinity"]


class Affinity(Divergence):
    """A distance that falls as the affinity E* φ(p/p*) rises. Its estimate puts p̂ for p*.

    For counts p̂ is the empirical mass function, and the estimate is the exact distance to it. For
    continuous data p̂ comes from each row's √n nearest neighbours, so it adapts to far outliers.
    """

    work = 300

    @abstractmethod
    def overlap(self, ratio: Tensor) -> Tensor:
        """φ."""

    def evidence(self, model: Model, sample: Sample) -> list[Array]:
        log_estimate = np.log(sample.weights) if model.discrete else _neighbour_density(sample)
        return [sample.rows, sample.weights, log_estimate]

    def loss(self, p: Law, x: Tensor, weights: Tensor, *extra: Tensor) -> Tensor:
        logs = p.log_density(x).sub_(extra[0])
        ratio = logs.clamp_(-700, 700 if p.model.discrete else 5).exp_()  # a spike gains little
        return -self.overlap(ratio).mul_(weights).sum(dim=1)

    def fingerprint(self, p: Law, probes: Tensor, pilot_log_density: Tensor) -> Tensor:
        ratio = log_ratio(p, probes, pilot_log_density).clamp_(-1e6, 1e6)
        return (ratio / 2).tanh_().add_(ratio.asinh_(), alpha=0.1)


def _neighbour_density(sample: Sample) -> Array:
    """The log of (mass within a ball) / (its volume), on columns scaled to a common spread."""
    from scipy.spatial import KDTree

    rows = sample.rows.reshape(len(sample.rows), -1)
    count, dim = rows.shape
    k = min(int(math.sqrt(count)) + 1, count - 1)
    if k < 1:
        return np.zeros(count)
    if dim == 1:
        mass = np.cumsum(sample.weights) - sample.weights / 2
        low, high = (np.clip(np.arange(count) + s * (k + 1) // 2, 0, count - 1) for s in (-1, 1))
        return np.log((mass[high] - mass[low]) / (rows[high, 0] - rows[low, 0]))
    spread = np.subtract(*np.quantile(rows, [0.75, 0.25], axis=0))
    spread[spread == 0] = 1
    others = rows[:: -(-count // 5000)] / spread
    k = min(k, int(math.sqrt(len(others))) + 1)
    radius = KDTree(others).query(rows / spread, [k + 1])[0][:, 0]
    log_ball = dim / 2 * math.log(math.pi) - math.lgamma(dim / 2 + 1) + np.log(spread).sum()
    return math.log(k / len(others)) - dim * np.log(radius) - log_ball
