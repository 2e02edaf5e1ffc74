"""Moves that take their shape from the other chains, and so need no tuning beforehand.

Three take turns. `ellipse` is a Crank–Nicolson step around a fitted normal, which mixes at once in
a round set of any dimension. `difference` steps along the gap between two other chains, as in
differential evolution, which follows slivers and jumps between islands. `subset` does so in a few
coordinates. Each half of the population takes its fit and its gaps from the other half.
"""

from dataclasses import dataclass, field

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.search.sampling.steps import Move, crank_nicolson

__all__ = ["EnsembleMoves"]

_CYCLE = ("ellipse", "difference", "ellipse", "subset")
_ACCEPTANCE = 0.25
_STEPS_A_FIT = 8  # fewer follow a shrinking set more closely, at an eigendecomposition each
_FULL_STEPS = 0.15  # the share of differences that are taken whole, to land on another island


@dataclass
class EnsembleMoves:
    sizes: dict[str, float] = field(default_factory=lambda: dict.fromkeys(_CYCLE, 0.5))
    _fits: list["_Normal"] = field(default_factory=list)

    def prepare(self, state: Array, step: int, tuning: bool, rng: np.random.Generator) -> Array:
        if step % _STEPS_A_FIT == 0:
            self._fits = [_Normal(half) for half in np.split(state, [len(state) // 2])]
        return state

    def propose(self, state: Array, step: int, rng: np.random.Generator) -> Move:
        kind = _CYCLE[step % len(_CYCLE)]
        halves = np.split(state, [len(state) // 2])
        proposals = [
            self._for_half(kind, half, other_half, fit, rng)
            for half, other_half, fit in zip(halves, halves[::-1], self._fits[::-1], strict=True)
        ]
        moved, log_ratios = zip(*proposals, strict=True)
        return Move(kind, np.vstack(moved), np.concatenate(log_ratios))

    def adapt(self, move: Move, taken: Array, tuning: bool) -> None:
        """Always, since all the chains share one size, and no single chain can sway it."""
        tuned = self.sizes[move.kind] * np.exp(2 * (taken.mean() - _ACCEPTANCE))
        self.sizes[move.kind] = float(np.clip(tuned, 1e-6, 2))

    def _for_half(
        self, kind: str, z: Array, others: Array, fit: "_Normal", rng: np.random.Generator
    ) -> tuple[Array, Array]:
        count, dim = z.shape
        size = self.sizes[kind] * np.exp(rng.standard_normal((count, 1)))
        if kind == "ellipse":
            after, log_ratio = crank_nicolson((z - fit.mean) @ fit.whiten, size, rng)
            return fit.mean + after @ fit.colour, log_ratio
        first, second = rng.integers(len(others), size=(2, count))
        step = others[first] - others[second]
        if kind == "subset":
            step *= rng.random(z.shape) < min(0.5, 2 / dim)
        else:
            size[rng.random(count) < _FULL_STEPS] = 1
        return z + size * step, np.where(step.any(axis=1), 0, -np.inf)  # staying put is no move


class _Normal:
    def __init__(self, z: Array) -> None:
        self.mean = z.mean(axis=0)
        centred = z - self.mean
        covariance = centred.T @ centred / len(z)
        sd = np.sqrt(np.diag(covariance))
        sd = np.where(sd > 1e-13, sd, 1e-3)  # copies of one point have no spread to learn from
        variances, axes = np.linalg.eigh(covariance / np.outer(sd, sd))
        root = np.sqrt(np.where(variances > 1e-13, variances, 0.1))
        self.whiten, self.colour = axes / root / sd[:, None], (axes * root).T * sd
