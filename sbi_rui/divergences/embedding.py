"""Kernel mean embeddings μ_p(x) = E k(x, Y), by quadrature where a model has no closed form."""

import math

import torch
from torch import Tensor

from sbi_rui.models import Law
from sbi_rui.models.quadrature import edges_of, panel_rule, rule

__all__ = ["kernel_mean", "kernel_product"]

_DENSE = 2048  # counts up to this reach are convolved term by term
_KERNEL_EDGES = (-8, -5, -2.5, 0, 2.5, 5, 8)  # in bandwidths
_ELEMENTS = 2**19
_SPACING, _NEIGHBOURS = 0.4, 15  # of the lattice: its step in bandwidths, and its reach in steps


def kernel_mean(p: Law, x: Tensor, bandwidth: float) -> Tensor:
    """μ_p(x), (B, n)."""
    if (closed := p.model.kernel_mean(p.theta, x, bandwidth)) is not None:
        return closed
    batch = max(len(p.theta), len(x) if x.ndim == 2 else 1)
    means = x.new_empty(batch, x.shape[-1])
    for which, reach in _by_reach(batch, p) if x.ndim == 1 else [(torch.arange(batch), None)]:
        if reach is None:
            for k in which.tolist():
                points = x if x.ndim == 1 else x[min(k, len(x) - 1)]
                means[k] = _mean_of_one(p.take(slice(k, k + 1)), points, bandwidth)
        else:
            counts = torch.arange(reach).to(x)
            means[which] = p.take(which).density(counts) @ _kernel(counts[:, None] - x, bandwidth)
    return means


def kernel_product(p: Law, q: Law, bandwidth: float) -> Tensor:
    """⟨μ_p, μ_q⟩, (B, 1)."""
    if (closed := p.model.kernel_product(p.theta, q, bandwidth)) is not None:
        return closed
    products = p.theta.new_empty(len(p.theta), 1)
    for which, reach in _by_reach(len(p.theta), p, q):
        a, b = p.take(which), q.take(which)
        if reach is None:
            nodes, weights = rule(edges_of(a) if p is q else edges_of(a, b), p.model.discrete)
            masses = a.density(nodes).mul_(weights).nan_to_num_(nan=torch.nan, posinf=0)
            masses.masked_fill_(weights == 0, 0)
            for k, law_nodes in enumerate(nodes.expand(len(which), -1)):
                matter = ~(masses[k] <= 1e-17)
                mean = kernel_mean(b.take(slice(k, k + 1)), law_nodes[matter][None], bandwidth)
                products[which[k]] = mean[0] @ masses[k, matter]
        else:
            counts = torch.arange(reach).to(products)
            spectra = [torch.fft.rfft(law.density(counts), 2 * reach) for law in (a, b)]
            lags = torch.fft.irfft(spectra[0] * spectra[1].conj())  # the chances of Y − Z
            kernel = _kernel(torch.cat([counts, counts - reach]), bandwidth)
            products[which] = lags @ kernel[:, None]
    return products


def _kernel(offset: Tensor, bandwidth: float) -> Tensor:
    return (offset / bandwidth).square_().mul_(-0.5).clamp_(min=-300).exp_()


def _by_reach(batch: int, *laws: Law) -> list[tuple[Tensor, int | None]]:
    """Groups of θ with the power of two that holds their counts, or None if it is too large."""
    if not laws[0].model.discrete:
        return [(torch.arange(batch), None)]
    powers = edges_of(*laws)[:, -1].clamp(32, 2 * _DENSE).log2().ceil().expand(batch)
    return [
        ((powers == power).nonzero()[:, 0], 2**power if 2**power <= _DENSE else None)
        for power in map(int, powers.unique())
    ]


def _mean_of_one(p: Law, x: Tensor, bandwidth: float) -> Tensor:
    """μ_p for one θ. Where the x crowd together, a lattice of far fewer points stands for them.

    The kernel is the convolution of two that are √2 times narrower, and on the lattice the
    trapezoid rule gives that convolution to 1e-13.
    """
    step, narrow = _SPACING * bandwidth, bandwidth / math.sqrt(2)
    nearest = (x / step).round()
    _, block, sizes = (
        (nearest / _NEIGHBOURS).floor().unique(return_inverse=True, return_counts=True)
    )
    crowded = (sizes[block] > _NEIGHBOURS) & (nearest.abs() < 1e8)
    if crowded.sum() < 4 * _NEIGHBOURS or (p.model.discrete and narrow < 1):
        return _convolve(p, x, bandwidth)
    centres, centre_of = nearest[crowded].unique(return_inverse=True)
    around = centres[:, None] + torch.arange(-_NEIGHBOURS, _NEIGHBOURS + 1).to(x)
    lattice, place = around.unique(return_inverse=True)
    blurred = _convolve(p, lattice * step, narrow)[place][centre_of]
    blurred *= _kernel(around[centre_of] * step - x[crowded, None], narrow)
    means = torch.empty_like(x)
    means[crowded] = blurred.sum(dim=1) * (_SPACING * math.sqrt(2 / math.pi))
    if not crowded.all():
        means[~crowded] = _convolve(p, x[~crowded], bandwidth)
    return means


def _convolve(p: Law, x: Tensor, bandwidth: float) -> Tensor:
    """μ_p for one θ, on panels that suit both the density and the kernel around each x."""
    discrete, landmarks = p.model.discrete, edges_of(p)
    pieces = []
    for points in x.split(
        max(1, _ELEMENTS // (10 * p.model.work.width * (landmarks.shape[1] + 7)))
    ):
        # Between the integers, a narrow kernel's sum is smooth only if its points move with x.
        shift = points.frac() if discrete and bandwidth < 1 else torch.zeros_like(points)
        around = (points - shift)[:, None] + bandwidth * x.new_tensor(_KERNEL_EDGES)
        around = (around + 1e-9).ceil() if discrete else around
        around[:, 0] -= int(discrete)
        first, last = (torch.searchsorted(landmarks[0], around[:, j].contiguous()) for j in (0, -1))
        near = first[:, None] + torch.arange(int((last - first).max()))
        marks = landmarks[0, near.clamp_(max=landmarks.shape[1] - 1)]
        edges = torch.cat([around, marks.clamp_(around[:, :1], around[:, -1:])], dim=1)
        edges = edges.clamp(landmarks[0, 0], landmarks[0, -1]).sort(dim=1).values
        row, panel = (edges.diff() > 0).nonzero(as_tuple=True)
        total = torch.zeros_like(points)
        if len(row):
            nodes, weights = panel_rule(edges[row, panel], edges[row, panel + 1], discrete)
            nodes += shift[row, None]
            density = p.density(nodes.flatten()).reshape(nodes.shape)
            density.nan_to_num_(nan=math.nan, posinf=0).mul_(weights)
            total.index_add_(
                0, row, (density * _kernel(nodes - points[row, None], bandwidth)).sum(1)
            )
        pieces.append(total)
    return torch.cat(pieces)
