"""The 1-Wasserstein distance, for one variable."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.divergences.base import Divergence, Parts, difference, gap
from sbi_rui.divergences.crossings import Crossings, find_crossings
from sbi_rui.divergences.support import as_support
from sbi_rui.models import Law, Model, Sample
from sbi_rui.models.quadrature import edges_of, join, rule

__all__ = ["Wasserstein"]


@dataclass
class Wasserstein(Divergence):
    """T(x) = ∫ s(t) [1{x ≤ t} − (F_p + F_q)(t)/2] dt, with s = sign(F_q − F_p).

    That is E f(Y) − f(x), for the integral f of s and Y from (p + q)/2. `support=(least, greatest)`
    promises that every possible row lies in that range, and so bounds T for finite-sample rules.
    """

    support: tuple[float, float] | None = None

    name = kind = "wasserstein"
    title = "Wasserstein distance"
    nu = 3.0
    work = 600
    passes = 50

    def __post_init__(self) -> None:
        self.support = as_support(self.support)

    def prepare(self, q: Law, x: Tensor, weights: Tensor) -> Tensor:
        return _centre(q)

    def terms(self, p: Law, q: Law, x: Tensor, prepared: Any) -> Parts:
        crossings, nodes, _, masses = _on_nodes(p, q)
        constant = (_witness(crossings, prepared, nodes) * masses).sum(dim=1, keepdim=True)
        return Parts(constant, _witness(crossings, prepared, x).neg_())

    def is_bounded(self, q: Law) -> bool:
        return (self.support or q.model.support) is not None

    def bounds(self, p: Law, q: Law, constant: Tensor) -> tuple[Tensor, Tensor]:
        least, greatest = self.support or q.model.support
        crossings = _on_nodes(p, q)[0]
        corners = join(crossings.points, constant.new_tensor([[least, greatest]]))
        possible = constant - _witness(crossings, _centre(q), corners.clamp(least, greatest))
        return possible.amin(dim=1, keepdim=True), possible.amax(dim=1, keepdim=True)

    def scale(self, q: Law, sample: Sample) -> float:
        """The pilot's mean absolute deviation about its mean, or 1 if it sits on one count."""
        mean = _centre(q)
        nodes, masses = q.model.masses(
            q.theta, join(edges_of(q), mean.ceil() if q.model.discrete else mean)
        )
        deviation = float((masses * (nodes - mean).abs()).sum())
        return deviation if deviation > (1e-9 if q.model.discrete else 0) else 1.0

    def evidence(self, model: Model, sample: Sample) -> list[Array]:
        """Midpoints, widths and the empirical F of cells that reach far beyond the data."""
        knots = np.unique([*sample.quantiles(np.linspace(0, 1, 400)), *sample.rows[[0, -1]]])
        span = knots[-1] - knots[0] or 1.0
        outward = span * 1.3 ** np.arange(-20, 50)
        even = np.linspace(knots[0], knots[-1], 200)
        edges = np.r_[knots[0] - outward, knots, even, knots[-1] + outward]
        edges = np.unique(np.r_[edges, knots + 1].round().clip(0) if model.discrete else edges)
        middles = (edges[1:] + edges[:-1]) / 2
        middles = np.floor(middles) if model.discrete else middles
        below = np.r_[0, np.cumsum(sample.weights)][np.searchsorted(sample.rows, middles, "right")]
        return [middles, np.diff(edges), below.round(12)]

    def loss(self, p: Law, x: Tensor, weights: Tensor, *extra: Tensor) -> Tensor:
        below = p.model.log_tails(p.theta, x.expand(len(p.theta), -1))[0].exp_()
        return torch.threshold_(below.sub_(extra[0]).abs_(), 1e-9, 0.0).mul_(weights).sum(dim=1)

    def distance(self, p: Law, q: Law) -> Tensor:
        crossings, nodes, ratio, masses = _on_nodes(p, q)
        witness = _witness(crossings, _centre(q), nodes)
        return (-2 * witness * masses * (ratio / 2).tanh()).sum(dim=1).clamp(min=0)


def _centre(q: Law) -> Tensor:
    return q.model.centre(q.theta)[:, None]


def _on_nodes(p: Law, q: Law) -> tuple[Crossings, Tensor, Tensor, Tensor]:
    """The crossings of F_p and F_q, then nodes between them, with ℓ and the masses of (p + q)/2."""

    def cdf_gap(which: Tensor | slice, x: Tensor) -> Tensor:
        """Has the sign of F_q − F_p. Each tail is compared in logarithms, on its own side."""
        a, b = p.take(which), q.take(which)
        (below_p, above_p), (below_q, above_q) = (
            law.model.log_tails(law.theta, x) for law in (a, b)
        )
        left = torch.maximum(below_p, below_q) < torch.maximum(above_p, above_q)
        log_tail, log_rival_tail = (
            torch.where(left, below_q, above_p),
            torch.where(left, below_p, above_q),
        )
        log_gap = gap(log_tail, log_rival_tail)
        underflowed = torch.maximum(log_tail, log_rival_tail) == -torch.inf
        if underflowed.any():  # that far out, the heavier density has the heavier tail
            at = x + (~left if p.model.discrete else 0)
            ratio = gap(b.log_density(at), a.log_density(at))
            log_gap = torch.where(underflowed, torch.where(left, ratio, -ratio), log_gap)
        return log_gap

    discrete, edges = p.model.discrete, edges_of(p, q)
    outward = (edges[:, -1:] - edges[:, :1]) * edges.new_tensor(2.0 ** np.arange(-3, 24))
    before = edges[:, :1] - (1 if discrete else outward)
    grid = join(
        before.clamp(min=0) if discrete else before,
        rule(edges, discrete)[0],
        edges[:, -1:] + outward,
    )
    crossings = find_crossings(cdf_gap, grid, discrete)
    inside = crossings.points.clamp(edges[:, :1], edges[:, -1:])
    nodes, weights = rule(join(edges, inside), discrete)
    ratio, middle = difference(p, q, nodes)
    return crossings, nodes, ratio, middle.mul_(weights)


def _witness(crossings: Crossings, origin: Tensor, x: Tensor) -> Tensor:
    """f(x): the integral of the sign from `origin` to x."""
    total = crossings.first * (x - origin)
    for point, jump in zip(crossings.points.split(1, 1), crossings.jumps.split(1, 1), strict=True):
        total.addcmul_(jump, torch.maximum(x, point) - torch.maximum(origin, point))
    return total
