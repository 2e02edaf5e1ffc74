"""The exchangeable components of a user's mixture: recognised, or declared and then checked."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch import distributions as D

from sbi_rui.core.arrays import Array
from sbi_rui.core.borrowed import torch_seeded
from sbi_rui.core.errors import InputError
from sbi_rui.hints import rotated
from sbi_rui.models.components import Components
from sbi_rui.spaces import Space

__all__ = ["declared_components", "find_components", "named_components", "require_exchangeable"]

Make = Callable[[Tensor], AbstractContextManager[Any]]


def find_components(make: Make, space: Space) -> tuple[Components | None, dict[int, int]]:
    """The components, and for each of their parameters that is a location, the variable it places.

    Each parameter is nudged to see what it changes, and components are matched by that. The match
    stands only if relabelling then leaves the bounds and the distribution as they were.
    """
    if len(space.cells) > 1 or not space.continuous_cells:
        return None, {}
    cell, theta = space.cells[0], space.sample(1, seed=1)[0]
    free = np.flatnonzero(~cell.is_weight & (cell.upper > cell.lower))
    nudged = np.tile(theta, (1 + len(free), 1))
    nudged[1 + np.arange(len(free)), free] = (theta + cell.upper)[free] / 2
    if (table := _by_component(make, nudged)) is None:
        return None, {}
    size = table.shape[1]
    changes = table[1:] != table[0]  # (parameter, component, entry)
    changes[:, :, 0] = False
    alone = changes.any(axis=2).sum(axis=1) == 1
    columns = []
    for k in range(size):
        of_component = np.flatnonzero(alone & changes[:, k].any(axis=1))
        columns.append(
            free[of_component[changes[of_component, k].argmax(axis=1).argsort(kind="stable")]]
        )
    if size < 2 or not len(columns[0]) or len(set(map(len, columns))) > 1:
        return None, {}
    weights = np.array([np.argmin(abs(theta - weight)) for weight in table[0, :, 0]])
    if not cell.is_weight[weights].all() or len(set(weights)) < size:
        weights = weights[:0]
    components = Components(weights, np.array(columns))
    bounds = np.array([cell.lower, cell.upper])
    relabelled = _by_component(make, rotated(theta[None], components.columns)[:1])
    if relabelled is None or not np.array_equal(rotated(bounds, components.columns)[:2], bounds):
        return None, {}
    if not np.allclose(relabelled[0], np.roll(table[0], 1, axis=0)):
        return None, {}
    with make(torch.tensor(theta[None])) as law:
        base = _innermost(law)
        centre = base.loc[0, 0].flatten().numpy() if hasattr(base, "loc") else np.empty(0)
    roles, variables = np.nonzero(np.isclose(theta[columns[0], None], centre, rtol=1e-6, atol=0))
    return components, dict(zip(roles.tolist(), variables.tolist(), strict=True))


def declared_components(names: Any, make: Make, space: Space) -> Components:
    components = named_components(names, space)
    with torch.no_grad(), make(torch.tensor(space.sample(4, seed=1))) as law, torch_seeded(0):
        x = law.sample((16,))

    def log_density(theta: Tensor) -> Tensor:
        with make(theta) as law_at_theta:
            return law_at_theta.log_prob(x)

    require_exchangeable(components, space, log_density)
    return components


def named_components(names: Any, space: Space) -> Components:
    try:
        columns = np.array([[space.index(name) for name in group] for group in names], dtype=int)
    except (TypeError, ValueError) as error:
        if isinstance(error, InputError) and not any(isinstance(group, str) for group in names):
            raise
        columns = np.empty(0, dtype=int)
    if columns.ndim != 2 or len(columns) < 2 or not 0 < columns.size == len(np.unique(columns)):
        raise InputError(
            "components must have a list of names for each of two or more components. The lists "
            "must be equally long, and share no name."
        )
    is_weight = space.cells[0].is_weight[columns[0]]
    if len(space.cells) > 1 or is_weight.sum() > 1 or is_weight.all():
        raise InputError(
            "Each component needs parameters of its own and at most one weight, and the space "
            "must be of one piece."
        )
    return Components(columns[:, is_weight].ravel(), columns[:, ~is_weight])


def require_exchangeable(
    components: Components, space: Space, log_density: Callable[[Tensor], Tensor]
) -> None:
    """A swap and a rotation generate every order, so those two must leave the model as it is."""
    cell, columns = space.cells[0], components.columns
    theta = space.sample(4, seed=1)
    swap, rotation = np.tile(np.arange(len(space.names)), (2, 1))
    swap[columns[:2]], rotation[columns] = columns[1::-1], np.roll(columns, 1, axis=0)
    for order in (swap, rotation):
        bounds = np.array([cell.lower, cell.upper, cell.is_weight])
        if (bounds[:, order] != bounds).any() or not space.holds(theta[:, order]).all():
            raise InputError(
                "Exchangeable components must have the same bounds, in the same order."
            )
        with torch.no_grad():
            before = log_density(torch.tensor(theta))
            after = log_density(torch.tensor(theta[:, order]))
        if not torch.allclose(before, after, rtol=1e-5, atol=1e-5):
            raise InputError("Exchanging the declared components changes the distribution.")


def _by_component(make: Make, theta: Array) -> Array | None:
    """(B, K, ·): each component's weight, and then the entries of its distribution's arguments."""
    with torch.no_grad(), make(torch.tensor(theta)) as law:
        if not isinstance(law, D.MixtureSameFamily):
            return None
        base, shape = _innermost(law), law.component_distribution.batch_shape
        names = [name for name in base.arg_constraints if hasattr(base, name)]
        tensors = [law.mixture_distribution.probs.expand(shape)]
        tensors += [getattr(base, name) for name in names]
        if any(tensor.shape[:2] != shape for tensor in tensors):
            return None
        return torch.cat([tensor.reshape(*shape, -1).double() for tensor in tensors], dim=2).numpy()


def _innermost(mixture: D.MixtureSameFamily) -> Any:
    base = mixture.component_distribution
    while isinstance(base, D.Independent):
        base = base.base_dist
    return base
