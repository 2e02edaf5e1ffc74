"""Integrals, and sums over the integers, by Gauss rules on panels that follow each θ.

A model names `landmarks` between which its density is smooth and beyond which less than 1e-14 of
its mass lies. For counts, a long panel of integers is summed by the Gauss rule of the counting
measure, on the smooth continuation of the mass function: 10⁹ terms then cost a few hundred nodes.
"""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from sbi_rui.models.base import Law

__all__ = ["ORDER", "edges_of", "join", "panel_rule", "rule"]

ORDER = 10
_LONGEST_TABULATED = 2048  # longer panels use Gauss–Legendre, whose error falls as 1/length²
_SHORT_SUM = 160  # a support this short is summed term by term


def join(*point_sets: Tensor) -> Tensor:
    """Points of shapes (B or 1, ·) side by side, each row in increasing order."""
    batch = max(len(points) for points in point_sets)
    return torch.cat([points.expand(batch, -1) for points in point_sets], dim=1).sort(dim=1).values


def edges_of(*laws: Law) -> Tensor:
    """Panel edges, (B, L), that suit all the laws. For counts, a panel holds a ≤ x < b."""
    edges = join(*(law.model.landmarks(law.theta) for law in laws))
    if not laws[0].model.discrete:
        return edges
    edges = edges.ceil()
    distinct = (edges[:, 1:] > edges[:, :-1]).any(dim=0)
    return torch.cat([edges[:, :1], edges[:, 1:][:, distinct]], dim=1)


def rule(edges: Tensor, discrete: bool, order: int = ORDER) -> tuple[Tensor, Tensor]:
    """Nodes and weights, (B or 1, m), for the whole range of the edges."""
    if discrete and edges.max() - edges.min() <= _SHORT_SUM * order / ORDER:
        nodes = torch.arange(int(edges.min()), int(edges.max())).to(edges)[None]
        return nodes, torch.ones_like(nodes)
    nodes, weights = panel_rule(edges[:, :-1], edges[:, 1:], discrete, order)
    return nodes.flatten(1), weights.flatten(1)


def panel_rule(
    start: Tensor, stop: Tensor, discrete: bool, order: int = ORDER
) -> tuple[Tensor, Tensor]:
    """Nodes and weights of each panel, along a new last axis of length `order`."""
    length = (stop - start)[..., None]
    if not discrete:
        nodes, weights = _legendre(order).to(start)
        return torch.addcmul(start[..., None], length, nodes), length * weights
    row = length[..., 0].nan_to_num().clamp(0, _LONGEST_TABULATED + 1).long()
    nodes, weights = _counting(order).to(start)[:, row]
    offset = (nodes * length - 0.5).clamp_(min=0)
    return start[..., None] + torch.where(length <= order, offset.round(), offset), length * weights


@cache
def _legendre(order: int) -> Tensor:
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return torch.tensor(np.array([(nodes + 1) / 2, weights / 2]))


@cache
def _counting(order: int) -> Tensor:
    """Row L is the rule for the mean over L cell midpoints of [0, 1], by Golub and Welsch."""
    length = np.arange(_LONGEST_TABULATED + 2.0)[:, None]
    length[0], length[-1] = 1, np.inf
    k = np.arange(1, order)
    off_diagonal = np.sqrt(np.maximum(1 - (k / length) ** 2, 0) * k**2 / (4 * (4 * k**2 - 1)))
    jacobi = np.zeros((len(length), order, order))
    jacobi[:, k, k - 1] = off_diagonal
    nodes, vectors = np.linalg.eigh(jacobi)
    nodes, weights = nodes + 0.5, vectors[:, 0] ** 2
    for short in range(1, order + 1):  # these are the integers themselves
        nodes[short] = (np.minimum(np.arange(order), short - 1) + 0.5) / short
        weights[short] = (np.arange(order) < short) / short
    return torch.tensor(np.array([nodes, weights]))
