"""Places where the surrogate is known to reject members, and the exact test answers instead.

A corner of the set can be too thin for any smooth fit, as where a narrow component sits on a few
rows. Retraining could not promise to hold it, and would change answers far away.
"""

import numpy as np

from sbi_rui.builder.rounds import Build
from sbi_rui.core.arrays import Array
from sbi_rui.core.seeds import generator
from sbi_rui.search.exact import Exact

__all__ = ["BlindSpots"]

_REACH = 0.1  # of the set's width in each parameter. Wider holds more, but asks more exact tests.
_NEIGHBOURS = 48  # tried around each suspect


class BlindSpots:
    """A box around each of the `suspects`, exact members, at or beside which the surrogate errs."""

    def __init__(self, build: Build, suspects: Array, members: Array) -> None:
        space, rng = build.test.space, generator(build.settings.seed, "blind spots")
        self._build = build
        self._centres = self._reach = suspects[:0]
        if not len(suspects):
            return
        members = members.clip(space.lower, space.upper)
        self._reach = _REACH * np.ptp(members, axis=0) + 1e-9 * (space.upper - space.lower) + 1e-300
        suspects = np.unique(suspects.clip(space.lower, space.upper), axis=0)
        missed = np.array([self._errs_beside(theta, members, rng) for theta in suspects])
        self._centres = suspects[missed]

    def _errs_beside(self, suspect: Array, members: Array, rng: np.random.Generator) -> bool:
        """Neighbours step toward other members, in all parameters or in some."""
        build, shape = self._build, (_NEIGHBOURS, len(suspect))
        steps = members[rng.integers(len(members), size=_NEIGHBOURS)] - suspect
        steps *= _REACH * 10 ** rng.uniform(-3, 0, (_NEIGHBOURS, 1))
        steps[::2] *= rng.random(shape)[::2] < 0.5
        cells = [cell for cell in build.test.space.continuous_cells if cell.holds(suspect[None])[0]]
        if not cells:
            return False
        theta = np.vstack([suspect, cells[0].clip(suspect + steps)])
        # Rejected, or so nearly that rounding could decide.
        rejected = theta[build.amortized(theta) > build.boundary - 1e-3]
        return bool((Exact(build.test)(rejected) <= build.boundary).any())

    def hold(self, theta: Array) -> Array:
        """Which θ lie in one of the boxes."""
        held = np.zeros(len(theta), dtype=bool)
        for centre in self._centres:
            near = np.flatnonzero(abs(theta[:, -1] - centre[-1]) <= self._reach[-1])
            held[near[(abs(theta[near] - centre) <= self._reach).all(axis=1)]] = True
        return held
