"""A model that can be sampled but has no density."""

from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from sbi_rui.core.arrays import Array, as_array, whole
from sbi_rui.core.errors import InputError
from sbi_rui.models.base import Model
from sbi_rui.models.sample import Sample
from sbi_rui.models.tags import Divergences, Work
from sbi_rui.spaces import Space

__all__ = ["Simulator"]

Draw = Callable[[dict[str, float], int, np.random.Generator], Any]


class Simulator(Model):
    """`draw(theta, n, rng)` returns n independent rows for one θ, given as a dict of floats.

    It must take all its randomness from the NumPy generator `rng`. Every θ is drawn from the same
    stream, `draws` rows each, so that the test is a fixed function of θ. Only `mmd` applies.
    """

    divergences = Divergences(("mmd",))
    is_users_code = True

    def __init__(self, draw: Draw, space: Space, draws: int = 400) -> None:
        if not callable(draw) or not isinstance(space, Space):
            raise InputError("Simulator takes a function and a space, such as Box(rate=(1, 9)).")
        self.work = Work(draws=whole(draws, "draws", 20))
        super().__init__(draw=draw, space=space, draws=self.work.draws)
        self._draw, self._space = draw, space

    @property
    def given_bounds(self) -> dict[str, tuple[float, float]]:
        return dict.fromkeys(self._space.box_names, (-np.inf, np.inf))

    def space_for(self, sample: Sample | None) -> Space:
        return self._space

    def log_density(self, theta: Tensor, x: Tensor) -> Tensor:
        raise InputError("A Simulator has no density. Use divergence='mmd'.")

    def starts(self, sample: Sample, rng: np.random.Generator) -> Array:
        return self._space.sample(64, rng)

    def typical_rows(self, theta: Tensor, n: int, rng: np.random.Generator) -> Array:
        values = theta.numpy().ravel()
        named = dict(zip(self._space.names, values.tolist(), strict=True))
        rows = as_array(self._draw(named, n, rng), "What draw(theta, n, rng) returns")
        if rows.ndim not in (1, 2) or len(rows) != n:
            raise InputError(f"draw(theta, n, rng) gave shape {rows.shape} for n = {n} rows.")
        if not np.isfinite(rows).all():
            raise InputError(f"draw gave NaN or infinity at θ = ({self._space.describe(values)}).")
        return rows
