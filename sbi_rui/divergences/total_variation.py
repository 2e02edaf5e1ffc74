"""The total variation distance."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from sbi_rui.divergences.affinity import Affinity
from sbi_rui.divergences.base import Parts, difference, log_ratio
from sbi_rui.divergences.crossings import find_crossings
from sbi_rui.divergences.location import separation
from sbi_rui.models import Law
from sbi_rui.models.quadrature import edges_of, join, rule

__all__ = ["TotalVariation"]


@dataclass
class TotalVariation(Affinity):
    """T(x) = [P(A) + Q(A)]/2 − 1{x ∈ A} for A = {p > q}. A tie counts as half in A."""

    name = kind = "total_variation"
    title = "total variation distance"
    nu = 3.0
    passes = 50
    smoothing = 0.5

    def terms(self, p: Law, q: Law, x: Tensor, prepared: Any) -> Parts:
        rows = _half_sign(log_ratio(p, x, prepared))
        if p.model.divergences.is_symmetric:
            return Parts(rows.new_zeros(len(rows), 1), rows)
        ratio, masses = _on_nodes(p, q)
        return Parts(-masses.mul_(_half_sign(ratio)).sum(dim=1, keepdim=True), rows)

    def overlap(self, ratio: Tensor) -> Tensor:
        return ratio.clamp_(max=1)

    def is_bounded(self, q: Law) -> bool:
        return True

    def bounds(self, p: Law, q: Law, constant: Tensor) -> tuple[Tensor, Tensor]:
        return constant - 0.5, constant + 0.5

    def distance(self, p: Law, q: Law) -> Tensor:
        if p.model.divergences.is_symmetric:
            return torch.erf(separation(p, q) / math.sqrt(8))
        ratio, masses = _on_nodes(p, q)
        return (masses * (ratio.abs() / 2).tanh()).sum(dim=1)


def _half_sign(ratio: Tensor) -> Tensor:
    """sign(ℓ)/2, which unlike `torch.sign` passes NaN on. A ℓ that is not 0 exceeds 1e-12."""
    return ratio.mul_(1e13).clamp_(-0.5, 0.5)


def _on_nodes(p: Law, q: Law) -> tuple[Tensor, Tensor]:
    """ℓ and the masses of (p + q)/2, on panels that end wherever p and q cross."""

    def ratio_at(which: Tensor | slice, x: Tensor) -> Tensor:
        return log_ratio(p.take(which), x, q.take(which).log_density(x))

    discrete, edges = p.model.discrete, edges_of(p, q)
    nodes, weights = rule(edges, discrete)
    if not (discrete and len(nodes) == 1 and (weights == 1).all()):  # else every count is a node
        points = find_crossings(ratio_at, nodes.expand(len(edges), -1), discrete).points
        nodes, weights = rule(join(edges, points, points + discrete), discrete)
    ratio, middle = difference(p, q, nodes)
    return ratio, middle.mul_(weights)
