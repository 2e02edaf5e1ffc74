"""Fitting a mixture by expectation–maximisation, from many starts at once.

scikit-learn's has no frequencies for rows, no bounds and no latent classes.
"""

from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.core.seeds import generator
from sbi_rui.models.sample import Sample
from sbi_rui.models.univariate.family import LOWEST_EXPONENT

__all__ = ["fit_by_em"]

_STARTS, _FINALISTS = 24, 3
_ROUGH_STARTS = 8
_TRIAL_STEPS, _MOST_STEPS = 30, 1000
_SUBSAMPLE = 2000  # rows on which the starts compete
_GAIN = 1e-7  # in the log likelihood summed over rows, at which a fit stops


@lru_cache(maxsize=4)  # a fit is asked for again by several steps of one analysis
def fit_by_em(model: Any, sample: Sample, seed: int = 0, rough: bool = False) -> Array:
    """Several θ, the best first. One with a collapsed component is a last resort."""
    rng = generator(seed, "em")
    subsample = sample.thinned(_SUBSAMPLE, rng)
    cell = model.space_for(sample).cells[0]
    bounds = torch.tensor(np.array([cell.floor, cell.ceiling])[:, model.width :])
    responsibilities = _first_responsibilities(
        subsample, model.width, _ROUGH_STARTS if rough else _STARTS, rng
    )
    with torch.no_grad():
        theta = _Steps(model, subsample, bounds).ranked(responsibilities, _TRIAL_STEPS)
        if not rough:
            steps = _Steps(model, sample, bounds)
            theta = steps.ranked(steps.expected(theta[:_FINALISTS])[0], _MOST_STEPS)
    return cell.into_model(theta.numpy())


def _first_responsibilities(
    sample: Sample, size: int, starts: int, rng: np.random.Generator
) -> Tensor:
    """Each row goes mostly to the nearest of some rows that lie apart, as in k-means++."""
    from sklearn.cluster import kmeans_plusplus

    x = ((sample.rows - sample.mean) / np.where(sample.sd > 0, sample.sd, 1)).clip(-5, 5)
    responsibilities = rng.dirichlet(np.ones(size), (starts, len(x))).swapaxes(1, 2)
    for start in responsibilities if len(x) >= size else ():
        options = {"sample_weight": sample.counts, "random_state": rng.integers(2**32)}
        centres = kmeans_plusplus(x, size, **options)[0]
        nearest = (2 * x @ centres.T - (centres**2).sum(axis=1)).argmax(axis=1)
        start[:] = 0.01 * start + 0.99 * (nearest == np.arange(size)[:, None])
    return torch.tensor(responsibilities.copy())


class _Steps:
    def __init__(self, model: Any, sample: Sample, bounds: Tensor) -> None:
        self._model, self._bounds, self._size = model, bounds, sample.size
        self._features = model.features(torch.tensor(sample.rows))
        self._counts = torch.tensor(sample.counts, dtype=torch.float64)
        self._counted = (self._features * self._counts).T.contiguous()

    def expected(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Each component's share of each row, (S, K, n), and the log likelihoods."""
        logs = self._model.natural(theta) @ self._features
        highest = logs.amax(dim=1, keepdim=True)
        total = logs.sub_(highest).clamp_(min=LOWEST_EXPONENT / 2).exp_().sum(dim=1, keepdim=True)
        return logs.div_(total), total.log_().add_(highest)[:, 0] @ self._counts

    def _maximised(self, responsibilities: Tensor) -> Tensor:
        sums = responsibilities @ self._counted
        parameters = self._model.part_fit(sums / sums[..., :1]).flatten(1).clamp(*self._bounds)
        return torch.cat([sums[..., 0] / self._size, parameters], dim=1)

    def ranked(self, responsibilities: Tensor, steps: int) -> Tensor:
        before = torch.tensor(-np.inf)
        for _ in range(steps):
            theta = self._maximised(responsibilities)
            responsibilities, likelihood = self.expected(theta)
            if (likelihood - before).max() < _GAIN:
                break
            before = likelihood
        on_floor = (theta[:, self._model.width :] <= self._bounds[0]) & (self._bounds[0] > 0)
        order = np.lexsort([-likelihood.nan_to_num(-np.inf).numpy(), on_floor.any(dim=1).numpy()])
        return theta[order]
