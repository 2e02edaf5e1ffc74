"""Recognising the exchangeable components of a user's `MixtureSameFamily`."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch import distributions as D

from sbi_rui.core.arrays import Array
from sbi_rui.models.components import Components
from sbi_rui.spaces import Space

__all__ = ["find_components"]

Make = Callable[[Tensor], AbstractContextManager[Any]]


def find_components(make: Make, space: Space) -> tuple[Components | None, dict[int, int]]:
    """The components, and for each of their parameters that is a location, the variable it places.

    Each parameter is nudged to see what it changes, and components are matched by that. The match
    stands only if relabelling then leaves the bounds and the distribution as they were.
    """
    if len(space.cells) > 1 or not space.solids:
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
    own = []
    for k in range(size):
        mine = np.flatnonzero(alone & changes[:, k].any(axis=1))
        own.append(free[mine[changes[mine, k].argmax(axis=1).argsort(kind="stable")]])
    if size < 2 or not len(own[0]) or len(set(map(len, own))) > 1:
        return None, {}
    weights = np.array([np.argmin(abs(theta - weight)) for weight in table[0, :, 0]])
    if not cell.is_weight[weights].all() or len(set(weights)) < size:
        weights = weights[:0]
    components = Components(weights, np.array(own))
    bounds = np.array([cell.lower, cell.upper])
    turned = _by_component(make, components.rotated(theta[None])[:1])
    if turned is None or not np.array_equal(components.rotated(bounds)[:2], bounds):
        return None, {}
    if not np.allclose(turned[0], np.roll(table[0], 1, axis=0)):
        return None, {}
    with make(torch.tensor(theta[None])) as law:
        base = _innermost(law)
        centre = base.loc[0, 0].flatten().numpy() if hasattr(base, "loc") else np.empty(0)
    roles, variables = np.nonzero(np.isclose(theta[own[0], None], centre, rtol=1e-6, atol=0))
    return components, dict(zip(roles.tolist(), variables.tolist(), strict=True))


def _by_component(make: Make, theta: Array) -> Array | None:
    """(B, K, ·): each component's weight, and then the entries of its distribution's arguments."""
    with torch.no_grad(), make(torch.tensor(theta)) as law:
        if not isinstance(law, D.MixtureSameFamily):
            return None
        base, shape = _innermost(law), law.component_distribution.batch_shape
        names = [name for name in base.arg_constraints if hasattr(base, name)]
        parts = [law.mixture_distribution.probs.expand(shape)]
        parts += [getattr(base, name) for name in names]
        if any(part.shape[:2] != shape for part in parts):
            return None
        return torch.cat([part.reshape(*shape, -1).double() for part in parts], dim=2).numpy()


def _innermost(mixture: D.MixtureSameFamily) -> Any:
    base = mixture.component_distribution
    while isinstance(base, D.Independent):
        base = base.base_dist
    return base
