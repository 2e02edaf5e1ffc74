"""The pilot of `hellinger` and `total_variation`: minimum distance to an estimated density."""

import math
from abc import abstractmethod
from typing import ClassVar

import numpy as np
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.divergences.base import Divergence, log_ratio
from sbi_rui.models import Law, Model, Sample

__all__ = ["Affinity"]


class Affinity(Divergence):
    """A distance that falls as the affinity E* φ(p/p*) rises. Its estimate puts p̂ for p*.

    For counts p̂ is the empirical mass function, and the estimate is the exact distance to it. For
    continuous data p̂ comes from each row's nearest neighbours, so it adapts to far outliers.
    """

    work = 300
    smoothing: ClassVar[float]  # of n rows, n to this power are a row's neighbours

    @abstractmethod
    def overlap(self, ratio: Tensor) -> Tensor:
        """φ."""

    def evidence(self, model: Model, sample: Sample) -> list[Array]:
        if model.discrete:
            return [sample.rows, sample.weights, np.log(sample.weights)]
        return [sample.rows, sample.weights, _neighbour_density(sample, self.smoothing)]

    def loss(self, p: Law, x: Tensor, weights: Tensor, *extra: Tensor) -> Tensor:
        logs = p.log_density(x).sub_(extra[0])
        ratio = logs.clamp_(-700, 700 if p.model.discrete else 5).exp_()  # a spike gains little
        return -self.overlap(ratio).mul_(weights).sum(dim=1)

    def fingerprint(self, p: Law, probes: Tensor, pilot_log_density: Tensor) -> Tensor:
        ratio = log_ratio(p, probes, pilot_log_density).clamp_(-1e6, 1e6)
        return (ratio / 2).tanh_().add_(ratio.asinh_(), alpha=0.1)


def _neighbour_density(sample: Sample, smoothing: float) -> Array:
    """The log of (mass within a ball) / (its volume), on columns scaled to a common spread."""
    from scipy.spatial import KDTree

    rows = sample.rows.reshape(len(sample.rows), -1)
    count, dim = rows.shape
    neighbours = sample.size**smoothing * count / sample.size  # fewer distinct ones among ties
    k = min(2 * math.ceil(neighbours / 2), count - 1)  # even, so that rounded data get no tilt
    if k < 1:
        return np.zeros(count)
    if dim == 1:  # the nearest rows, not as many on each side, which would span gaps to outliers
        x, mass = rows[:, 0], np.cumsum(sample.weights) - sample.weights / 2
        low = np.searchsorted((x[: -k - 1] + x[k + 1 :]) / 2, x)
        return np.log((mass[low + k] - mass[low]) / (2 * np.maximum(x[low + k] - x, x - x[low])))
    spread = np.subtract(*np.quantile(rows, [0.75, 0.25], axis=0))
    spread[spread == 0] = 1
    subsample = rows[:: -(-count // 5000)] / spread
    k = min(k, int(math.sqrt(len(subsample))) + 1)
    radius = KDTree(subsample).query(rows / spread, [k + 1])[0][:, 0]
    log_ball = dim / 2 * math.log(math.pi) - math.lgamma(dim / 2 + 1) + np.log(spread).sum()
    return math.log(k / len(subsample)) - dim * np.log(radius) - log_ball
