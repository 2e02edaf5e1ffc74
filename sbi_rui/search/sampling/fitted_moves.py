"""Moves around one normal that is fitted over a burn-in. They suit a set of many dimensions.

- `turn` goes round the fitted shape's centre. Nearly all of a round set's volume lies in a thin
  shell, which a straight step would leave.
- `radial` moves along the radius, and so across that shell.
- `ellipse` is a Crank–Nicolson step around the fitted normal.
- `part` is such a step in one component, or in a few coordinates. A light one goes far at once.
- `renew` draws several components from their fitted normal, where there are many that overlap.
- `fresh` draws one from the whole space, which reaches the tails that a normal lacks.
"""

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.search.sampling.coordinates import Exchangeable
from sbi_rui.search.sampling.steps import Move, crank_nicolson, squares

__all__ = ["STEPS_A_FIT", "FittedMoves"]

STEPS_A_FIT = 10  # between fits of the shape, while tuning
_ACCEPTANCE = 0.27
# How often each is used. A turn goes furthest, but the radius is what mixes last.
_ODDS = {"turn": 0.3, "radial": 0.25, "ellipse": 0.15, "part": 0.25, "fresh": 0.05}
_POOLED_ODDS = {
    "turn": 0.1,
    "radial": 0.1,
    "ellipse": 0.05,
    "part": 0.05,
    "renew": 0.3,
    "fresh": 0.4,
}
_MEMORY = 0.15  # a fit forgets in about this share of its age. Longer is finer, but lags a growth.


class _Shape:
    """A normal fitted to the chains, now and in their recent past."""

    def __init__(self, y: Array) -> None:
        self._age = 0
        self.mean, self._covariance = y.mean(axis=0), np.zeros((y.shape[1],) * 2)
        self.learn(y)

    def learn(self, y: Array) -> None:
        self._age += 1
        rate = 1 / (1 + _MEMORY * (self._age - 1))
        self.mean = self.mean + rate * (y.mean(axis=0) - self.mean)
        centred = y - self.mean
        self._covariance += rate * (centred.T @ centred / len(y) - self._covariance)
        self.sd = np.sqrt(np.diag(self._covariance)).clip(1e-9)
        variances, axes = np.linalg.eigh(self._covariance / np.outer(self.sd, self.sd))
        root = np.sqrt(
            variances.clip(1e-12) + 0.1 * rate * len(axes) / len(y) * np.median(variances).clip(0)
        )
        self.whiten, self.colour = axes / root / self.sd[:, None], (axes * root).T * self.sd

    def log_density(self, y: Array) -> Array:
        constant = np.linalg.slogdet(self.whiten)[1] - len(self.mean) * np.log(2 * np.pi) / 2
        return constant - squares((y - self.mean) @ self.whiten) / 2


class FittedMoves:
    """Each is tuned to its own size."""

    def __init__(self, chart: Exchangeable, y: Array) -> None:
        self._chart = chart
        self._odds = _POOLED_ODDS if chart.is_pooled else _ODDS
        self.shape = _Shape(y)
        labels = 1 if chart.exchangeable is None or chart.is_pooled else len(chart.exchangeable)
        self._sizes = {
            kind: np.full(labels if kind in ("part", "fresh") else 1, 0.2) for kind in self._odds
        }

    def prepare(self, y: Array, step: int, tuning: bool, rng: np.random.Generator) -> Array:
        """While tuning, like components get like labels, so that one shape fits."""
        chart = self._chart
        if tuning and step % STEPS_A_FIT == 0:
            y = chart.nearest_to(y, y.mean(axis=0), y.std(axis=0))
            self.shape.learn(chart.shuffled(y, rng) if chart.is_pooled else y)
        return chart.rescaled(y, rng)

    def propose(self, y: Array, step: int, rng: np.random.Generator) -> Move:
        kind = str(rng.choice(list(self._odds), p=list(self._odds.values())))
        shape = self.shape
        count, width = y.shape
        label = np.asarray(rng.integers(len(self._sizes[kind]), size=count))
        size = (self._sizes[kind][label] * np.exp(0.6 * rng.standard_normal(count)))[:, None]
        if kind == "radial":
            growth = size * rng.standard_normal((count, 1)) / width**0.5
            return Move(
                kind, shape.mean + (y - shape.mean) * np.exp(growth), width * growth[:, 0], label
            )
        if kind == "fresh":
            chosen, moved = self._chosen(kind, label, width, rng), y.copy()
            np.put_along_axis(moved, chosen, self._chart.drawn(chosen, rng), axis=1)
            return Move(kind, moved, self._chart.log_prior(y) - self._chart.log_prior(moved), label)
        if kind in ("part", "renew"):
            chosen = self._chosen(kind, label, width, rng)
            before = np.take_along_axis((y - shape.mean) / shape.sd, chosen, axis=1)
            after, log_ratio = crank_nicolson(before, size if kind == "part" else np.ones(1), rng)
            moved = y.copy()
            np.put_along_axis(moved, chosen, shape.mean[chosen] + shape.sd[chosen] * after, axis=1)
            return Move(kind, moved, log_ratio, label)
        before = (y - shape.mean) @ shape.whiten
        after, log_ratio = (_turned if kind == "turn" else crank_nicolson)(before, size, rng)
        return Move(kind, shape.mean + after @ shape.colour, log_ratio, label)

    def _chosen(self, kind: str, label: Array, width: int, rng: np.random.Generator) -> Array:
        """The coordinates that each chain moves."""
        columns, count = self._chart.exchangeable, len(label)
        if columns is None:
            return rng.random((count, width)).argsort(axis=1)[:, :2]
        if not self._chart.is_pooled:
            weights = int(kind == "fresh" and self._chart.is_weight[columns[0, 0]])  # which stay
            return columns[label, weights:]
        many = 1 if kind != "renew" else int(np.ceil(self._sizes[kind][0] * len(columns)))
        return columns[rng.random((count, len(columns))).argsort(axis=1)[:, :many]].reshape(
            count, -1
        )

    def adapt(self, move: Move, taken: Array, tuning: bool) -> None:
        if not tuning:
            return
        sizes, label = self._sizes[move.kind], move.label
        rates = np.bincount(label, taken, len(sizes)) / np.bincount(label, None, len(sizes)).clip(1)
        least = 1 / 100 if move.kind == "renew" else 1e-6
        sizes[:] = (sizes * np.exp(2 * (rates - _ACCEPTANCE))).clip(least, 3)


def _turned(x: Array, angle: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    across, length = rng.standard_normal(x.shape), squares(x)[:, None] + 1e-300
    across -= x * (np.einsum("ij,ij->i", across, x)[:, None] / length)
    angle = np.minimum(angle, np.pi / 2)
    sideways = np.sin(angle) * np.sqrt(length / (squares(across)[:, None] + 1e-300))
    return np.cos(angle) * x + sideways * across, np.zeros(len(x))
