"""Where a function of each θ changes sign. Quadrature across such a point would be too coarse."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

__all__ = ["Crossings", "find_crossings"]

Gap = Callable[[Tensor | slice, Tensor], Tensor]  # (which θ, their points) to values

_SECTIONS = 16


class Crossings(NamedTuple):
    """The sign is `first`, (B, 1), and changes by `jumps` at `points`: (B, C), padded with 0."""

    first: Tensor
    points: Tensor
    jumps: Tensor


def find_crossings(gap: Gap, grid: Tensor, discrete: bool) -> Crossings:
    """Locate the sign changes along an increasing grid, (B, G), on which `gap` is resolved.

    For counts, a point is the first integer that has the new sign.
    """
    grid = grid.round() if discrete else grid.clone()
    values = gap(slice(None), grid)
    _descend_into_dips(gap, grid, values, discrete)
    signs = values.sign()
    changes = signs.diff(dim=1)
    changed = changes != 0
    which, left = changed.nonzero(as_tuple=True)
    slot = changed.cumsum(dim=1)[which, left] - 1
    points = grid[:, :1].repeat(1, int(slot.max()) + 1 if len(slot) else 1)
    jumps = torch.zeros_like(points)
    if len(which):
        ends = torch.stack([grid[which, left], grid[which, left + 1]], dim=1)
        points[which, slot] = _locate(gap, which, ends, signs[which, left], discrete)
        jumps[which, slot] = changes[which, left]
    first_sign = signs[:, :1].masked_fill(values.isnan().any(dim=1, keepdim=True), torch.nan)
    return Crossings(first_sign, points, jumps)


def _sections(ends: Tensor, discrete: bool) -> Tensor:
    shares = torch.linspace(0, 1, _SECTIONS + 1, dtype=ends.dtype)
    points = torch.lerp(ends[:, :1], ends[:, 1:], shares)
    return points.round_() if discrete else points


def _locate(gap: Gap, which: Tensor, ends: Tensor, sign: Tensor, discrete: bool) -> Tensor:
    for _ in range(14 if discrete else 6):
        points = _sections(ends, discrete)
        values = gap(which, points)
        turned = values[:, 1:].sign() != sign[:, None]
        turned[:, -1] = True
        pair = turned.byte().argmax(dim=1, keepdim=True) + torch.arange(2)
        ends, (before, after) = points.gather(1, pair), values.gather(1, pair).T
        if discrete and ends.diff().max() <= 1:
            break
    if discrete:
        return ends[:, 1]
    return torch.lerp(ends[:, 0], ends[:, 1], (before / (before - after)).nan_to_num(1).clamp(0, 1))


def _descend_into_dips(gap: Gap, grid: Tensor, values: Tensor, discrete: bool) -> None:
    """Two crossings can hide between neighbouring points. Move the grid into each such dip."""
    sign = values[:, 1:-1].sign()
    left, middle, right = (sign * part for part in (values[:, :-2], values[:, 1:-1], values[:, 2:]))
    dips = (middle > 0) & (middle < left) & (middle <= right) & (left + right > 2.25 * middle)
    which, at = dips.nonzero(as_tuple=True)
    if not len(which):
        return
    following = torch.searchsorted(grid, grid[:, 1:-1].contiguous(), right=True)[which, at]
    ends = torch.stack([grid[which, at], grid[which, following.clamp(max=grid.shape[1] - 1)]], 1)
    for _ in range(6):
        points = _sections(ends, discrete)
        gaps = gap(which, points)
        lowest = (gaps * sign[which, at, None]).argmin(dim=1, keepdim=True)
        ends = points.gather(1, torch.cat([lowest - 1, lowest + 1], dim=1).clamp(0, _SECTIONS))
    grid[which, at + 1] = points.gather(1, lowest)[:, 0]
    values[which, at + 1] = gaps.gather(1, lowest)[:, 0]
    ordered, order = grid.sort(dim=1, stable=True)
    grid.copy_(ordered)
    values.copy_(values.gather(1, order))
