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
    # The steps are followed in the parameters, as `at`. `force` keeps what would give them in y.
    target, is_open = _times(moves, free), high > low
    least = _ROUNDING * free.norm(dim=1, keepdim=True) * moves.norm(dim=2)
    at, force, side = (torch.zeros_like(low) for _ in range(3))
    pulled, live = torch.zeros_like(low[:, :1]), torch.arange(len(free))
    step = torch.zeros_like(free)
    for left in reversed(range(4 * low.shape[1] + 4)):
        held = side != 0
        gaps = torch.where(side < 0, low, high).sub_(target).masked_fill_(~held, 0)
        multipliers = _solved_where(held, coupling, gaps)
        along = _times(coupling, multipliers).add_(target).sub_(at)
        ahead = torch.where(along < 0, low, high).sub_(at).div_(along)
        ahead.masked_fill_(held | ~(along.abs() > least), torch.inf)
        share, blocking = ahead.clamp_(min=0).min(dim=1)
        taken = share.clamp(max=1)[:, None]
        at, force = at + taken * along, force.lerp(multipliers, taken)
        pulled = pulled + taken * (1 - pulled)
        # A bound that pulls, rather than pushes, is let go; unless there is no room either way.
        pulling, worst = (multipliers * side * is_open).max(dim=1)
        blocked, released = share < 1, (share >= 1) & (pulling > 0)
        side[blocked, blocking[blocked]] = along[blocked, blocking[blocked]].sign()
        side[released, worst[released]] = 0
        goes_on = (blocked | released) & (left > 0)
        done = live[~goes_on]
        step[done] = pulled[~goes_on] * free[done] + _times(pushes[done], force[~goes_on])
        if not goes_on.any():
            break
        if len(done):
            state = live, coupling, low, high, target, is_open, least, at, force, side, pulled
            live, coupling, low, high, target, is_open, least, at, force, side, pulled = (
                each[goes_on] for each in state
            )
    return step


def _solved_where(held: Tensor, matrices: Tensor, right: Tensor) -> Tensor:
    """Each system in its `held` entries alone, which are gathered so that it is small."""
    if not (most := int(held.sum(dim=1).max())):
        return torch.zeros_like(right)
    order = held.argsort(dim=1, descending=True, stable=True)[:, :most]
    held, size = held.gather(1, order), matrices.shape[1]
    system = matrices.flatten(1).gather(1, (order[:, :, None] * size + order[:, None]).flatten(1))
    system = system.view(-1, most, most).mul_(held[:, :, None] & held[:, None])
    system.diagonal(dim1=1, dim2=2).add_(~held + 1e-14)
    solved = torch.linalg.solve_ex(system, right.gather(1, order))[0].nan_to_num_(0, 0, 0)
    return torch.zeros_like(right).scatter_(1, order, solved)


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices @ vectors[..., None])[..., 0]
