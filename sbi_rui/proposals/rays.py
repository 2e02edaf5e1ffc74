"""The paper's ray search: a baseline that is right only for a star-shaped set."""

from dataclasses import dataclass

import numpy as np

from sbi_rui.core.arrays import Array, whole
from sbi_rui.proposals.round import Round

__all__ = ["Rays"]


@dataclass
class Rays:
    """Bisect random rays, from a known member to the edge of the space, `bisections` times each."""

    bisections: int = 10

    def __post_init__(self) -> None:
        self.bisections = whole(self.bisections, "bisections")

    def propose(self, round: Round) -> Array:
        space = round.space
        members = np.vstack([round.hints, round.theta[round.score <= round.boundary]])
        count = round.remaining // self.bisections
        if len(members) and count:
            origin = space.to_unit(members[:1])
            direction = round.rng.standard_normal((count, space.dim))
            near = np.zeros((count, 1))
            far = (((direction > 0) - origin) / direction).min(axis=1, keepdims=True)
            for _ in range(self.bisections):
                middle = (near + far) / 2
                theta = space.from_unit((origin + middle * direction).clip(0, 1))
                inside = round.label(theta)[:, None] <= round.boundary
                near, far = np.where(inside, middle, near), np.where(inside, far, middle)
        return space.sample(round.remaining, round.rng)
