"""Enlarging an approximate set until it covers the projection itself."""

from typing import Any

import numpy as np
import torch

from sbi_rui.arrays import Array, positive
from sbi_rui.errors import InputError
from sbi_rui.models import Law
from sbi_rui.protocol import InvertibleTest, Verdict, boundary_of
from sbi_rui.splitting.base import ModelTest
from sbi_rui.splitting.single import SplitTest

__all__ = ["EnlargedTest"]

_CENTRES = 24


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
        self.cost = len(centres) * (base.cost or 0)
        self.guarantee = (
            f"With probability at least {1 - alpha:g} the enlarged set covers the projection in "
            f"{base.divergence.title} itself, if the truth lies within ε = {epsilon:g} of the "
            f"model. This holds {base.threshold.validity}."
        )

    @classmethod
    def around(
        cls, base: InvertibleTest, members: Array, epsilon: float, alpha: float
    ) -> "EnlargedTest":
        """All θ within (ν + 1)ε of a member.

        A few centres stand for the members, and the radius grows by the distance from the farthest
        member to them, so that the shortcut errs outward.
        """
        epsilon = positive(epsilon, "epsilon")
        if not isinstance(base, SplitTest):
            raise InputError("Only the set of a single split can be enlarged.")
        chosen: list[int] = []
        nearest = np.full(len(members), np.inf)
        while len(chosen) < _CENTRES and nearest.max() > 0.01 * epsilon:
            chosen.append(int(nearest.argmax()))
            nearest = np.minimum(nearest, _distances(base, members, members[chosen[-1]]))
        radius = (base.divergence.nu + 1) * epsilon + float(nearest.max())
        return cls(base, members[chosen], radius, epsilon, alpha)

    def verdict(self, theta: Array) -> Verdict:
        nearest = np.min([_distances(self.base, theta, centre) for centre in self.centres], axis=0)
        return Verdict.from_score(self._boundary + 3 * (nearest / self.radius - 1))

    def p_value(self, theta: Any) -> Any:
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


def _distances(test: SplitTest, theta: Array, centre: Array) -> Array:
    like = test.pilot_law.theta
    other = Law(test.model, like.new_tensor(centre[None]))
    with torch.no_grad():
        parts = like.new_tensor(theta).split(test.chunk)
        return (
            torch.cat([test.divergence.distance(Law(test.model, p), other) for p in parts])
            .cpu()
            .numpy()
        )
