"""Named parameters, each bounded, fixed, or left to a window from the data."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from sbi_rui.core import limits
from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError
from sbi_rui.spaces import ABOVE_ZERO, Box, Product, Space, Union, Window
from sbi_rui.spaces.shapes import as_window

__all__ = ["Layout", "Parameter", "pinned_value", "suffixed"]


class Parameter(NamedTuple):
    """One argument of a model, and the columns of θ that it stands for.

    `given` is a pair of bounds, a number that fixes it, a space of one name, a list of pairs and
    numbers (their union), or None for a window from the data.
    """

    name: str
    given: Any
    columns: Sequence[str]
    floor: float = -math.inf
    ceiling: float = math.inf


def suffixed(name: str, count: int | None) -> list[str]:
    if count is None:
        return [name]
    limits.refuse_above(limits.MAX_DIMENSION, count, f"The number of {name} parameters")
    return [f"{name}_{k + 1}" for k in range(count)]


class Layout:
    """Where each parameter sits in θ, from column `offset` on. Fixed ones are left out."""

    def __init__(self, *parameters: Parameter, offset: int = 0) -> None:
        self._parameters = parameters
        self._pieces = {parameter.name: _pieces(parameter) for parameter in parameters}
        self.fixed: dict[str, float] = {}
        self._slices: dict[str, slice] = {}
        for parameter in parameters:
            if (value := pinned_value(parameter)) is not None:
                self.fixed[parameter.name] = value
            elif parameter.columns:
                self._slices[parameter.name] = slice(offset, offset + len(parameter.columns))
                offset += len(parameter.columns)
        if not offset:
            raise InputError("Every parameter is fixed. Give bounds for at least one, or omit it.")

    @property
    def given_bounds(self) -> dict[str, tuple[float, float]]:
        return {
            column: (parameter.floor, parameter.ceiling)
            for parameter in self._parameters
            if parameter.given is not None and parameter.name in self._slices
            for column in parameter.columns
        }

    def uses(self, windows: Mapping[str, tuple[Any, Any]]) -> bool:
        """Whether a parameter lacks bounds, or has a range open at 0 that the windows deepen."""
        free = {name: self._pieces[name] for name in self._slices}
        return any(
            not pieces or (name in windows and pieces[0].floor < pieces[0].lower > windows[name][0])
            for name, pieces in free.items()
        )

    def spaces(self, windows: Mapping[str, tuple[Any, Any]] | None) -> list[Space]:
        """The factors of the space. `windows` has the ends for parameters without bounds."""
        factors: list[Space] = []
        for name, _, columns, floor, ceiling in self._parameters:
            if name not in self._slices:
                continue
            if len(pieces := self._pieces[name]) > 1:
                if len(columns) > 1:
                    raise InputError(f"{name} has several columns, so it takes one pair of bounds.")
                factors.append(Union(*({columns[0]: piece} for piece in pieces)))
            elif pieces:
                piece = pieces[0]
                if windows and name in windows and piece.floor < piece.lower:  # open at 0
                    piece = piece._replace(lower=min(piece.lower, windows[name][0]))
                factors.append(Box(**dict.fromkeys(columns, piece)))
            elif windows is None:
                raise InputError(f"The window of {name} comes from the data: use the test's space.")
            else:
                lower, upper = (np.broadcast_to(end, len(columns)) for end in windows[name])
                ends = zip(columns, lower, upper, strict=True)
                factors.append(Box(**{c: Window(a, b, floor, ceiling) for c, a, b in ends}))
        return factors

    def space(self, windows: Mapping[str, tuple[Any, Any]] | None) -> Space:
        return Product(*self.spaces(windows))

    def unpack(self, theta: Tensor) -> list[Tensor]:
        """Each parameter's values, (B, columns)."""
        return [
            theta[:, self._slices[name]]
            if name in self._slices
            else theta.new_full((len(theta), len(columns)), self.fixed.get(name, 0.0))
            for name, _, columns, _, _ in self._parameters
        ]

    def pack(self, **values: Any) -> Array:
        """The free columns of θ from each parameter's values, (S, columns)."""
        rows = max(len(np.atleast_2d(value)) for value in values.values())
        columns = [
            np.broadcast_to(values[name], (rows, where.stop - where.start))
            for name, where in self._slices.items()
        ]
        return np.hstack([np.empty((rows, 0)), *columns])


def pinned_value(parameter: Parameter) -> float | None:
    pieces = _pieces(parameter)
    return pieces[0].lower if len(pieces) == 1 and pieces[0].lower == pieces[0].upper else None


def _pieces(parameter: Parameter) -> list[Window]:
    name, given, _, floor, ceiling = parameter
    if given is None:
        return []
    if isinstance(given, Space):
        if len(given.names) != 1:
            raise InputError(f"The space of {name} must have one name, not {len(given.names)}.")
        ranges: Any = [(cell.lower[0], cell.upper[0]) for cell in given.cells]
    else:
        nested = isinstance(given, list | tuple) and any(np.ndim(bounds) for bounds in given)
        ranges = given if nested and not isinstance(given, Window) else [given]
    pieces = []
    for bounds in ranges:
        piece = as_window(name, bounds)
        if floor == ABOVE_ZERO and piece.lower == 0 < piece.upper:  # (0, b) leaves out 0 itself
            piece = Window(1e-9 * piece.upper, piece.upper, floor, piece.upper)
        if piece.lower < floor or piece.upper > ceiling:
            least = "(0" if floor == ABOVE_ZERO else f"[{floor:g}"
            raise InputError(f"{name} must lie in {least}, {ceiling:g}], but {given!r} does not.")
        pieces.append(piece)
    return pieces
