"""A regression's intercept and coefficients, each free, bounded or pinned."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core import limits
from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError, unknown_name
from sbi_rui.models.parameters import Layout, Parameter
from sbi_rui.models.sample import Sample
from sbi_rui.spaces import Space

__all__ = ["Coefficients", "whitening"]

_BLOCK = 50_000  # rows. More are reduced a block at a time, which keeps them in the cache.


class Coefficients:
    """θ holds those that are not pinned, and then any `extra` parameter such as an sd.

    `names` and `given` start with the intercept's. A row is its covariates followed by y.
    """

    def __init__(self, names: list[str], given: list[Any], extra: Parameter | None) -> None:
        limits.refuse_above(limits.MAX_DIMENSION, len(names) - 1, "The number of coefficients")
        every = [Parameter(name, own, [name]) for name, own in zip(names, given, strict=True)]
        every += [] if extra is None else [extra]
        for name in [p.name for p in every[1:] if [q.name for q in every].count(p.name) > 1][:1]:
            raise InputError(f"Two parameters would be named {name!r}. Rename the column.")
        self._layout = Layout(*every)
        pinned, self.given_bounds = self._layout.fixed, self._layout.given_bounds
        self.is_free = np.array([name not in pinned for name in names])
        self.names = [name for name in names if name not in pinned]
        self.is_unbounded = np.array([own is None for own in given])[self.is_free]
        self.pinned = np.array([pinned.get(name, 0.0) for name in names])
        self.has_extra = extra is not None and extra.name not in pinned
        self._extra_name = "" if extra is None else extra.name

    @classmethod
    def from_settings(
        cls, names: list[str], intercept: Any, coef: Any, implied: Mapping[str, float], extra: Any
    ) -> "Coefficients":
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
        return cls(names, [given.get(name) for name in names], extra)

    def space(self, ends: Sequence[Array] | None, extra: tuple[float, float] | None) -> Space:
        """The windows of those without bounds are from `ends`, a lower and an upper for each."""
        if ends is None:
            return self._layout.space(None)
        windows = dict(zip(self.names, zip(*ends, strict=True), strict=True))
        return self._layout.space(windows | ({self._extra_name: extra} if extra else {}))

    def pack(self, coefficients: Array, extra: Any) -> Array:
        """θ from the free coefficients, (S, k), and the extra parameter's values."""
        return np.hstack(
            [coefficients, np.broadcast_to(extra, (len(coefficients), int(self.has_extra)))]
        )

    def extra(self, theta: Tensor) -> Tensor:
        """(B, 1)."""
        if self.has_extra:
            return theta[:, -1:]
        return theta.new_full((len(theta), 1), self._layout.fixed[self._extra_name])

    def predictor(self, theta: Tensor, x: Tensor) -> Tensor:
        """(B, n)."""
        every = theta[:, : len(self.names)]
        if not self.is_free.all():
            free, every = every, theta.new_tensor(self.pinned).repeat(len(theta), 1)
            every[:, torch.from_numpy(self.is_free)] = free
        return torch.addmm(every[:, :1], every[:, 1:], x[:, :-1].T)

    def design(self, rows: Any) -> Any:
        """The columns that the free coefficients multiply, for NumPy or torch."""
        design = rows[..., (np.flatnonzero(self.is_free) - 1).tolist()]
        design[..., : int(self.is_free[0])] = 1
        return design

    def whitening(self, sample: Sample) -> tuple[Array, Array]:
        """Of the sample's design."""
        return sample.remembered(
            (self, "whitening"), lambda: whitening(self.design(sample.rows), sample.weights)
        )

    def offset(self, rows: Array) -> Array:
        """The part of the predictor that the pinned ones make."""
        return self.pinned[0] + rows[..., :-1] @ self.pinned[1:]


def whitening(x: Array, weights: Array, centre: Array | float = 0.0) -> tuple[Array, Array]:
    """A square B for which (x − centre) B has orthonormal columns, and which of them x determines.

    The normal equations would square the condition number, and lose a covariate such as a date.
    """
    size = np.sqrt(weights @ x**2)
    size[size == 0] = 1
    scaled = np.sqrt(weights)[:, None] * (x - centre) / size
    blocks = np.array_split(scaled, 1 + len(scaled) // max(_BLOCK, 8 * len(size)))
    padding = np.zeros((len(size), len(size)))  # for fewer rows than columns
    roots = blocks if len(blocks) == 1 else [np.linalg.qr(own, mode="r") for own in blocks]
    _, lengths, axes = np.linalg.svd(np.vstack([*roots, padding]), full_matrices=False)
    determined = lengths > 1e-12
    return axes.T / np.where(determined, lengths, 1e-3) / size[:, None], determined
