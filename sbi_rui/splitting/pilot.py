"""Fitting pilots: minimum divergence from several starts, for many samples at once."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from sbi_rui.arrays import Array, generator
from sbi_rui.divergences import KL, MMD, Divergence
from sbi_rui.minimise import Loss, minimise
from sbi_rui.models import Law, Model, Sample, Simulator
from sbi_rui.models.family import Family
from sbi_rui.models.regression import Regression
from sbi_rui.protocol import blame
from sbi_rui.spaces import Cell, Space
from sbi_rui.spaces.chart import Chart
from sbi_rui.threads import one_thread

__all__ = ["fit_cells", "fit_pilots"]

_MOST_STARTS = 14
_SKETCH = 400  # distinct rows on which the starts compete; the winner is polished on all rows
_ELEMENTS = 2**17


def fit_pilots(
    model: Model, divergence: Divergence, samples: Sequence[Sample], seeds: Sequence[int]
) -> list[Array]:
    """The best θ for each sample, inside the model. Each depends on its own sample alone."""
    return [fits[0] for fits in fit_cells(model, divergence, samples, seeds)]


def fit_cells(
    model: Model, divergence: Divergence, samples: Sequence[Sample], seeds: Sequence[int]
) -> list[Array]:
    """For each sample, the best θ in each cell of the space, (cells, P), the best of all first."""
    if not isinstance(model, Regression):
        return _fit_cells(model, divergence, samples, seeds)
    whitened, restorers = zip(*map(model.whitened, samples), strict=True)
    fits = _fit_cells(model, divergence, whitened, seeds)
    return [restore(theta) for restore, theta in zip(restorers, fits, strict=True)]


def _fit_cells(
    model: Model, divergence: Divergence, samples: Sequence[Sample], seeds: Sequence[int]
) -> list[Array]:
    fits: dict[int, Array] = {}
    spaces = [_floored(model, sample) for sample in samples]
    for k, sample in enumerate(samples):
        closed = model.maximum_likelihood(sample) if isinstance(divergence, KL) else None
        if closed is not None and len(spaces[k].cells) == 1 and spaces[k].holds(closed[None])[0]:
            fits[k] = closed[None]
    rest = [k for k in range(len(samples)) if k not in fits]
    together = isinstance(model, Family) and not isinstance(divergence, MMD)
    with one_thread():
        for group in [rest] if together and rest else [[k] for k in rest]:
            own = [samples[k] for k in group], [spaces[k] for k in group], [seeds[k] for k in group]
            found = _search(model, divergence, *own)
            fits.update(zip(group, found, strict=True))
    return [fits[k] for k in range(len(samples))]


def _floored(model: Model, sample: Sample) -> Space:
    space, floors = model.space_for(sample), model.scale_floors(sample)
    if not floors:
        return space
    least = np.array([floors.get(name, -np.inf) for name in space.names])
    cells = [replace(c, lower=np.clip(least, c.lower, c.upper)) for c in space.cells]
    return Space(space.names, cells)


class _Loss:
    """The pilots' loss over a chart. Problem j is cell j % C of sample j // C."""

    def __init__(
        self, model: Model, divergence: Divergence, samples: Sequence[Sample], spaces: list[Space]
    ) -> None:
        self.model, self.divergence, self.space = model, divergence, spaces[0]
        self.chart = Chart([cell for space in spaces for cell in space.cells])
        self.units = np.ones(len(samples))
        evidence = [divergence.evidence(model, sample) for sample in samples]
        longest = max(len(arrays[0]) for arrays in evidence)
        self.arrays = [torch.tensor(a) for a in evidence[0]]
        if len(samples) > 1:  # pad with copies of the last row, which get no weight
            self.arrays = [
                torch.tensor(np.array([_pad(a, longest, 0 if j == 1 else a[-1]) for a in column]))
                for j, column in enumerate(zip(*evidence, strict=True))
            ]
        self.chunk = max(1, _ELEMENTS // (longest * model.width))

    def __call__(self, z: Array, problem: Array) -> Array:
        theta, owner = self.chart.decode(z, problem), problem // len(self.space.cells)
        pieces = [
            self._of(theta[at : at + self.chunk], owner[at : at + self.chunk])
            for at in range(0, len(z), self.chunk)
        ]
        return np.concatenate(pieces) / self.units[owner]

    def _of(self, theta: Array, owner: Array) -> Array:
        def evaluate(part: Array) -> Array:  # `part` is shorter only while a failure is traced
            arrays, own = self.arrays, torch.from_numpy(owner[: len(part)])
            if len(self.units) > 1:
                arrays = [array.index_select(0, own) for array in arrays]
            return self.divergence.loss(Law(self.model, torch.from_numpy(part)), *arrays).numpy()

        return blame(evaluate, theta, self.space)


def _pad(values: Array, length: int, fill: float) -> Array:
    return np.concatenate([values, np.full(length - len(values), fill)])


def _search(
    model: Model,
    divergence: Divergence,
    samples: list[Sample],
    spaces: list[Space],
    seeds: list[int],
) -> list[Array]:
    rngs = [generator(seed, "pilot") for seed in seeds]
    size = _SKETCH * (1 if samples[0].rows.ndim == 1 else 10)
    sketches = [sample.thinned(size, rng) for sample, rng in zip(samples, rngs, strict=True)]
    loss = _Loss(model, divergence, sketches, spaces)
    cells: list[Cell] = [cell for space in spaces for cell in space.cells]
    count = len(spaces[0].cells)
    guesses = [model.starts(sketch, rng) for sketch, rng in zip(sketches, rngs, strict=True)]
    theta = np.array([cell.clip(guesses[j // count]) for j, cell in enumerate(cells)])
    problem = np.arange(len(cells)).repeat(theta.shape[1])
    z = loss.chart.encode(theta.reshape(len(problem), -1), problem)
    if theta.shape[1] > _MOST_STARTS:  # blind guesses, of which the best few are worth a descent
        few = 3 if isinstance(model, Simulator) else min(2 + 2 * spaces[0].dim, _MOST_STARTS)
        keep = _best(loss(z, problem), len(cells), few)
        z, problem = z[keep], problem[keep]
    first = loss.chart.decode(z, problem).reshape(len(samples), -1, z.shape[1])[:, :1]
    for k, sketch in enumerate(sketches):
        loss.units[k] = divergence.scale(Law(model, torch.tensor(first[k])), sketch) or 1.0

    descend = _nelder_mead if isinstance(model, Simulator) else minimise
    z, value = descend(lambda z, which: loss(z, problem[which]), z)
    floored = [name in model.scale_floors(samples[0]) for name in spaces[0].names]
    collapsed = (z[:, floored] < 1e-6).any(axis=1) & (model.width > 1)
    keep = _best(value + 1e6 * collapsed, len(cells), 1)
    z, value, problem = z[keep], value[keep], problem[keep]
    if any(sketch is not sample for sketch, sample in zip(sketches, samples, strict=True)):
        units, loss = loss.units, _Loss(model, divergence, samples, spaces)
        loss.units = units
        if descend is minimise:
            z, value = minimise(lambda z, which: loss(z, problem[which]), z, iterations=60)
    fits = loss.chart.decode(z, problem)[_best(value, len(samples), count)]
    return list(fits.reshape(len(samples), count, -1))


def _best(values: Array, groups: int, keep: int) -> Array:
    """The positions of the `keep` least values in each of so many consecutive, equal groups."""
    table = values.reshape(groups, -1)
    order = table.argsort(axis=1, kind="stable")[:, :keep]
    return (order + table.shape[1] * np.arange(groups)[:, None]).ravel()


def _nelder_mead(loss: Loss, starts: Array) -> tuple[Array, Array]:
    """For a simulator, whose loss has jumps."""
    from scipy.optimize import minimize

    z, value, width = starts.copy(), loss(starts, np.arange(len(starts))), starts.shape[1]
    for k in range(len(z)):
        simplex = np.vstack([z[k], z[k] + np.diag(np.where(z[k] < 0.5, 0.1, -0.1))])
        found = minimize(
            lambda point, k=k: loss(point[None], np.array([k]))[0],
            z[k],
            method="Nelder-Mead",
            bounds=[(0, 1)] * width,
            options={"initial_simplex": simplex, "maxfev": 100 * width, "fatol": 1e-7},
        )
        z[k], value[k] = found.x, found.fun
    return z, value
