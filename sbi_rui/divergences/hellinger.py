"""The Hellinger distance."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from sbi_rui.divergences.affinity import Affinity
from sbi_rui.divergences.base import Parts, difference, log_ratio
from sbi_rui.divergences.location import separation
from sbi_rui.models import Law
from sbi_rui.models.quadrature import edges_of, rule

__all__ = ["Hellinger"]


@dataclass
class Hellinger(Affinity):
    """Baraud's test: T(x) = ψ(x) + ∫ψ (p + q)/2, with ψ = (√q − √p)/√(p + q).

    The integral equals [H²(p, r) − H²(q, r)]/√2 for r = (p + q)/2 and H² = 1 − ∫√(pq).
    """

    name = kind = "hellinger"
    title = "Hellinger distance"
    nu = 1 + math.sqrt(2)
    smoothing = 1 / 3  # noise in the estimate only scales this affinity, so favour a small bias

    def terms(self, p: Law, q: Law, x: Tensor, prepared: Any) -> Parts:
        rows = _psi(log_ratio(p, x, prepared))
        if p.model.divergences.is_symmetric:
            return Parts(rows.new_zeros(len(rows), 1), rows)
        ratio, masses = _on_nodes(p, q)
        return Parts(masses.mul_(_psi(ratio)).sum(dim=1, keepdim=True), rows)

    def overlap(self, ratio: Tensor) -> Tensor:
        return ratio.sqrt_()

    def is_bounded(self, q: Law) -> bool:
        return True

    def bounds(self, p: Law, q: Law, constant: Tensor) -> tuple[Tensor, Tensor]:
        return constant - 1, constant + 1

    def distance(self, p: Law, q: Law) -> Tensor:
        if p.model.divergences.is_symmetric:
            return (-torch.expm1(-(separation(p, q) ** 2) / 8)).sqrt()
        ratio, masses = _on_nodes(p, q)
        return (masses * _psi(ratio) ** 2).sum(dim=1).sqrt()


def _on_nodes(p: Law, q: Law) -> tuple[Tensor, Tensor]:
    nodes, weights = rule(edges_of(p, q), p.model.discrete)
    ratio, middle = difference(p, q, nodes)
    return ratio, middle.mul_(weights)


def _psi(ratio: Tensor) -> Tensor:
    """ψ from ℓ = log q − log p, which survives where both densities underflow."""
    root = ratio.abs().mul_(-0.5).clamp_(min=-300).exp_()
    return (1 - root).mul_(root.square_().add_(1).rsqrt_()).copysign_(ratio)
