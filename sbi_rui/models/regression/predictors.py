"""The parameters of a row's law, as functions of θ. Each rests on its own block of θ."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core import limits
from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError, unknown_name
from sbi_rui.models.parameters import Layout, Parameter, pinned_value
from sbi_rui.models.sample import Sample
from sbi_rui.spaces import ABOVE_ZERO, Product, Simplex, Space

__all__ = ["Linear", "Predictors", "Scalar", "whitening"]

_BLOCK = 50_000  # rows. More are reduced a block at a time, which keeps them in the cache.


class Linear:
    """An intercept, plus a coefficient times each of the row's columns from `first` on.

    `names` and `given` start with the intercept's. Each is free, bounded or pinned.
    """

    is_positive = False

    def __init__(self, names: list[str], given: list[Any], first: int = 0) -> None:
        limits.refuse_above(limits.MAX_DIMENSION, len(names) - 1, "The number of coefficients")
        self.parameters = [
            Parameter(name, bounds, [name]) for name, bounds in zip(names, given, strict=True)
        ]
        pinned = [pinned_value(parameter) for parameter in self.parameters]
        self.is_free = np.array([value is None for value in pinned])
        self.pinned = np.array([value or 0.0 for value in pinned])
        self.names = [name for name, is_free in zip(names, self.is_free, strict=True) if is_free]
        self.is_unbounded = np.array([bounds is None for bounds in given])[self.is_free]
        self._columns = slice(first, first + len(names) - 1)
        self.places = first - 1 + np.flatnonzero(self.is_free)  # of the free ones' columns

    @classmethod
    def from_settings(
        cls, names: list[str], intercept: Any, coef: Any, implied: Mapping[str, float]
    ) -> "Linear":
        """`coef` serves every column, or is a dict by name. A formula may pin some: `implied`."""
        by_name = dict(coef) if isinstance(coef, Mapping) else {}
        for name in by_name.keys() - set(names):
            raise unknown_name("coefficient", name, [n for n in names if n not in implied])
        if intercept is not None:
            by_name[names[0]] = intercept
        for name in implied.keys() & by_name.keys():
            if not np.array_equal(by_name[name], implied[name]):
                raise InputError(
                    f"The formula fixes {name} at {implied[name]:g}. Give it no bounds."
                )
        shared = None if isinstance(coef, Mapping) else coef
        given = dict.fromkeys(names[1:], shared) | by_name | dict(implied)
        if len(set(names[1:]) - set(implied)) > 1 and shared is not None:
            Layout(Parameter("coef", shared, names[1:]), offset=1).spaces(None)  # refuses a union
        return cls(names, [given.get(name) for name in names])

    @classmethod
    def side_by_side(
        cls, names: list[list[str]], coef: Mapping[str, Any] | None, implied: Mapping[str, float]
    ) -> list["Linear"]:
        """Each rests on the columns that follow those of the one before."""
        all_names = [name for group in names for name in group]
        joint = cls.from_settings(all_names, None, coef, implied)
        given = {parameter.name: parameter.given for parameter in joint.parameters}
        firsts = np.cumsum([0, *(len(group) - 1 for group in names)]).tolist()
        return [
            cls(group, [given[name] for name in group], first)
            for group, first in zip(names, firsts, strict=False)
        ]

    def at(self, free: Tensor, x: Tensor) -> Tensor:
        """(B, n)."""
        coefficients = free
        if not self.is_free.all():
            coefficients = free.new_tensor(self.pinned).repeat(len(free), 1)
            coefficients[:, torch.from_numpy(self.is_free)] = free
        return torch.addmm(coefficients[:, :1], coefficients[:, 1:], x[:, self._columns].T)

    def design(self, rows: Any) -> Any:
        """The columns that the free coefficients multiply, for NumPy or torch."""
        design = rows[..., self.places.tolist()]
        design[..., : int(self.is_free[0])] = 1
        return design

    def offset(self, rows: Array) -> Array:
        """The part that the pinned coefficients make."""
        return self.pinned[0] + rows[..., self._columns] @ self.pinned[1:]

    def fitted(self, rows: Array, free: Array) -> Array:
        return self.design(rows) @ free + self.offset(rows)

    def least_squares(self, rows: Array, weights: Array, heights: Array) -> Array:
        """The free coefficients that bring it nearest to a height for each row."""
        design = self.design(rows)
        basis, determined = whitening(design, weights)
        basis = basis * determined
        return basis @ basis.T @ (design.T @ (weights * (heights - self.offset(rows))))

    def whitening(self, sample: Sample) -> tuple[Array, Array]:
        """Of the sample's design."""
        return sample.remembered(
            (self, "whitening"), lambda: whitening(self.design(sample.rows), sample.weights)
        )


class Scalar:
    """One positive number for all the rows, such as an sd. `given` may bound or pin it."""

    is_positive = True

    def __init__(self, name: str, given: Any) -> None:
        self.parameters = [Parameter(name, given, [name], ABOVE_ZERO)]
        self.pinned = pinned_value(self.parameters[0])
        self.names = [name] if self.pinned is None else []

    def at(self, free: Tensor, x: Tensor) -> Tensor:
        """(B, 1)."""
        return free if self.pinned is None else free.new_full((len(free), 1), self.pinned)

    def design(self, rows: Any) -> Any:
        return 0 * rows[..., : len(self.names)] + 1


class Weight(Scalar):
    """That of a mixture's component."""

    is_positive = False


class Predictors:
    """θ holds the free parameters of the `linear` ones, those of the `scalars`, and then so many
    `weights`."""

    def __init__(
        self, linear: Sequence[Linear], scalars: Sequence[Scalar], weights: int = 0
    ) -> None:
        self.linear, self.scalars, self._weights = linear, scalars, weights
        self.members: list[Linear | Scalar] = [*linear, *scalars]
        parameters = [parameter for predictor in self.members for parameter in predictor.parameters]
        self.members += [Weight(f"weight_{k + 1}", None) for k in range(weights)]
        names = [parameter.name for parameter in parameters]
        for name in [name for name in names if names.count(name) > 1][:1]:
            raise InputError(f"Two parameters would be named {name!r}. Rename the column.")
        self._layout = Layout(*parameters)
        self.given_bounds = self._layout.given_bounds
        self.names = [name for predictor in self.members for name in predictor.names]
        ends = np.cumsum([len(predictor.names) for predictor in self.members]).tolist()
        self.blocks = list(map(slice, [0, *ends], ends))
        sizes = [len(predictor.names) for predictor in self.members]
        is_positive = [predictor.is_positive for predictor in self.members]
        self.is_scalar = np.repeat(is_positive, sizes)  # by entry of θ

    def at(self, theta: Tensor, x: Tensor) -> list[Tensor]:
        pairs = zip(self.members, self.blocks, strict=True)
        return [predictor.at(theta[:, block], x) for predictor, block in pairs]

    def pack(self, *values: Any) -> Array:
        """θ from each predictor's free parameters. With a batch of any, it is a batch."""
        batch_shape = np.broadcast_shapes(*(np.shape(free)[:-1] for free in values))
        pairs = zip(values, self.members, strict=True)
        blocks = [
            np.broadcast_to(free, (*batch_shape, len(predictor.names))) for free, predictor in pairs
        ]
        return np.concatenate(blocks, axis=-1)

    def space(self, lower: Array | None = None, upper: Array | None = None) -> Space:
        """Those without bounds get this window."""
        windows = None
        if lower is not None and upper is not None:
            windows = dict(zip(self.names, zip(lower, upper, strict=True), strict=True))
        weights = [Simplex(self._weights)] if self._weights else []
        return Product(*self._layout.spaces(windows), *weights)

    def limits_of(self, j: int) -> tuple[float, float]:
        """Of entry j of θ."""
        least, greatest = self.space(*np.outer([1, 2], np.ones(len(self.names)))).limits
        return float(least[j]), float(greatest[j])


def whitening(x: Array, weights: Array, centre: Array | float = 0.0) -> tuple[Array, Array]:
    """A square B for which (x − centre) B has orthonormal columns, and which of them x determines.

    The normal equations would square the condition number, and lose a covariate such as a date.
    """
    size = np.sqrt(weights @ x**2)
    size[size == 0] = 1
    scaled = np.sqrt(weights)[:, None] * (x - centre) / size
    blocks = np.array_split(scaled, 1 + len(scaled) // max(_BLOCK, 8 * len(size)))
    padding = np.zeros((len(size), len(size)))  # for fewer rows than columns
    roots = blocks if len(blocks) == 1 else [np.linalg.qr(block, mode="r") for block in blocks]
    _, lengths, axes = np.linalg.svd(np.vstack([*roots, padding]), full_matrices=False)
    determined = lengths > 1e-12
    return axes.T / np.where(determined, lengths, 1e-3) / size[:, None], determined
