"""Asking a proposal where to simulate, and how many rows at each θ."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sbi_rui.core.arrays import Array, as_array
from sbi_rui.core.errors import InputError
from sbi_rui.proposals import Proposal, Round
from sbi_rui.simulation.region import Region
from sbi_rui.spaces import Space

__all__ = ["Designer", "Known"]

_POINTS, _A_PARAMETER = (120, 300), 50  # θ in a round. A process's cost grows with their cube.
_FEWEST_ROWS = 4  # at one θ
_UNITS = 400  # in which rows are dealt out, where the θ get different numbers


class Known(NamedTuple):
    """What earlier rounds showed: the `theta` that were simulated, and what is not ruled out."""

    theta: Array
    region: Region
    score: Callable[[Array], Array]
    uncertainty: Callable[[Array], Array]
    features: Callable[[Array], Array]


class Designer:
    def __init__(
        self, proposal: Proposal, space: Space, seed: int, rng: np.random.Generator
    ) -> None:
        self._proposal, self._space, self._seed, self._rng = proposal, space, seed, rng
        self._index, self._spent, self._state = 0, 0, dict[str, Any]()

    def design(self, known: Known | None, rows: int, is_last: bool) -> tuple[Array, int]:
        """θ, and the rows at each. One that is to get more is repeated."""
        count = int(min(np.clip(_A_PARAMETER * self._space.dim, *_POINTS), rows // _FEWEST_ROWS))
        none = self._space.points[:0]
        round = Round(
            self._space,
            boundary=0.0,
            index=self._index,
            rounds=self._index + (1 if is_last else 2),
            remaining=count,
            budget=self._spent + count * (1 if is_last else 2),
            spent=self._spent,
            theta=known.theta.copy() if known else none,
            score=known.score(known.theta) if known else np.empty(0),
            hints=known.region.theta.copy() if known else none,
            depth=1.0,
            predict=known.score if known else None,
            features=known.features if known else None,
            label=_refuse_to_label,
            rng=self._rng,
            seed=self._seed,
            uncertainty=known.uncertainty if known else None,
            state=self._state,
            rows=rows,
            clusters=known.region.cluster.copy() if known else None,
        )
        self._index, self._spent = self._index + 1, self._spent + count
        proposed = self._proposal.propose(round)
        theta, wanted = proposed if isinstance(proposed, tuple) else (proposed, None)
        theta = self._checked(theta, count)
        return (theta, rows // len(theta)) if wanted is None else _dealt(theta, wanted, rows)

    def _checked(self, proposed: Any, count: int) -> Array:
        theta, space = self._space.batch(proposed)[0], self._space
        if not 2 <= len(theta) <= count:
            raise InputError(f"The proposal gave {len(theta)} θ. It must give from 2 to {count}.")
        for outside in theta[~space.holds(theta)]:
            raise InputError(
                f"The proposal gave θ = ({space.describe(outside)}), outside the space."
            )
        return theta


def _dealt(theta: Array, wanted: Any, rows: int) -> tuple[Array, int]:
    wanted = as_array(wanted, "The proposal's rows")
    least = 2 * _FEWEST_ROWS
    if wanted.shape != (len(theta),) or (wanted < 0).any() or not least <= wanted.sum() <= rows:
        raise InputError(
            f"The proposal must give a number of rows for each of its {len(theta)} θ, and from "
            f"{least} to round.rows = {rows:,} in all."
        )
    unit = max(int(wanted.sum() // _UNITS), _FEWEST_ROWS)
    return theta.repeat(np.diff(wanted.cumsum() // unit, prepend=0).astype(int), axis=0), unit


def _refuse_to_label(theta: Any) -> Array:
    raise InputError(
        "This proposal runs exact tests, and a simulator's fit has none. Use one that reads "
        "round.predict and round.hints, such as 'spread'."
    )
