"""Enlarging an approximate set until it covers the projection itself."""

import math
from functools import partial
from typing import Any, NoReturn

import numpy as np
import torch

from sbi_rui.core.arrays import Array, positive
from sbi_rui.core.errors import InputError, warn
from sbi_rui.protocol import Verdict, boundary_of
from sbi_rui.search.endpoints.projection import Quantity
from sbi_rui.search.geometry import Geometry
from sbi_rui.search.optimize.objective import Function
from sbi_rui.splitting.base import ModelTest
from sbi_rui.splitting.single import SplitTest

__all__ = ["EnlargedTest"]

_CENTRES = 24  # more would shrink the gap to the farthest member, but each θ is compared with all
_SPARE = 1.1  # the gap has a peak between every few centres, so a search may miss the highest
_SMALL_GAP = 0.1  # of the radius: what such a miss could still cost is then negligible


class EnlargedTest(ModelTest):
    """Accepts every θ within `radius` of one of the `centres`. It answers at one α only."""

    def __init__(
        self, base: SplitTest, centres: Array, radius: float, epsilon: float, alpha: float
    ) -> None:
        self.base, self.centres, self.radius, self.epsilon = base, centres, radius, epsilon
        self.only_alpha, self._boundary = alpha, boundary_of(alpha)
        self.model, self.divergence, self.threshold = base.model, base.divergence, base.threshold
        self.sample, self.pilot_law, self.n_rows = base.all_rows, base.pilot_law, base.n_rows
        self.space = base.space
        self.cost = len(centres) * base.cost
        self.guarantee = (
            f"With probability at least {1 - alpha:g} the enlarged set covers the closest fit in "
            f"{base.divergence.title} itself, if the truth lies within ε = {epsilon:g} of the "
            f"model. This holds {base.threshold.validity}."
        )

    @classmethod
    def around(cls, geometry: Geometry, epsilon: float, alpha: float) -> "EnlargedTest":
        """All θ within (ν + 1)ε of a member.

        A few centres stand for the members, and the radius grows by the distance from the farthest
        member to them, so that the shortcut errs outward. That member is sought as an end is.
        """
        base = geometry.test
        epsilon = positive(epsilon, "epsilon")
        if not isinstance(base, SplitTest):
            raise InputError("Only the set of a single split can be enlarged.")
        centres = _spread_out(base, geometry.members, 0.01 * epsilon)
        (gap,) = geometry.project(
            [Quantity(_remembering(partial(_nearest, base, centres)), (0, math.inf))], pieces=False
        )
        radius = (base.divergence.nu + 1) * epsilon
        if "upper" in gap.unsettled and gap.upper > _SMALL_GAP * radius:
            warn(
                "Independent searches did not agree on the member that lies farthest from the "
                "others, so the enlarged set may be slightly too small."
            )
        if gap.upper == math.inf:
            raise InputError(
                "The set runs on without end in this divergence. Give the model bounds."
            )
        return cls(base, centres, radius + _SPARE * gap.upper, epsilon, alpha)

    def verdict(self, theta: Array) -> Verdict:
        nearest = _nearest(self.base, self.centres, theta)
        return Verdict.from_score(self._boundary + 3 * (nearest / self.radius - 1))

    def p_value(self, theta: Any) -> NoReturn:
        raise InputError("An enlarged set has no p-values. Use contains.")

    @property
    def estimate(self) -> Array:
        return self.base.pilot

    @property
    def hints(self) -> Array:
        return self.centres

    @property
    def details(self) -> dict[str, Any]:
        return super().details | {"epsilon": self.epsilon}

    @property
    def warnings(self) -> list[str]:
        return self.base.warnings


def _spread_out(test: SplitTest, members: Array, close: float) -> Array:
    """Members that are each the farthest from those before, until all are `close` to one."""
    chosen: list[int] = []
    nearest = np.full(len(members), np.inf)
    while len(chosen) < _CENTRES and nearest.max() > close:
        chosen.append(int(nearest.argmax()))
        nearest = np.minimum(nearest, _distances(test, members, members[chosen[-1]]))
    return members[chosen]


def _remembering(function: Function) -> Function:
    """A search reads its members' values again and again, and these are expensive."""
    known: dict[bytes, float] = {}

    def values(theta: Array) -> Array:
        keys = [row.tobytes() for row in theta]
        if fresh := [k for k, key in enumerate(keys) if key not in known]:
            known.update(zip((keys[k] for k in fresh), function(theta[fresh]), strict=True))
        return np.array([known[key] for key in keys])

    return values


def _nearest(test: SplitTest, centres: Array, theta: Array) -> Array:
    return np.min([_distances(test, theta, centre) for centre in centres], axis=0)


def _distances(test: SplitTest, theta: Array, centre: Array) -> Array:
    like = test.pilot_law.theta
    centre_law = test.law_at(like.new_tensor(centre[None]))
    with torch.no_grad():
        chunks = like.new_tensor(theta).split(test.chunk)
        distances = [test.divergence.distance(test.law_at(chunk), centre_law) for chunk in chunks]
        return torch.cat(distances).numpy()
