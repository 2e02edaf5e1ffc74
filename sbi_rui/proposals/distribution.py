"""A `torch.distributions` or SciPy distribution as the proposal π."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from sbi_rui.core.arrays import Array, as_array
from sbi_rui.core.borrowed import torch_seeded
from sbi_rui.core.errors import InputError
from sbi_rui.proposals.round import Round

__all__ = ["FromDistribution"]

_ATTEMPTS = 200


@dataclass
class FromDistribution:
    """Draws of θ that fall in the space. A distribution of one variable serves each coordinate."""

    distribution: Any

    @staticmethod
    def suits(candidate: Any) -> bool:
        drawable = hasattr(candidate, "rvs") or hasattr(candidate, "sample")
        return drawable and not isinstance(candidate, type) and not hasattr(candidate, "propose")

    def propose(self, round: Round) -> Array:
        space = round.space
        batch = max(round.remaining, 1000)
        kept = []
        for _ in range(_ATTEMPTS):
            theta = self._draw(batch, len(space.names), round.rng)
            kept.append(theta[space.holds(theta)])
            if sum(map(len, kept)) >= round.remaining:
                return np.vstack(kept)[: round.remaining]
        raise InputError(
            f"Only {sum(map(len, kept)):,} of {_ATTEMPTS * batch:,} draws from the proposal lie in "
            f"the space {space}. Use a distribution that covers it."
        )

    def _draw(self, n: int, width: int, rng: np.random.Generator) -> Array:
        shape = self._sample(3, rng).shape[1:]
        if shape in ((), (1,)):
            return self._sample(n * width, rng).reshape(n, width)
        if shape != (width,):
            raise InputError(f"The proposal draws θ of shape {shape}, but θ has width {width}.")
        return self._sample(n, rng)

    def _sample(self, n: int, rng: np.random.Generator) -> Array:
        law = self.distribution
        if isinstance(law, torch.distributions.Distribution):
            with torch_seeded(int(rng.integers(2**62))):
                draws = law.sample((n,))
        elif hasattr(law, "rvs"):
            parameters = [*getattr(law, "args", ()), *getattr(law, "kwds", {}).values()]
            batch = np.broadcast_shapes(*map(np.shape, parameters))
            draws = law.rvs(size=(n, *batch) if batch else n, random_state=rng)
        else:
            draws = law.sample(n, rng=rng)
        return as_array(draws, "The proposal's draws")
