"""The exact tests that a build under a `total_budget` keeps back for its audit."""

from dataclasses import dataclass, fields

import numpy as np

from sbi_rui.core.arrays import Array

__all__ = ["Checks"]


@dataclass(frozen=True)
class Checks:
    """Uniform θ from the learned set, and from a shell around it.

    Attributes:
        claimed: Whether each is from the learned set.
        shell: The shell's volume over the learned set's. NaN if the θ may be far from uniform.
        of_points: The scores of the space's single points.
    """

    theta: Array
    score: Array
    claimed: Array
    shell: Array
    of_points: Array

    def arrays(self) -> dict[str, Array]:
        return {field.name: np.asarray(getattr(self, field.name)) for field in fields(self)}

    @property
    def tests(self) -> int:
        return len(self.score) + len(self.of_points)
