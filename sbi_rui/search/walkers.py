"""A population of Metropolis chains that stays uniform on a sublevel set."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import torch
from scipy import special

from sbi_rui.core.arrays import Array

__all__ = ["Landscape", "Walkers", "to_cube", "to_normal"]

Landscape = Callable[[Array], Array]  # points of the unit cube, (B, d), to values, (B,)

_CYCLE = ("ellipse", "difference", "ellipse", "subset")
_ACCEPTANCE = 0.25


def to_normal(unit: Array) -> Array:
    return special.ndtri(unit.clip(1e-15, 1 - 1e-15))


def to_cube(z: Array) -> Array:
    return torch.from_numpy(z).mul(-(0.5**0.5)).erfc_().mul_(0.5).numpy()


@dataclass
class Walkers:
    """Chains in probit coordinates z, where uniform is N(0, I) and the cube has no faces to hit.

    Three moves take turns. `ellipse` is a Crank–Nicolson step around a Gaussian fit, which mixes at
    once in a round set of any dimension. `difference` steps along the gap between two other
    walkers, which follows slivers and hops between islands. `subset` does so in a few coordinates.
    Each half of the population takes its fit and its gaps from the other half.
    """

    z: Array
    value: Array
    scales: dict[str, float] = field(default_factory=lambda: dict.fromkeys(_CYCLE, 0.5))
    evaluations: int = 0

    @classmethod
    def at(cls, unit: Array, landscape: Landscape) -> "Walkers":
        z = to_normal(unit)
        return cls(z, landscape(to_cube(z)), evaluations=len(z))

    @property
    def unit(self) -> Array:
        return to_cube(self.z)

    def take(self, which: Array) -> "Walkers":
        return Walkers(self.z[which], self.value[which], dict(self.scales), self.evaluations)

    def walk(
        self, landscape: Landscape, level: float | Array, steps: int, rng: np.random.Generator
    ) -> float:
        """Move within {landscape ≤ level}; `level` may be one a walker. Gives the share moved."""
        count = len(self.z)
        halves = slice(0, count // 2), slice(count // 2, count)
        levels, moved = np.broadcast_to(level, count), np.zeros(count, dtype=bool)
        for step in range(steps):
            if step % 8 == 0:
                fits = [_Gaussian(self.z[half]) for half in halves]
            kind = _CYCLE[step % len(_CYCLE)]
            moves = [
                self._propose(kind, self.z[own], self.z[other], fit, rng)
                for own, other, fit in zip(halves, halves[::-1], fits[::-1], strict=True)
            ]
            proposed, log_ratio = (np.concatenate(part) for part in zip(*moves, strict=True))
            log_ratio += (_squares(self.z) - _squares(proposed)) / 2
            tried = np.flatnonzero(log_ratio > -rng.standard_exponential(count))
            value = landscape(to_cube(proposed[tried])) if len(tried) else np.empty(0)
            stays = value <= levels[tried]
            taken = tried[stays]
            self.z[taken], self.value[taken], moved[taken] = proposed[taken], value[stays], True
            self.evaluations += len(tried)
            tuned = self.scales[kind] * np.exp(2 * (len(taken) / count - _ACCEPTANCE))
            self.scales[kind] = float(np.clip(tuned, 1e-6, 2))
        return float(moved.mean())

    def _propose(
        self, kind: str, z: Array, others: Array, fit: "_Gaussian", rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Proposals, and the log of the ratio of their backward to their forward density."""
        count, dim = z.shape
        size = self.scales[kind] * np.exp(rng.standard_normal((count, 1)))
        if kind == "ellipse":
            size = np.minimum(size, 1)
            before = (z - fit.mean) @ fit.whiten
            after = np.sqrt(1 - size**2) * before + size * rng.standard_normal(z.shape)
            return fit.mean + after @ fit.colour, (_squares(after) - _squares(before)) / 2
        first, second = rng.integers(len(others), size=(2, count))
        step = others[first] - others[second]
        if kind == "subset":
            step *= rng.random(z.shape) < min(0.5, 2 / dim)
        else:
            size[rng.random(count) < 0.15] = 1
        return z + size * step, np.where(step.any(axis=1), 0, -np.inf)  # staying put is no move


class _Gaussian:
    def __init__(self, z: Array) -> None:
        self.mean = z.mean(axis=0)
        centred = z - self.mean
        covariance = centred.T @ centred / len(z)
        sd = np.sqrt(np.diag(covariance))
        sd = np.where(sd > 1e-13, sd, 1e-3)  # copies of one point have no spread to learn from
        variances, axes = np.linalg.eigh(covariance / np.outer(sd, sd))
        root = np.sqrt(np.where(variances > 1e-13, variances, 0.1))
        self.whiten, self.colour = axes / root / sd[:, None], (axes * root).T * sd


def _squares(z: Array) -> Array:
    return np.einsum("ij,ij->i", z, z)
