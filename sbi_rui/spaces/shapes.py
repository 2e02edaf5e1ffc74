"""The spaces that users write down."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sbi_rui.core import limits
from sbi_rui.core.arrays import as_array, whole
from sbi_rui.core.errors import InputError
from sbi_rui.spaces.cell import Cell, Window
from sbi_rui.spaces.space import Space

__all__ = ["Box", "Product", "Simplex", "Union", "as_window"]


class Box(Space):
    """`Box(mean=(-5, 5), sd=(0.1, 10))`. A number in place of a pair pins that coordinate."""

    def __init__(self, /, **bounds: Any) -> None:
        if not bounds:
            raise InputError("A Box needs at least one parameter, as in Box(mean=(-5, 5)).")
        windows = np.array([as_window(name, ends) for name, ends in bounds.items()])
        super().__init__(list(bounds), [Cell(*windows.T.copy())])


class Simplex(Space):
    """Weights with sum 1: `Simplex(3)` names them `weight_1` to `weight_3`; or list the names."""

    def __init__(self, weights: int | Sequence[str]) -> None:
        if isinstance(weights, str) or not isinstance(weights, Sequence):
            size = whole(weights, "The number of weights")
            limits.refuse_above(limits.MAX_DIMENSION, size, "The number of weights")
            weights = [f"weight_{k + 1}" for k in range(size)]
        zeros, ones = np.zeros(whole(len(weights), "The number of weights")), np.ones(len(weights))
        super().__init__(weights, [Cell(zeros, ones, zeros, ones, (slice(0, len(weights)),))])


class Product(Space):
    """The factors side by side."""

    def __init__(self, *factors: Space) -> None:
        _require_spaces("Product", factors)
        names = [name for factor in factors for name in factor.names]
        choices = itertools.product(*(factor.cells for factor in factors))
        super().__init__(names, [_side_by_side(cells) for cells in choices])


class Union(Space):
    """Disjoint pieces with the same names. A dict, such as `{"prob": 0}`, is read as a `Box`."""

    def __init__(self, *pieces: Space | Mapping[str, Any]) -> None:
        spaces = [Box(**piece) if isinstance(piece, Mapping) else piece for piece in pieces]
        _require_spaces("Union", spaces)
        if any(space.names != spaces[0].names for space in spaces):
            raise InputError("The pieces of a Union must have the same names, in the same order.")
        cells = [cell for space in spaces for cell in space.cells]
        for a, b in itertools.combinations(cells, 2):
            shared = np.minimum(a.upper, b.upper) - np.maximum(a.lower, b.lower)
            if a.dim == b.dim and np.where(a.upper > a.lower, shared > 0, shared >= 0).all():
                raise InputError("The pieces of a Union overlap. Make them disjoint.")
        super().__init__(spaces[0].names, cells)


def as_window(name: str, bounds: Any) -> Window:
    """A user's pair or number as a `Window`. Such bounds are the model's own."""
    if isinstance(bounds, Window):
        return bounds
    ends = as_array(bounds, f"The bounds of {name}")
    if ends.shape not in ((), (2,)) or not np.isfinite(ends).all() or ends.flat[0] > ends.flat[-1]:
        raise InputError(f"{name} needs a finite pair (lower, upper) or a number, not {bounds!r}.")
    lower, upper = float(ends.flat[0]), float(ends.flat[-1])
    return Window(lower, upper, lower, upper)


def _require_spaces(kind: str, spaces: Sequence[Any]) -> None:
    if not spaces or not all(isinstance(space, Space) for space in spaces):
        raise InputError(f"{kind} takes one or more spaces, such as Box(mean=(-5, 5)).")


def _side_by_side(cells: Sequence[Cell]) -> Cell:
    offsets = itertools.accumulate((len(cell.lower) for cell in cells), initial=0)
    simplices = tuple(
        slice(block.start + offset, block.stop + offset)
        for cell, offset in zip(cells, offsets, strict=False)
        for block in cell.simplices
    )
    lower, upper, floor, ceiling = np.hstack(
        [[c.lower, c.upper, c.floor, c.ceiling] for c in cells]
    )
    return Cell(lower, upper, floor, ceiling, simplices)
