"""Proposals that ignore the labels."""

import math
from dataclasses import dataclass

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.core.borrowed import filtering
from sbi_rui.core.seeds import generator
from sbi_rui.proposals.round import Round

__all__ = ["Grid", "Sobol", "Uniform"]


@dataclass
class Uniform:
    """Independent uniform draws."""

    def propose(self, round: Round) -> Array:
        return round.space.sample(round.remaining, round.rng)


@dataclass
class Sobol:
    """One scrambled Sobol sequence, continued from round to round."""

    def propose(self, round: Round) -> Array:
        from scipy.stats import qmc

        sequence = qmc.Sobol(round.space.dim, rng=generator(round.seed, "sobol"))
        if round.spent:
            sequence.fast_forward(round.spent)
        with filtering("ignore", message="The balance properties"):
            return round.space.from_unit(sequence.random(round.remaining))


@dataclass
class Grid:
    """The coarsest regular grid that uses up the budget, visited in a random order."""

    def propose(self, round: Round) -> Array:
        dim, rng = round.space.dim, generator(round.seed, "grid")
        side = max(2, math.ceil(round.budget ** (1 / dim) - 1e-9))
        if side**dim > 2**62:
            nodes = round.rng.integers(side, size=(round.remaining, dim))
        else:
            order = rng.choice(side**dim, round.budget, replace=False)
            visited = order[round.spent : round.spent + round.remaining]
            nodes = np.column_stack(np.unravel_index(visited, (side,) * dim))
        return round.space.from_unit((nodes + 0.5) / side)
