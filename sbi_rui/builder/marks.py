"""Letting the amortized set know a witness without running the search that found it.

Where exact tests are dear, `contains` must not start a search. It must still hold every witness,
and give the same answer whether or not the intervals were asked for first. So a witness that the
surrogate rejects is moved, in about its ninth digit, onto a number with a fixed pattern in its last
bits. `contains` puts any θ with that pattern to the exact test.
"""

import numpy as np

from sbi_rui.builder.rounds import Build
from sbi_rui.core.arrays import Array
from sbi_rui.search.exact import Exact

__all__ = ["is_marked", "marked"]

_BITS = np.uint64(2**24 - 1)  # one number in 17 million has the pattern by chance
_PATTERN = np.uint64(0x9E3779)
_RETREATS = np.r_[0, np.geomspace(1e-8, 1e-3, 6)]  # shares of the way toward another member
_TRIED = 3  # other members, and coordinates


def is_marked(theta: Array) -> Array:
    return (np.ascontiguousarray(theta).view(np.uint64) & _BITS == _PATTERN).any(axis=1)


def marked(build: Build, witness: Array, column: int, members: Array) -> Array:
    """The nearest marked member, if the surrogate needs it. `column` changes only if it must."""
    space = build.test.space
    if (
        not space.in_solids(witness[None])[0]
        or build.amortized(witness[None])[0] < build.boundary - 1e-3
    ):
        return witness
    toward = members[np.linspace(0, len(members) - 1, _TRIED + 2).astype(int)[1:-1]]
    inner = np.flatnonzero((space.lower < witness) & (witness < space.upper))
    columns = [*inner[inner != column][:_TRIED], column]
    for retreat in _RETREATS:
        theta = np.unique(witness + retreat * (toward - witness), axis=0)
        theta = np.vstack([_with_pattern(theta, j) for j in columns])
        for member in theta[Exact(build.test)(theta) < build.boundary][:1]:
            return member
    return witness


def _with_pattern(theta: Array, column: int) -> Array:
    bits = theta.copy().view(np.uint64)
    bits[:, column] = bits[:, column] & ~_BITS | _PATTERN
    return bits.view(np.float64)
