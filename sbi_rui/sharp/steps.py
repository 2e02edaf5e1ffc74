"""The steps that keep θ in one convex piece of the model, and the best of them for a quadratic."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import linalg
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.spaces import Cell

__all__ = ["Plane", "StepBounds", "best_step"]

_ROUNDING = 1e-12  # of a step: a bound that is passed by less than this is not in the way


class StepBounds(NamedTuple):
    """A step y moves θ by `moves` y, (P, d), which must lie from `low` to `high`, each (B, P)."""

    moves: Tensor
    low: Tensor
    high: Tensor


class Plane:
    """Coordinates y for a cell's steps: pinned parameters stay, weights keep their sum, R = I/N.

    `held` marks further parameters that are to stay. Steps are limited by the model's own bounds,
    and never by the search window.
    """

    def __init__(self, cell: Cell, axes: Tensor, held: Array) -> None:
        free = np.flatnonzero((cell.ceiling > cell.floor) & ~held)
        sums = np.zeros((len(cell.simplices), len(cell.floor)))
        for row, block in zip(sums, cell.simplices, strict=True):
            row[block] = 1
        within = linalg.null_space(sums[:, free]) if len(sums) else np.eye(len(free))
        self.basis = axes.new_tensor(np.eye(len(cell.floor))[:, free] @ within)
        self.dim = self.basis.shape[1]
        self._moves = axes @ self.basis
        self._floor, self._ceiling = axes.new_tensor(cell.floor), axes.new_tensor(cell.ceiling)
        self._axes_are_parameters = bool((axes == axes.diag().diag()).all())

    def vector(self, along_axes: Tensor) -> Tensor:
        return along_axes @ self.basis

    def matrix(self, along_axes: Tensor) -> Tensor:
        return self.basis.T @ along_axes @ self.basis

    def gradient(self, in_theta: Tensor) -> Tensor:
        return in_theta @ self._moves

    def bounds(self, theta: Tensor, infinite: Tensor) -> StepBounds:
        low, high = (self._floor - theta).clamp(max=0), (self._ceiling - theta).clamp(min=0)
        if self._axes_are_parameters:
            low, high = low.masked_fill(infinite, 0), high.masked_fill(infinite, 0)
        return StepBounds(self._moves, low, high)


def best_step(inverse: Tensor, pull: Tensor, bounds: StepBounds) -> Tensor:
    """The y in the bounds that maximises pullᵀy − yᵀMy/2, given the `inverse` of M: (B, d).

    A primal active-set method, for all of the batch at once. Every iterate lies in the bounds and
    gains on the one before, so stopping early could only make a test more cautious.
    """
    free = (inverse @ pull[..., None])[..., 0]
    moved = free @ bounds.moves.T
    step = free.clone()
    live = ((moved < bounds.low) | (moved > bounds.high)).any(dim=1).nonzero()[:, 0]
    if len(live):
        within = StepBounds(bounds.moves, bounds.low[live], bounds.high[live])
        step[live] = _active_set(inverse[live], free[live], within)
    return step


def _active_set(inverse: Tensor, free: Tensor, bounds: StepBounds) -> Tensor:
    """`side` is −1 or 1 for a parameter that is held at its lower or upper bound, and else 0."""
    pushes = inverse @ bounds.moves.T  # how y answers a force on each parameter
    # Dividing by this puts the multipliers in one unit.
    size = (bounds.moves * pushes.mT).sum(dim=2).sqrt().clamp(min=1e-300)
    pushes, moves = pushes / size[:, None], bounds.moves / size[..., None]
    low, high = bounds.low / size, bounds.high / size
    coupling = moves @ pushes
    step, side = torch.zeros_like(free), torch.zeros_like(low)
    live = torch.arange(len(free))
    for _ in range(4 * low.shape[1] + 4):
        sides, held = side[live], side[live] != 0
        gaps = torch.where(sides < 0, low[live], high[live]) - _times(moves[live], free[live])
        system = coupling[live] * (held[:, :, None] & held[:, None]) + torch.diag_embed(
            ~held + 1e-14
        )
        multipliers = torch.linalg.solve_ex(system, gaps.masked_fill(~held, 0))[0].nan_to_num_(
            0, 0, 0
        )
        direction = free[live] + _times(pushes[live], multipliers) - step[live]
        at, along = _times(moves[live], step[live]), _times(moves[live], direction)
        ahead = torch.where(along < 0, low[live], high[live]) - at
        moving = ~held & (
            along.abs() > _ROUNDING * free[live].norm(dim=1, keepdim=True) * moves[live].norm(dim=2)
        )
        share, blocking = torch.where(moving, ahead / along, torch.inf).clamp_(min=0).min(dim=1)
        step[live] += share.clamp(max=1)[:, None] * direction
        # A bound that pulls, rather than pushes, is let go; unless there is no bounds either way.
        pulling, worst = (multipliers * sides * (high[live] > low[live])).max(dim=1)
        blocked, released = share < 1, (share >= 1) & (pulling > 0)
        side[live[blocked], blocking[blocked]] = along[blocked, blocking[blocked]].sign()
        side[live[released], worst[released]] = 0
        if not len(live := live[blocked | released]):
            break
    return step


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices @ vectors[..., None])[..., 0]
