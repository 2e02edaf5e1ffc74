"""A quantity: a function of θ, and what is known of its form."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.models.functionals import LinearInMixing
from sbi_rui.models.quantities.links import Link
from sbi_rui.search.symmetry import Sorting, Steps
from sbi_rui.spaces import Space

__all__ = ["Named"]

_NUDGE = 1e-5  # of a parameter's unit, or of its distance from a limit, in a central difference
_WHOLE_LINE = (-math.inf, math.inf)


@dataclass(frozen=True, eq=False)
class Named:
    """A `function` from (B, P) to (B,) within `limits`, and what it was `asked` as.

    Attributes:
        linear: Its gradient, if that is constant.
        is_smooth: Whether it is known to have no jump, and no pole but at 0 of its `divisors`.
        swaps: The order of the components on which it depends, if it is not one of them.
        has_labels: Whether it may change when a mixture's components are relabelled.
        is_of_the_law: Whether it is a smooth function of the fitted distribution, as a probability
            or a prediction is, and so has a meaning even where θ has none.
        is_of_the_mixing: Whether it depends on a mixture only through its mixing distribution.
        may_turn: Whether it is a user's own, which may rise and fall again near the fit.
        derivative: From an order, 1 or 2, and θ to its gradients or Hessians, if they are cheap.
        in_mixing: Its form, if it is linear in a mixture's weights or a ratio of two such.
        core, link: A quantity of which it is a function, and that function.
    """

    name: str
    asked: Any
    function: Callable[[Array], Array]
    limits: tuple[float, float] = _WHOLE_LINE
    column: int | None = None  # if it is a parameter
    in_data_units: bool = False  # as a mean is, whose search may then take its scale from the rows
    whole: bool = False  # if so, `function` is continuous, and the quantity is that rounded up
    sorting: Sorting | None = None
    steps: Steps | None = None
    linear: Array | None = None
    is_smooth: bool = False
    divisors: tuple["Named", ...] = ()
    swaps: Sorting | None = None
    has_labels: bool = False
    is_of_the_law: bool = False
    is_of_the_mixing: bool = False
    may_turn: bool = False
    derivative: Callable[[int, Array], Array] | None = None
    in_mixing: LinearInMixing | None = None
    core: "Named | None" = None
    link: Link | None = None

    @classmethod
    def constant(cls, name: str, value: float) -> "Named":
        """One that the model fixes, whatever the data are."""
        return cls(name, None, lambda theta: np.full(len(theta), value), (value, value))

    @property
    def is_constant(self) -> bool:
        return self.limits[0] == self.limits[1] and self.column is None

    def through(self, link: Link, inner: "Named") -> "Named":
        """This quantity, known to be that function of another."""
        if inner.core is None or (first := inner.link) is None:
            return replace(self, core=inner, link=link, limits=link.limits(inner.limits))
        return self.through(link.after(first), inner.core)

    def gradient_if_linear(self, width: int) -> Array | None:
        return self.linear if self.column is None else np.eye(width)[self.column]

    def values(self, theta: Array) -> Array:
        return self.reported(self.function(theta))

    def reported(self, unrounded: Array) -> Array:
        return np.ceil(unrounded) + 0.0 if self.whole else unrounded

    def gradient(self, theta: Array, space: Space, units: Array) -> Array:
        """(B, P), by central differences that stay in the model. It is 0 where it is undefined."""
        count, width = theta.shape
        if self.column is not None:
            return np.tile(np.eye(width)[self.column], (count, 1))
        least, greatest = space.limits
        near = np.where((least == 0) & ~space.cells[0].is_weight & (theta > 0), theta, np.inf)
        nudge = _NUDGE * np.minimum(units, near) + 1e-11 * abs(theta)
        ends = np.stack([theta - nudge, theta + nudge]).clip(least, greatest)
        moved = np.where(np.eye(width, dtype=bool), ends[:, :, None], theta[:, None])
        below, above = self.function(moved.reshape(-1, width)).reshape(2, count, width)
        with np.errstate(all="ignore"):
            return np.nan_to_num((above - below) / (ends[1] - ends[0]), posinf=0, neginf=0)
