"""The maximum mean discrepancy, with a Gaussian kernel."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core.arrays import positive
from sbi_rui.core.errors import InputError
from sbi_rui.core.seeds import generator
from sbi_rui.divergences.base import Divergence, Parts
from sbi_rui.divergences.embedding import kernel_mean, kernel_product
from sbi_rui.models import Law, Model, Sample, Simulator

__all__ = ["MMD", "SimulatedMMD"]

_SAME = 1e-13  # a squared distance below this share of the norms is rounding error


@dataclass
class MMD(Divergence):
    """T(x) = [(‖μ_p‖² − ‖μ_q‖²)/2 − (μ_p − μ_q)(x)] / ‖μ_p − μ_q‖, for k = exp(−|x − y|²/2h²).

    E T has the sign of MMD(P*, p) − MMD(P*, q), so the test is exact. The `bandwidth` h is part of
    the target's definition. By default it is the median distance between distinct pilot rows.
    """

    bandwidth: float | None = None

    name = kind = "mmd"
    title = "maximum mean discrepancy"
    work = 600

    def __post_init__(self) -> None:
        if self.bandwidth is not None:
            self.bandwidth = positive(self.bandwidth, "bandwidth")

    @property
    def h(self) -> float:
        assert self.bandwidth is not None, "settled() fills in the bandwidth"
        return self.bandwidth

    def settled(self, model: Model, pilot: Sample | Law, stream: int) -> "MMD":
        bandwidth = self.bandwidth or _median_distance(pilot, generator(stream, "bandwidth"))
        return SimulatedMMD(bandwidth, stream) if model.work.draws else MMD(bandwidth)

    def prepare(self, q: Law, x: Tensor, weights: Tensor) -> Any:
        return kernel_product(q, q, self.h), kernel_mean(q, x, self.h)

    def terms(self, p: Law, q: Law, x: Tensor, prepared: Any) -> Parts:
        norm_q, mean_q = prepared
        norm_p = kernel_product(p, p, self.h)
        squared = norm_p + norm_q - 2 * kernel_product(p, q, self.h)
        inverse = torch.where(squared <= _SAME * (norm_p + norm_q), 0, squared.rsqrt())
        rows = kernel_mean(p, x, self.h).sub_(mean_q).mul_(-inverse).clamp_(-1, 1)
        return Parts((norm_p - norm_q) / 2 * inverse, rows)

    def loss(self, p: Law, x: Tensor, weights: Tensor, *extra: Tensor) -> Tensor:
        fit = kernel_mean(p, x, self.h).mul_(weights).sum(dim=1)
        return kernel_product(p, p, self.h)[:, 0] - 2 * fit

    def is_bounded(self, q: Law) -> bool:
        return True

    def bounds(self, p: Law, q: Law, constant: Tensor) -> tuple[Tensor, Tensor]:
        return constant - 1, constant + 1

    def distance(self, p: Law, q: Law) -> Tensor:
        norms = kernel_product(p, p, self.h) + kernel_product(q, q, self.h)
        return (norms - 2 * kernel_product(p, q, self.h))[:, 0].clamp(min=0).sqrt()


@dataclass(repr=False)
class SimulatedMMD(MMD):
    """MMD with each embedding estimated from draws. All θ share the random numbers of `stream`.

    The pilot is fitted on another stream: on this one, it would also fit the simulation's noise.
    """

    stream: int = 0

    def __repr__(self) -> str:
        return f"MMD(bandwidth={self.bandwidth})"

    def _draw(self, model: Simulator, theta: Tensor) -> Tensor:
        rows = model.typical_rows(theta, model.work.draws, generator(self.stream, "simulator"))
        return theta.new_tensor(rows.reshape(model.work.draws, -1))

    def _kernel(self, a: Tensor, b: Tensor) -> Tensor:
        b = b.reshape(len(b), -1)
        if a.shape[1] != b.shape[1]:
            raise InputError(f"draw gives {a.shape[1]} column(s), but the data have {b.shape[1]}.")
        squares = (a - b.T).square_() if a.shape[1] == 1 else torch.cdist(a, b).square_()
        return squares.mul_(-0.5 / self.h**2).clamp_(min=-300).exp_()

    def _embed(self, draws: Tensor, x: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """μ at the draws themselves (each leaving itself out), μ at x, and the data's μ at them."""
        within = (self._kernel(draws, draws).sum(dim=1) - 1) / (len(draws) - 1)
        at_rows, of_rows = [], torch.zeros_like(within)
        for rows, row_weights in zip(x.split(1024), weights.split(1024), strict=True):
            across = self._kernel(draws, rows)
            at_rows.append(across.mean(dim=0))
            of_rows += across @ row_weights
        return within, torch.cat(at_rows), of_rows

    def prepare(self, q: Law, x: Tensor, weights: Tensor) -> Any:
        draws = self._draw(q.model, q.theta[0])
        if not torch.allclose(draws, self._draw(q.model, q.theta[0])):
            raise InputError(
                "The simulator has randomness that the seed does not reach, so under 'mmd' one θ "
                "would get many p-values. Draw from rng, or leave out the divergence."
            )
        return draws, weights, *self._embed(draws, x, weights)

    def terms(self, p: Law, q: Law, x: Tensor, prepared: Any) -> Parts:
        draws_q, weights, within_q, rows_q, data_q = prepared
        by_theta = []
        for theta in p.theta:
            draws = self._draw(p.model, theta)
            within, rows, data = self._embed(draws, x, weights)
            m = len(draws)
            norms = ((within.sum() + within_q.sum()) * (m - 1) / m + 2) / m
            squared = norms - 2 * self._kernel(draws, draws_q).mean()
            inverse = 0.0 if squared <= _SAME * norms else squared.rsqrt()
            influence = (within - data - within_q + data_q) * inverse  # of each draw on T̄
            constant = (within - within_q).mean(dim=0, keepdim=True) / 2 * inverse
            by_theta.append((constant, (rows_q - rows) * inverse, influence.var() / m))
        return Parts(*map(torch.stack, zip(*by_theta, strict=True)))

    def loss(self, p: Law, x: Tensor, weights: Tensor, *extra: Tensor) -> Tensor:
        embeddings = (self._embed(self._draw(p.model, theta), x, weights) for theta in p.theta)
        return torch.stack([within.mean() - 2 * data.mean() for within, _, data in embeddings])

    def distance(self, p: Law, q: Law) -> Tensor:
        raise InputError("A simulator's set already covers the projection: it needs no enlarging.")


def _median_distance(pilot: Sample | Law, rng: np.random.Generator) -> float:
    from scipy.spatial.distance import pdist

    if isinstance(pilot, Law):
        pilot = Sample.tally(pilot.model.typical_rows(pilot.theta, 1000, rng))
    sample = pilot.thinned(1000, rng)
    if len(sample.rows) < 2:
        return 1.0
    first, second = np.triu_indices(len(sample.rows), 1)
    distances = pdist(sample.rows.reshape(len(sample.rows), -1))
    weights = sample.weights[first] * sample.weights[second]
    return float(np.quantile(distances, 0.5, weights=weights, method="inverted_cdf"))
