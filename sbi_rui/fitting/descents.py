"""Pilots for many samples at once, under any divergence, by the BFGS step within a window."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from sbi_rui.core.arrays import Array
from sbi_rui.core.minimise import minimise
from sbi_rui.core.seeds import generator
from sbi_rui.divergences import Divergence
from sbi_rui.fitting.kinds import problem_for
from sbi_rui.fitting.multistart import NEGLIGIBLE, Plan, Solution, Step, multistart
from sbi_rui.fitting.simplex import nelder_mead
from sbi_rui.models import Law, Model, Sample
from sbi_rui.protocol import blame
from sbi_rui.spaces import Cell, Space
from sbi_rui.spaces.chart import Chart

__all__ = ["Task", "fit_tasks", "subsample_of"]

_WORTH_WIDENING = 0.25  # a wider window thins a build's labels, so it must gain more than that
_MOST_STARTS = 14  # more than these are blind guesses, of which only the best few get a descent
_SIMULATOR_STARTS = 3  # its descents are expensive
_SUBSAMPLE = 400  # distinct rows on which the starts compete; ten times as many for several columns
_ELEMENTS = 2**17  # of a chunk's tensors


class Task(NamedTuple):
    """A `sample` to fit in `space`, from starts that suit its `guide`."""

    sample: Sample
    guide: Sample
    space: Space
    seed: int
    starts: Array | None = None  # in place of the model's own


def subsample_of(sample: Sample, rng: np.random.Generator) -> Sample:
    return sample.thinned(_SUBSAMPLE * (1 if sample.rows.ndim == 1 else 10), rng)


def fit_tasks(model: Model, divergence: Divergence, tasks: Sequence[Task]) -> list[Array]:
    """For each task, the best θ in each of its C cells, (C, P), the best of all first.

    A *problem* is one cell of one task: problem j is cell j % C of task j // C. Points z are in the
    problems' chart, and all the starts of all the problems descend together.
    """
    rngs = [generator(task.seed, "pilot") for task in tasks]
    subsamples = [subsample_of(task.sample, rng) for task, rng in zip(tasks, rngs, strict=True)]
    spaces = [task.space for task in tasks]
    step = rough = _BFGSStep(model, divergence, subsamples, spaces)
    guesses = [
        problem_for(model, subsample if task.guide is task.sample else task.guide).starts(rng)
        if task.starts is None
        else task.starts
        for task, subsample, rng in zip(tasks, subsamples, rngs, strict=True)
    ]
    z, problem = _screened(rough, guesses)
    first_starts = rough.chart.decode(z, problem).reshape(len(tasks), -1, z.shape[1])[:, :1]
    for k, subsample in enumerate(subsamples):
        law = Law(model, torch.tensor(first_starts[k]))
        rough.units[k] = divergence.scale(law, subsample) or 1.0
    samples = [task.sample for task in tasks]
    if subsamples != samples and not model.work.draws:
        step = _BFGSStep(model, divergence, samples, spaces, rough.units)
    best = multistart(step, z, problem, on_subsample=rough).best()
    theta, value = step.chart.decode(best.points, best.problem), best.values
    for j in _pressing(step, best.points, value):
        theta[j], value[j] = _followed_outward(step, j, theta[j], value[j])
    cells = len(spaces[0].cells)
    return list(theta[_best(value, len(tasks), cells)].reshape(len(tasks), cells, -1))


class _BFGSStep(Step[Solution]):
    """The loss of each problem over its chart, in its task's `units`. A simulator's has jumps, and
    takes the simplex method."""

    plan = Plan(trial=200, polish=60)

    def __init__(
        self,
        model: Model,
        divergence: Divergence,
        samples: Sequence[Sample],
        spaces: Sequence[Space],
        units: Array | None = None,
    ) -> None:
        self.model, self.divergence, self.samples = model, divergence, samples
        self.space = spaces[0]
        self.cells = [cell for space in spaces for cell in space.cells]
        self.chart = Chart(self.cells)
        self.units = np.ones(len(samples)) if units is None else units
        evidence = [divergence.evidence(model, sample) for sample in samples]
        longest = max(len(arrays[0]) for arrays in evidence)
        self.arrays = [torch.tensor(a) for a in evidence[0]]
        if len(samples) > 1:  # pad with copies of the last row, which get no weight
            self.arrays = [
                torch.tensor(np.array([_pad(a, longest, 0 if j == 1 else a[-1]) for a in column]))
                for j, column in enumerate(zip(*evidence, strict=True))
            ]
        self.chunk = max(1, _ELEMENTS // (longest * model.work.width))

    def descend(self, starts: Array, problem: Array, iterations: int) -> Solution:
        def loss(z: Array, which: Array) -> Array:
            return self(z, problem[which])

        model = self.model
        z, values = (
            nelder_mead(loss, starts)
            if model.work.draws
            else minimise(loss, starts, iterations=iterations)
        )
        floors = problem_for(model, self.samples[0]).floors if model.work.width > 1 else {}
        has_collapsed: Any = (z[:, [name in floors for name in self.space.names]] < 1e-6).any(
            axis=1
        )
        return Solution(z, values, problem, np.isfinite(values), has_collapsed)

    def task_of(self, problem: Array) -> Array:
        return problem // len(self.space.cells)

    def __call__(self, z: Array, problem: Array) -> Array:
        return self.at(self.chart.decode(z, problem), problem)

    def at(self, theta: Array, problem: Array) -> Array:
        task = self.task_of(problem)
        pieces = [
            self._of(theta[at : at + self.chunk], task[at : at + self.chunk])
            for at in range(0, len(theta), self.chunk)
        ]
        return np.concatenate(pieces) / self.units[task]

    def _of(self, theta: Array, task: Array) -> Array:
        def evaluate(chunk: Array) -> Array:  # `chunk` is shorter only while a failure is traced
            arrays = self.arrays
            task_index = torch.from_numpy(task[: len(chunk)])
            if len(self.units) > 1:
                arrays = [array.index_select(0, task_index) for array in arrays]
            return self.divergence.loss(Law(self.model, torch.from_numpy(chunk)), *arrays).numpy()

        return blame(evaluate, theta, self.space)


def _pad(values: Array, length: int, fill: float) -> Array:
    return np.concatenate([values, np.full(length - len(values), fill)])


def _screened(loss: _BFGSStep, guesses: Sequence[Array]) -> tuple[Array, Array]:
    """The starts that are worth a descent, as many for each problem, and the problem of each."""
    tasks = loss.task_of(np.arange(len(loss.cells)))
    theta = np.array([cell.clip(guesses[k]) for k, cell in zip(tasks, loss.cells, strict=True)])
    problem = np.arange(len(theta)).repeat(theta.shape[1])
    z = loss.chart.encode(theta.reshape(len(problem), -1), problem)
    if theta.shape[1] <= _MOST_STARTS:
        return z, problem
    few = min(2 + 2 * loss.space.dim, _MOST_STARTS)
    keep = _best(
        loss(z, problem),
        len(theta),
        _SIMULATOR_STARTS if loss.model.work.draws else few,
    )
    return z[keep], problem[keep]


def _pressing(loss: _BFGSStep, z: Array, value: Array) -> Array:
    """The problems whose fit lies at the window's edge, with the loss still falling there."""
    sides = np.array([cell.open_sides for cell in loss.cells])
    inward = 1.0 * (sides[:, 0] & (z < 1e-4)) - (sides[:, 1] & (z > 1 - 1e-4))
    if not len(at_edge := np.flatnonzero(inward.any(axis=1))):
        return at_edge
    rise = loss(z[at_edge] + 0.01 * inward[at_edge], at_edge) - value[at_edge]
    rows = np.array([sample.size for sample in loss.samples])[loss.task_of(at_edge)]
    return at_edge[rise * rows > 0.001 * NEGLIGIBLE]


def _followed_outward(
    loss: _BFGSStep, problem: int, theta: Array, value: float
) -> tuple[Array, float]:
    """Widen the window and descend again, for as long as that gains and the cutoff is ahead."""
    cell = window = loss.cells[problem]
    rows = loss.samples[int(loss.task_of(np.array(problem)))].size
    while (sides := Chart([cell]).at_window_edge(theta)).any():
        if not window.cutoff.holds(theta[None])[0]:
            break
        cell = cell.widened(sides)
        further, further_value = _descent_in(loss, problem, cell, theta)
        if not (value - further_value) * rows > _WORTH_WIDENING:
            break
        theta, value = further, further_value
    return theta, value


def _descent_in(loss: _BFGSStep, problem: int, cell: Cell, start: Array) -> tuple[Array, float]:
    chart = Chart([cell])
    z, value = minimise(
        lambda z, _: loss.at(chart.decode(z), np.full(len(z), problem)), chart.encode(start[None])
    )
    return chart.decode(z)[0], float(value[0])


def _best(values: Array, groups: int, keep: int) -> Array:
    """The positions of the `keep` least values in each of so many consecutive, equal groups."""
    table = values.reshape(groups, -1)
    order = table.argsort(axis=1, kind="stable")[:, :keep]
    return (order + table.shape[1] * np.arange(groups)[:, None]).ravel()
