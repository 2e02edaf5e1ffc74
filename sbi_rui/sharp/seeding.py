"""θ from which to search a sharp set: around the fit, and all over the guard's set."""

import numpy as np
import torch

from sbi_rui.core.arrays import Array
from sbi_rui.core.seeds import generator
from sbi_rui.core.threads import one_thread
from sbi_rui.fitting.moments import GradientMoments
from sbi_rui.protocol import boundary_of
from sbi_rui.search.endpoints.exploration import beyond_window
from sbi_rui.search.exact import Exact
from sbi_rui.search.sampling.subset_simulation import descend, in_groups
from sbi_rui.sharp.local import inverse_root
from sbi_rui.sharp.steps import Plane
from sbi_rui.spaces import Cell
from sbi_rui.splitting.base import ModelTest

__all__ = ["around", "over_the_guards_set"]

_LEVEL = 0.005  # the guard's, at the usual α
_CHAINS, _STEPS, _SNAPSHOTS = 512, 8, 6
_WORK = 1e9  # density evaluations that the guard's chains may take: about a second


def around(
    fit: torch.Tensor,
    cell: Cell,
    moments: GradientMoments,
    n: int,
    count: int,
    rng: np.random.Generator,
) -> Array:
    """So many θ, from a fraction of a standard error to a few from the `fit`, which is (1, P)."""
    plane = Plane(cell, moments.axes, np.zeros(fit.shape[1], dtype=bool))
    with torch.no_grad():
        sums = moments(fit, with_metric=True)
    root = inverse_root(plane.matrix(sums.metric.sum(dim=0)[0]), 1 / n)
    ratios = (root.T @ plane.matrix(sums.observed.sum(dim=0)[0]) @ root).diag()
    variance = float(ratios.median().nan_to_num().clamp(min=1)) / n
    sizes = 10 ** rng.uniform(-0.8, 0.5, (count, 1)) * variance**0.5
    steps = root.new_tensor(sizes * rng.standard_normal((count, plane.dim))) @ root.T
    return cell.into_model((fit + steps @ plane.bounds(fit, sums.infinite).moves.T).numpy())


def over_the_guards_set(guard: ModelTest) -> Array:
    """θ that are about uniform in the window, and some beyond it; or none if they cost too much.

    A poor local fit that the guard cannot reject has an island of the sharp set around it. No walk
    on the sharp score leads there, but the guard's set is wider, and its test far cheaper.
    """
    space = guard.space
    rng = generator(0, "guard's set")
    exact = Exact(guard)
    level = boundary_of(_LEVEL)
    start = rng.random((in_groups(_CHAINS), space.dim))
    members = [guard.hints[:0]]
    if space.continuous_cells:
        with one_thread():
            most = _WORK / guard.cost
            descent = descend(exact.on_cube, start, level, rng, steps=_STEPS, evaluations=most)
            for _ in range(_SNAPSHOTS if descent.reached else 0):
                descent.chains.walk(exact.on_cube, level, _STEPS, rng)
                members.append(space.from_unit(descent.chains.points))
            if guard.model.components is None:  # in a mixture, those would only be idle components
                members += [
                    _beyond(exact, cell, np.vstack(members), rng) for cell in space.continuous_cells
                ]
    return np.vstack(members)


def _beyond(exact: Exact, cell: Cell, members: Array, rng: np.random.Generator) -> Array:
    """Members of the guard's set beyond the window, where the local test may lose its power."""
    members = members[cell.holds(members)]
    sent = beyond_window(cell, members, len(members), rng)
    return sent[exact(sent) <= boundary_of(_LEVEL)]
