"""The parameters of a user's function: a start for each, and bounds only where they are wanted."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sbi_rui.core.arrays import Array, as_array
from sbi_rui.core.errors import InputError
from sbi_rui.spaces import ABOVE_ZERO, Box, Product, Space, Window

__all__ = ["Parameters", "as_range", "as_starts"]

_WHOLE_BOX = 20.0  # a box is searched whole unless it is so many times wider than the data need


@dataclass(frozen=True, eq=False)
class Parameters:
    """Only the floors and ceilings of the `space` count. Its windows come from the data."""

    space: Space
    start: Array

    @classmethod
    def of(cls, space: Space | None, start: Mapping[str, float]) -> "Parameters":
        """Those in `start` alone have no bounds. Those in `space` alone start in its middle."""
        if space is not None and not isinstance(space, Space):
            raise InputError(
                f"space must be a space, such as Box(rate=(1, 9)), not {space!r}. Give starts by "
                "name, as in start={'rate': 3}."
            )
        unbounded = {
            name: Window(0, 1) for name in start if space is None or name not in space.names
        }
        if space is None and not unbounded:
            raise InputError("Give each parameter a start, as in start={'rate': 3}, or a space.")
        factors = ([] if space is None else [space]) + ([Box(**unbounded)] if unbounded else [])
        product = Product(*factors) if unbounded else factors[0]
        cell = product.cells[0]
        low, high = cell.lower, cell.upper
        middle = np.where(
            (low > 0) & (high > 100 * low), np.sqrt(abs(low * high)), (low + high) / 2
        )
        defaults = zip(product.names, cell.clip(middle[None])[0], strict=True)
        theta = np.array([start.get(name, default) for name, default in defaults])
        for j in np.flatnonzero((theta < product.limits[0]) | (theta > product.limits[1]))[:1]:
            raise InputError(
                f"The start of {product.names[j]}, {theta[j]:g}, lies outside its bounds. Move it "
                "within them, or widen them."
            )
        return cls(product, theta)

    @classmethod
    def within(
        cls, ranges: Mapping[str, tuple[float, float]], start: Mapping[str, float]
    ) -> "Parameters":
        """From each one's floor and ceiling, which may be infinite."""
        windows = {name: _first_window(*ends) for name, ends in ranges.items()}
        return cls.of(Box(**windows), start)

    @property
    def sizes(self) -> Array:
        """A rough magnitude for each. That of one that starts at 0 is not known."""
        widths = np.subtract(*self.space.limits[::-1])
        return np.where(
            self.start != 0, abs(self.start), np.where(widths > 0, widths, 1).clip(max=1)
        )

    @property
    def given_bounds(self) -> dict[str, tuple[float, float]]:
        cell = self.space.cells[0]
        is_bounded = (np.isfinite(cell.floor) & (cell.floor != ABOVE_ZERO)) | np.isfinite(
            cell.ceiling
        )
        bounded = np.flatnonzero(is_bounded & ~cell.is_weight)
        return {self.space.names[j]: (-math.inf, math.inf) for j in bounded}

    def window(self, lower: Array, upper: Array) -> Space:
        """The space, to be searched between these ends as far as its bounds allow."""
        cells = []
        for cell in self.space.cells:
            low, high = np.clip([lower, upper], cell.floor, cell.ceiling)
            is_small = cell.ceiling - cell.floor < _WHOLE_BOX * (upper - lower)
            is_whole = (is_small & (cell.floor != ABOVE_ZERO)) | cell.is_weight | (low == high)
            low, high = np.where(is_whole, [cell.lower, cell.upper], [low, high])
            cells.append(replace(cell, lower=low, upper=high))
        return Space(self.space.names, cells)


def _first_window(floor: float, ceiling: float) -> Window:
    lower = floor if floor > -math.inf else min(ceiling - 1, -1)
    return Window(lower, ceiling if ceiling < math.inf else max(lower + 2, 1), floor, ceiling)


def as_starts(start: Any) -> dict[str, float]:
    if start is None:
        return {}
    if not hasattr(start, "items") or not all(isinstance(name, str) for name, _ in start.items()):
        raise InputError(f"start must be a dict by name, such as {{'rate': 3}}, not {start!r}.")
    starts = {name: as_array(value, f"The start of {name}") for name, value in start.items()}
    for name in [name for name, number in starts.items() if number.ndim or not np.isfinite(number)]:
        raise InputError(f"The start of {name} must be one finite number, not {start[name]!r}.")
    return {name: float(number) for name, number in starts.items()}


def as_range(name: str, given: Any, floor: float = -math.inf) -> tuple[float, float]:
    """A number, which fixes the parameter; or a pair, in which None or an infinity is no bound."""
    pair = list(given) if isinstance(given, list | tuple) else [given, given]
    if len(pair) == 2:
        pair = [floor if pair[0] is None else pair[0], math.inf if pair[1] is None else pair[1]]
    ends = as_array(pair, f"The bounds of {name}")
    if ends.shape != (2,) or not (ends[0] < ends[1] or ends[1] - ends[0] == 0):
        raise InputError(
            f"{name} needs a number or a pair (lower, upper), with None for no bound, not "
            f"{given!r}."
        )
    if floor == ABOVE_ZERO and not (ends[0] >= 0 and ends[1] > 0):
        raise InputError(f"{name} must be positive, but {given!r} is not.")
    return max(float(ends[0]), floor), float(ends[1])
