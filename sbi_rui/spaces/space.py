"""A parameter space: named coordinates over one or more cells."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sbi_rui.core import limits
from sbi_rui.core.arrays import Array, as_array, whole
from sbi_rui.core.errors import InputError, unknown_name
from sbi_rui.core.seeds import generator
from sbi_rui.spaces.cell import Cell

__all__ = ["Space"]


class Space:
    """θ has one column for each of `names`, and `dim` free dimensions.

    Cells of dimension 0 are `points`. They have no volume, so uniform draws come from the other
    cells, the `continuous_cells`, unless there are none.
    """

    def __init__(self, names: Sequence[str], cells: Sequence[Cell]) -> None:
        self.names, self.cells = tuple(names), tuple(cells)
        if len(set(self.names)) < len(self.names):
            twice = next(name for name in self.names if self.names.count(name) > 1)
            raise InputError(f"Two parameters are both named {twice!r}.")
        self.dim = max(cell.dim for cell in self.cells)
        limits.refuse_above(limits.MAX_DIMENSION, self.dim, "The number of free parameters")
        if any(0 < cell.dim < self.dim for cell in self.cells):
            raise InputError("The pieces of a Union must share one dimension, or be single points.")
        self.continuous_cells = tuple(cell for cell in self.cells if cell.dim)
        singles = [cell.from_unit(np.empty((1, 0)))[0] for cell in self.cells if not cell.dim]
        self.points = np.reshape(singles, (len(singles), len(self.names)))
        self.lower = np.min([cell.lower for cell in self.cells], axis=0)
        self.upper = np.max([cell.upper for cell in self.cells], axis=0)
        log_volumes = np.array([cell.log_volume for cell in self.continuous_cells])
        volumes = np.exp(log_volumes - log_volumes.max(initial=-np.inf))
        self._shares = volumes / volumes.sum()
        self._starts = np.cumsum(self._shares) - self._shares

    def sample(self, n: int, seed: int | np.random.Generator = 0) -> Array:
        """n uniform draws, (n, P)."""
        n = whole(n, "n", 0)
        rng = generator(seed, "space")
        if not self.continuous_cells:
            return rng.choice(self.points, n)
        return self.from_unit(rng.random((n, self.dim)))

    def contains(self, theta: Any) -> bool | Array:
        """Whether θ lies in the space that is searched."""
        batch, single = self.batch(theta)
        inside = self.holds(batch)
        return bool(inside[0]) if single else inside

    def holds(self, theta: Array, *, beyond_window: bool = False) -> Array:
        """`contains` for a checked batch. With `beyond_window`: whether θ is in the model."""
        return np.any([cell.holds(theta, beyond_window=beyond_window) for cell in self.cells], 0)

    def in_continuous_cells(self, theta: Array) -> Array:
        """Which of a checked batch lie in the part of the space that has volume."""
        return np.any(
            [np.zeros(len(theta), bool), *(cell.holds(theta) for cell in self.continuous_cells)], 0
        )

    def from_unit(self, unit: Any) -> Array:
        """Map the unit cube, (B, dim), onto the space, (B, P), so that uniform stays uniform."""
        unit = np.atleast_2d(as_array(unit, "Points of the unit cube"))
        if unit.shape[1] != self.dim or not self.continuous_cells:
            raise InputError(f"The space has {self.dim} free dimensions; got {unit.shape[1]}.")
        if len(self.continuous_cells) == 1:
            return self.continuous_cells[0].from_unit(unit)
        theta = np.empty((len(unit), len(self.names)))
        which = np.searchsorted(self._starts[1:], unit[:, 0], side="right")
        for k, cell in enumerate(self.continuous_cells):
            # The first coordinate also chooses the cell.
            in_cell = unit[which == k]
            in_cell[:, 0] = ((in_cell[:, 0] - self._starts[k]) / self._shares[k]).clip(0, 1)
            theta[which == k] = cell.from_unit(in_cell)
        return theta

    def to_unit(self, theta: Array) -> Array:
        """The inverse of `from_unit`. A θ in no continuous cell gives a row of NaN."""
        unit = np.full((len(theta), self.dim), np.nan)
        for k, cell in enumerate(self.continuous_cells):
            held = cell.holds(theta)
            in_cell = cell.to_unit(theta[held])
            in_cell[:, 0] = self._starts[k] + self._shares[k] * in_cell[:, 0].clip(0, 1 - 1e-12)
            unit[held] = in_cell
        return unit

    def batch(self, theta: Any) -> tuple[Array, bool]:
        """θ as (B, P), from an array, a dict by name or a DataFrame, and whether it was one θ."""
        batch = as_array(self._by_name(theta), "θ")
        single = batch.ndim < 2
        if batch.ndim > 2 or np.atleast_2d(batch).shape[1] != len(self.names):
            raise InputError(
                f"θ has shape {batch.shape}, but its width must be {len(self.names)}: one column "
                f"for each of {', '.join(self.names)}, and one row for each θ."
            )
        batch = np.atleast_2d(batch)
        if min(batch.strides) < 0:  # torch refuses a reversed view
            batch = batch.copy()
        if not np.isfinite(batch).all():
            row = int(np.flatnonzero(~np.isfinite(batch).all(axis=1))[0])
            raise InputError(f"θ is NaN or infinite in row {row}: {self.describe(batch[row])}.")
        return batch, single

    def _by_name(self, theta: Any) -> Any:
        labels = list(theta.keys()) if hasattr(theta, "keys") else []
        if not isinstance(theta, Mapping) and not any(isinstance(key, str) for key in labels):
            return theta
        for label in labels:
            self.index(label)
        if missing := [name for name in self.names if name not in labels]:
            raise InputError(f"θ lacks {', '.join(missing)}.")
        columns = [as_array(theta[name], f"θ's {name}") for name in self.names]
        if len({column.shape for column in columns} - {()}) > 1:
            raise InputError("The entries of θ have different lengths.")
        return np.stack(np.broadcast_arrays(*columns), axis=-1)

    def index(self, name: str) -> int:
        if name not in self.names:
            raise unknown_name("parameter", name, self.names)
        return self.names.index(name)

    def describe(self, theta: Array) -> str:
        return ", ".join(f"{k}={v:.10g}" for k, v in zip(self.names, theta, strict=True))

    @property
    def box_names(self) -> list[str]:
        """Those of the parameters that are not weights."""
        return [
            name
            for name, is_weight in zip(self.names, self.cells[0].is_weight, strict=True)
            if not is_weight
        ]

    @property
    def limits(self) -> tuple[Array, Array]:
        """The ends of the model's range for each parameter. They may be infinite."""
        least, greatest = zip(*(cell.limits for cell in self.cells), strict=True)
        return np.min(least, axis=0), np.max(greatest, axis=0)

    def including(self, theta: Array) -> "Space":
        """This space, with its search windows widened to hold those θ that the model allows."""
        if self.holds(theta).all():
            return self
        return Space(self.names, [cell.including(theta) for cell in self.cells])

    def __repr__(self) -> str:
        def side(cell: Cell, j: int) -> str:
            low, high = cell.lower[j], cell.upper[j]
            return f"= {low:.6g}" if low == high else f"in [{low:.6g}, {high:.6g}]"

        return " or ".join(
            "{" + ", ".join(f"{name} {side(cell, j)}" for j, name in enumerate(self.names)) + "}"
            for cell in self.cells
        )
