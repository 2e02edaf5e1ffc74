"""The θ with the largest p-value, sought until independent searches agree."""

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.core.seeds import generator
from sbi_rui.core.threads import one_thread
from sbi_rui.protocol import InvertibleTest
from sbi_rui.search.endpoints.exploration import beyond_window
from sbi_rui.search.exact import Exact
from sbi_rui.search.optimize.feasibility import downhill
from sbi_rui.search.optimize.widening import pressed_sides, steps_outward
from sbi_rui.search.optimize.windows import Windows
from sbi_rui.spaces import Cell
from sbi_rui.spaces.chart import Chart

__all__ = ["least_score"]

_MOST_REPLICATES = 6
_AGREEMENT = 0.01  # in asinh of the score: about 2% of a p-value near 0.05
_CANDIDATES = 800  # of each kind in a replicate: near the starts, anywhere, and candidates
_DESCENTS = 6  # from the best of each kind
_ITERATIONS = 60
_SHAKES, _SHAKEN = 10, 40  # rounds of random steps, and the steps from each point in one
_WIDENINGS = 4


def least_score(test: InvertibleTest, seed: int) -> tuple[Array, bool]:
    """The best θ in the whole model, and whether two replicates reached its score apart."""
    exact = Exact(test)
    candidates = np.vstack([test.search_hints.likely(), test.space.points])
    reached: list[float] = []
    at_points = _height(exact, test.space.points).min(initial=np.inf)
    with one_thread():
        for number in range(_MOST_REPLICATES):
            rng = generator(seed, "peak", number)
            minima = np.vstack(
                [
                    candidates[:0],
                    *(_descend(exact, cell, rng) for cell in test.space.continuous_cells),
                ]
            )
            candidates = np.vstack([candidates, minima])
            reached.append(min(at_points, _height(exact, minima).min(initial=np.inf)))
            heights = _height(exact, candidates)
            if settled := sum(value <= heights.min() + _AGREEMENT for value in reached) >= 2:
                break
    return candidates[heights.argmin()], bool(settled)


def _height(exact: Exact, theta: Array) -> Array:
    return np.arcsinh(exact(theta).clip(-1e300))


def _descend(exact: Exact, cell: Cell, rng: np.random.Generator) -> Array:
    """One replicate, over one piece of the model."""
    hints = exact.test.search_hints
    windows = Windows(exact.test.space, hints.fixed_entries)

    def best(theta: Array, count: int) -> Array:
        theta = windows.into_continuous_cells(theta)
        theta = theta[cell.holds(theta, beyond_window=True)]
        return theta[exact(theta).argsort()[:count]]

    def descended(theta: Array) -> Array:
        return downhill(
            exact, theta, windows.around, stop_at=-np.inf, iterations=_ITERATIONS, tolerance=1e-11
        )

    fits, guesses = cell.into_model(hints.likely()), cell.into_model(hints.starts(rng))
    starts = np.vstack([fits, guesses])
    around = _around(windows, starts, _CANDIDATES // max(len(starts), 1) + 1, rng)
    anywhere = cell.from_unit(rng.random((_CANDIDATES, cell.dim)))
    candidates = np.vstack([guesses, around.reshape(-1, starts.shape[1]), anywhere])
    theta = descended(np.vstack([fits, best(candidates, _DESCENTS)]))
    further = np.vstack(
        [hints.candidates(theta, _CANDIDATES, rng), beyond_window(cell, theta, 100, rng)]
    )
    theta = np.vstack([theta, descended(best(further, _DESCENTS))])
    for _ in range(_SHAKES):  # scores with jumps or narrow valleys defeat gradients
        trials = np.concatenate([theta[:, None], _around(windows, theta, _SHAKEN, rng)], axis=1)
        scores = exact(trials.reshape(-1, theta.shape[1])).reshape(len(theta), -1)
        theta = trials[np.arange(len(theta)), scores.argmin(axis=1)]
    lowest = best(theta, 1)
    for _ in range(_WIDENINGS):  # a start just beyond the window's edge brings a wider window
        lowest = best(np.vstack([lowest, descended(lowest)]), 1)
        home = windows.around(lowest[0])
        if not (sides := pressed_sides(lowest[0], home)).any():
            break
        steps = steps_outward(lowest[0], sides, home.widened(sides), np.median(theta, axis=0))
        lowest = best(np.vstack([lowest, steps]), 1)
    return lowest[0]


def _around(windows: Windows, theta: Array, count: int, rng: np.random.Generator) -> Array:
    """Points around each θ, at every scale along every axis: (len(theta), count, P)."""
    shape = (len(theta), count, theta.shape[1])
    if not len(theta):
        return np.empty(shape)
    chart = Chart([windows.around(start) for start in theta])
    cell_of = np.arange(len(theta))
    z = chart.encode(theta, cell_of)[:, None] + 10 ** rng.uniform(-4.5, -0.5, shape) * rng.normal(
        size=shape
    )
    return chart.decode(z.clip(0, 1).reshape(-1, shape[2]), cell_of.repeat(count)).reshape(shape)
