"""A quantity ψ as a held fit needs it: a smooth function of x, under one labelling."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.core.seeds import generator
from sbi_rui.fitting.coordinates import Coordinates
from sbi_rui.fitting.order import Order
from sbi_rui.models.components import Components
from sbi_rui.models.quantities.record import Named

__all__ = ["Target", "under_each_labelling"]

_ALL_ORDERS, _RANDOM_ORDERS = 6, 2000  # the most components whose every labelling is tried; else
_MOST_LABELLINGS = 24  # that are followed: those with the extreme values


@dataclass(frozen=True, eq=False)
class Target:
    """A `function` of θ. If it is the parameter in a `column`, it is measured as x has it.

    With an `order`, it is that quantity only while the components keep it.
    """

    function: Callable[[Array], Array]
    column: int | None
    coordinates: Coordinates
    order: Order | None = None
    linear: Array | None = None  # its gradient in x, if that is constant
    is_smooth: bool = False  # whether that is known
    derivative: Callable[[int, Array], Array] | None = None  # in θ, by order

    @classmethod
    def of(cls, quantity: Named, coordinates: Coordinates, order: Order | None = None) -> "Target":
        if order is not None and (sorting := quantity.sorting) is not None:
            in_order = np.arange(len(order.keys))[None]

            def of_its_rank(theta: Array) -> Array:
                return sorting.under(in_order, theta)[0]

            theta = coordinates.space.sample(3)
            columns = np.flatnonzero((theta == of_its_rank(theta)[:, None]).all(axis=0))
            return cls(
                of_its_rank, next(iter(columns.tolist()), None), coordinates, order, is_smooth=True
            )
        linear = quantity.linear
        linear = None if linear is None or linear[coordinates.is_log].any() else linear
        form = linear, quantity.is_smooth, quantity.derivative
        return cls(
            quantity.function,
            quantity.column,
            coordinates,
            order if quantity.swaps else None,
            *form,
        )

    @property
    def is_linear(self) -> bool:
        return self.column is not None or self.linear is not None

    def values(self, x: Array) -> Array:
        if self.column is not None:
            return x[:, self.column]
        return self.function(self.coordinates.theta(x))

    def with_gradients(self, x: Array, bounds: Array) -> tuple[Array, Array]:
        """Both in one call of the function, where the gradients are differences."""
        if self.is_linear or self.derivative is not None:
            return self.values(x), self.gradients(x, bounds)
        return self.coordinates.differenced(self.function, x, bounds)

    def gradients(self, x: Array, bounds: Array) -> Array:
        if self.column is not None:
            return np.tile(self.coordinates.moves[self.column], (len(x), 1))
        if self.linear is not None:
            return np.tile(self.linear @ self.coordinates.moves, (len(x), 1))
        if self.derivative is None:
            return self.with_gradients(x, bounds)[1]
        theta = self.coordinates.theta(x)
        in_x = self.derivative(1, theta) * np.where(self.coordinates.is_log, theta, 1)
        return in_x @ self.coordinates.moves

    def hessian(self, x: Array) -> Array:
        """At one point, along the axes, from the `derivative`."""
        assert self.derivative is not None
        theta, is_log = self.coordinates.theta(x[None]), self.coordinates.is_log
        rates = np.where(is_log, theta[0], 1)  # of θ in x
        in_x = self.derivative(2, theta)[0] * np.outer(rates, rates)
        in_x += np.diag(self.derivative(1, theta)[0] * rates * is_log)
        return self.coordinates.moves.T @ in_x @ self.coordinates.moves

    @property
    def is_log(self) -> bool:
        return self.column is not None and bool(self.coordinates.is_log[self.column])

    def measured(self, value: float) -> float:
        return value if not self.is_log else float(np.log(value)) if value > 0 else -np.inf

    def reported(self, value: float) -> float:
        return float(np.exp(value)) if self.is_log else value


def under_each_labelling(
    quantity: Named, target: Target, components: Components | None, fits: Array
) -> list[Target]:
    """The target, and what it becomes under each labelling that changes it at these θ."""
    if components is None or not (quantity.column is not None or quantity.has_labels):
        return [target]
    columns, coordinates = components.columns, target.coordinates
    if quantity.column is not None:
        twins = columns[:, (columns == quantity.column).any(axis=0)].ravel()
        return [target] + [
            Target(quantity.function, j, coordinates) for j in twins if j != quantity.column
        ]
    labels = np.arange(len(columns))
    if len(labels) <= _ALL_ORDERS:
        permutations = np.array(list(itertools.permutations(labels)))
    else:
        drawn = generator(0, "labellings").permuted(np.tile(labels, (_RANDOM_ORDERS, 1)), axis=1)
        permutations = np.vstack([labels, drawn])
    orders = np.tile(np.arange(fits.shape[1]), (len(permutations), 1))
    orders[:, columns] = columns[permutations]
    values = quantity.function(fits[:, orders].reshape(-1, fits.shape[1])).reshape(len(fits), -1).T
    kept = [0]
    for k in values[:, 0].argsort(kind="stable"):
        if not np.isclose(values[k], values[kept], 1e-9, 0, True).all(axis=1).any():
            kept.append(k)
    if len(others := kept[1:]) > _MOST_LABELLINGS:
        others = others[: _MOST_LABELLINGS // 2] + others[-_MOST_LABELLINGS // 2 :]
    relabelled = (partial(_relabelled, quantity.function, orders[k]) for k in others)
    return [target, *(Target(function, None, coordinates) for function in relabelled)]


def _relabelled(function: Callable[[Array], Array], order: Array, theta: Array) -> Array:
    return function(theta[:, order])
