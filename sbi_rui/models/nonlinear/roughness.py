"""Whether a loss is smooth near a fit, judged from its values along some lines.

Each stretch of a line is searched for the place where the rows' losses are least like a cubic, on
ever finer grids. As the spacing h shrinks, a fourth difference falls as h⁴ where the loss is
smooth, as h at a kink, and not at all at a jump.
"""

from collections.abc import Generator
from enum import IntEnum

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.models.nonlinear.differences import RowFunction

__all__ = ["Roughness", "jumping", "roughness_at"]

_STRETCHES = np.array([[-0.2, 2.1], [1.9, 5.0]])  # in standard errors, on each side of the fit
_POINTS, _ZOOMS = 13, 7  # each zoom divides the spacing by 3
_NUMBERS = 2**18  # of the rows' losses, that are held at once
_FAR_RISE = 10.0  # in the whole loss. Past it, as on the way to a pole, nothing matters.
_SATURATION = 5.0  # a row's change is squashed to this, so that a steep stretch hides no jump
_LEAST_JUMP, _LEAST_KINK = 0.02, 1e-8  # in a row's fourth difference, on the finest grid
_OVER_ROUNDING = 30.0  # and as a multiple of those beside it
_LEAST_CORNER = 0.5  # the change in the whole loss's gradient, in sds of that gradient


class Roughness(IntEnum):
    SMOOTH = 0
    KINKS = 1  # each of a single row, as in a quantile loss. Their sum is nearly smooth.
    CORNER = 2  # a kink that many rows share, as when they are tied
    JUMPS = 3


def roughness_at(losses: RowFunction, point: Array, steps: Array, counts: Array) -> Roughness:
    """The `steps`, (K, P), are about one standard error long. Where `losses` is NaN is left out."""
    lines = np.vstack([steps, -steps])
    size = max(1, _NUMBERS // (_POINTS * len(counts)))
    batches = (lines[at : at + size] for at in range(0, len(lines), size))
    with np.errstate(all="ignore"):
        by_batch = (_in_step(losses, point, batch, counts) for batch in batches)
        return max(by_batch, default=Roughness.SMOOTH)


def jumping(losses: RowFunction, point: Array, lengths: Array, counts: Array) -> Array:
    """By parameter, whether the loss jumps in it. The `lengths` are about a standard error each."""
    steps = np.diag(lengths)
    if roughness_at(losses, point, steps, counts) < Roughness.JUMPS:
        return np.zeros(len(point), bool)
    return (
        np.array([roughness_at(losses, point, step[None], counts) for step in steps])
        == Roughness.JUMPS
    )


def _in_step(losses: RowFunction, point: Array, lines: Array, counts: Array) -> Roughness:
    """The grids of all the lines share each call of the loss."""
    at_fit = losses(point[None])[0]
    roughest = Roughness.SMOOTH
    searches = [_along(counts, len(point)) for _ in lines]
    grids = dict(enumerate(map(next, searches)))
    while grids:
        points = np.vstack([point + np.outer(grid, lines[k]) for k, grid in grids.items()])
        changes = np.split(losses(points) - at_fit, len(grids))
        for k, on_grid in zip(list(grids), changes, strict=True):
            try:
                grids[k] = searches[k].send(on_grid)
            except StopIteration as stopped:
                roughest = max(roughest, stopped.value)
                del grids[k]
    return roughest


def _along(counts: Array, parameters: int) -> Generator[Array, Array, Roughness]:
    """It yields grids along one line, and is sent the rows' changes on each."""
    roughest = Roughness.SMOOTH
    for start, stop in _STRETCHES:
        grid = np.linspace(start, stop, _POINTS)
        values = yield grid
        is_far = (grid > 0) & ~(values @ counts < _FAR_RISE)
        if is_far.any():
            values = yield (grid := np.linspace(start, grid[is_far.argmax()], _POINTS))
        for zoom in range(_ZOOMS + 1):
            fourth = np.nan_to_num(abs(np.diff(_squashed(values), 4, axis=0)))
            k = (fourth @ counts).argmax()
            if not fourth[k].max() > _LEAST_KINK:
                break
            if zoom < _ZOOMS:
                values = yield (grid := np.linspace(grid[k], grid[k + 4], _POINTS))
        else:
            if fourth[k].max() > _OVER_ROUNDING * np.median(fourth.max(axis=1)):
                roughest = max(roughest, _kind(values[k : k + 5], fourth[k], counts, parameters))
        if is_far.any():
            break
    return roughest


def _squashed(changes: Array) -> Array:
    return _SATURATION * np.tanh(changes / _SATURATION)


def _kind(values: Array, fourth: Array, counts: Array, parameters: int) -> Roughness:
    """From five adjacent values of each row. A fit may pass through a row for each parameter."""
    if fourth.max() > _LEAST_JUMP:
        return Roughness.JUMPS
    before, after = values[1] - values[0], values[4] - values[3]
    sd = np.sqrt((before**2 + after**2) @ counts / 2)
    is_shared = counts @ (fourth > _LEAST_KINK) > parameters + 1
    is_sharp = abs((after - before) @ counts) > _LEAST_CORNER * sd
    return Roughness.CORNER if is_shared and is_sharp else Roughness.KINKS
