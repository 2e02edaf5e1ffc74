"""Fitting a mixture by expectation–maximisation, from many starts at once.

scikit-learn's has no frequencies for rows, no bounds and no latent classes.
"""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.core.seeds import generator
from sbi_rui.fitting.multistart import Plan, Solution, Step, multistart
from sbi_rui.fitting.problem import Problem
from sbi_rui.models.multivariate.mixture import Mixture
from sbi_rui.models.sample import Sample
from sbi_rui.models.univariate.family import LOWEST_EXPONENT
from sbi_rui.spaces import Cell

__all__ = ["MixtureProblem", "fit_by_em"]

_STARTS, _ROUGH_STARTS = 24, 8
_THOROUGH, _ROUGH = Plan(trial=29, kept=3, polish=1000, follow=1000), Plan(trial=29)
_SUBSAMPLE = 2000  # rows on which the starts compete
_GAIN = 1e-7  # in the log likelihood summed over rows, at which a fit stops


class MixtureProblem(Problem):
    model: Mixture

    def maximum_likelihood(self) -> Array:
        return fit_by_em(self.model, self.sample)[0]

    def starts(self, rng: np.random.Generator) -> Array:
        return fit_by_em(self.model, self.sample, int(rng.integers(1, 2**62)), is_rough=True)

    def cautions(self, rows: str) -> list[str]:
        return super().cautions(rows) + self.model.cautions_of_fit(self.maximum_likelihood, rows)


@lru_cache(maxsize=4)  # a fit is asked for again by several steps of one analysis
def fit_by_em(model: Mixture, sample: Sample, seed: int = 0, is_rough: bool = False) -> Array:
    """Several θ, the best first. One with a collapsed component is a last resort."""
    rng = generator(seed, "em")
    subsample = sample.thinned(_SUBSAMPLE, rng)
    cell = model.space_for(sample).cells[0]
    count, plan = (_ROUGH_STARTS, _ROUGH) if is_rough else (_STARTS, _THOROUGH)
    rough = _EMStep(model, subsample, cell, plan)
    step = rough if is_rough or subsample is sample else _EMStep(model, sample, cell, plan)
    with torch.no_grad():
        starts = rough.maximised(_first_responsibilities(subsample, model.width, count, rng))
        solution = multistart(step, starts.numpy(), np.zeros(count, int), on_subsample=rough)
    return cell.into_model(solution.points)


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


class _EMStep(Step[Solution]):
    """There is one problem, and points are θ."""

    def __init__(self, model: Mixture, sample: Sample, cell: Cell, plan: Plan) -> None:
        self._model, self._size, self.plan = model, sample.size, plan
        self._bounds = torch.tensor(np.array([cell.floor, cell.ceiling])[:, model.width :])
        self._features = model.features(torch.tensor(sample.rows))
        self._counts = torch.tensor(sample.counts, dtype=torch.float64)
        self._counted = (self._features * self._counts).T.contiguous()

    def _expected(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Each component's share of each row, (S, K, n), and the log likelihoods."""
        logs = self._model.natural(theta) @ self._features
        highest = logs.amax(dim=1, keepdim=True)
        total = logs.sub_(highest).clamp_(min=LOWEST_EXPONENT / 2).exp_().sum(dim=1, keepdim=True)
        return logs.div_(total), total.log_().add_(highest)[:, 0] @ self._counts

    def maximised(self, responsibilities: Tensor) -> Tensor:
        sums = responsibilities @ self._counted
        parameters = self._model.part_fit(sums / sums[..., :1]).flatten(1).clamp(*self._bounds)
        return torch.cat([sums[..., 0] / self._size, parameters], dim=1)

    def descend(self, starts: Array, problem: Array, iterations: int) -> Solution:
        responsibilities, before = (
            self._expected(torch.from_numpy(starts))[0],
            -torch.tensor(np.inf),
        )
        for _ in range(iterations):
            theta = self.maximised(responsibilities)
            responsibilities, likelihood = self._expected(theta)
            if (converged := likelihood - before < _GAIN).all():
                break
            before = likelihood
        on_floor = (theta[:, self._model.width :] <= self._bounds[0]) & (self._bounds[0] > 0)
        values = -likelihood.nan_to_num(-np.inf).numpy()
        return Solution(theta.numpy(), values, problem, converged.numpy(), on_floor.any(1).numpy())
