"""Batches for a surrogate that knows its own error."""

from dataclasses import dataclass

import numpy as np

from sbi_rui.core.arrays import Array, positive
from sbi_rui.core.errors import InputError
from sbi_rui.proposals.round import Round
from sbi_rui.search.descent import descend
from sbi_rui.search.walkers import Landscape, Walkers

__all__ = ["Uncertain"]

_WALKERS, _ANYWHERE, _NEARBY = 192, 1000, 2000  # candidates of each kind
_DESCENT = 40_000  # the most predictions that it may take
_LEADERS, _CLIMBS = 8, 25  # toward each end: the candidates that may start, and the iterations
_NUDGE = 1e-3
_BOLD = 3  # times the width. At a sharp tip, the surrogate is surer than it should be.
_EXPLORE = 0.1  # the share of a batch that lies far out, in case the surrogate is wrongly sure


@dataclass
class Uncertain:
    """Test where `width` × (the surrogate's sd) most exceeds its distance from the boundary.

    A batch is spread out, so that its tests do not tell the same thing. After the first rounds, up
    to two fifths of it go to the ends of the parameters' intervals: to the farthest θ that may be
    members, and to bolder guesses beyond those. The last round tests the farthest θ that surely are
    members, which confirm the ends.
    """

    width: float = 2.0

    def __post_init__(self) -> None:
        self.width = positive(self.width, "width")

    def propose(self, round: Round) -> Array:
        space, rng, n = round.space, round.rng, round.remaining
        if round.predict is None:
            return _first(round)
        if round.uncertainty is None:
            raise InputError("The proposal 'uncertain' needs a surrogate that has an sd: use 'gp'.")
        outer, inner = (_bound(round, sign * self.width) for sign in (-1, 1))
        candidates = np.vstack(
            [rng.random((_ANYWHERE, space.dim)), _nearby(round), _walked(round, outer)]
        )
        chosen = _farther_out(round, rng.binomial(n, _EXPLORE))
        if round.index >= round.rounds / 4:
            is_last = round.index == round.rounds - 1
            bounds = [inner] if is_last else [outer, _bound(round, -_BOLD * self.width)]
            ends = np.vstack([_ends(round, bound, candidates) for bound in bounds])
            chosen = np.vstack([rng.permutation(ends)[: n if is_last else 2 * n // 5], chosen])[:n]
        return space.from_unit(self._spread_out(round, candidates, chosen))

    def _promise(self, round: Round, unit: Array) -> Array:
        """The straddle, on the scale on which the surrogate was fitted."""
        assert round.predict is not None and round.uncertainty is not None
        theta = round.space.from_unit(unit)
        excess = (round.predict(theta) - round.boundary) / round.depth + 1e-12
        shrink = np.arcsinh(excess) / excess
        return shrink * (self.width * round.uncertainty(theta) / round.depth - abs(excess))

    def _spread_out(self, round: Round, candidates: Array, chosen: Array) -> Array:
        """Each choice takes the promise of candidates that are nearer to it than to a label."""
        from scipy.spatial.distance import cdist

        assert round.features is not None
        promise = self._promise(round, candidates)
        best = promise.argsort()[::-1][: max(40 * round.remaining, 600)]
        candidates, promise = candidates[best], promise[best]
        promise = promise - min(promise[min(4 * round.remaining, len(best) - 1)], 0) + 1e-12
        places = round.features(round.space.from_unit(candidates))
        gaps = cdist(places, round.features(round.theta)).min(axis=1) + 1e-12
        nearness = np.ones(len(best))
        for k in range(round.remaining):
            if k >= len(chosen):
                chosen = np.vstack([chosen, candidates[(promise.clip(1e-12) * nearness).argmax()]])
            taken = round.features(round.space.from_unit(chosen[k : k + 1]))
            nearness *= 1 - np.exp(-((cdist(places, taken)[:, 0] / gaps) ** 2) / 2)
        return chosen


def _first(round: Round) -> Array:
    """Half at every distance from the best hint, if there is one, and the rest evenly spread."""
    space, rng, n = round.space, round.rng, round.remaining
    from scipy.stats import qmc

    unit = qmc.Halton(space.dim, seed=rng).random(n)
    for hint in space.to_unit(round.hints[:1]):
        radii = np.geomspace(3e-3, 0.2, n // 2)[:, None]
        unit[: n // 2] = _folded(hint + radii * rng.standard_normal((n // 2, space.dim)))
    return space.from_unit(unit)


def _farther_out(round: Round, count: int) -> Array:
    """Uniform points, of which half are drawn part of the way toward the lowest label."""
    rng, lowest = round.rng, round.space.to_unit(round.theta[[round.score.argmin()]])
    shares = (10 ** rng.uniform(-0.8, 0.8, (count, 1))).clip(max=1)
    return lowest + shares * (rng.random((count, round.space.dim)) - lowest)


def _folded(unit: Array) -> Array:
    return 1 - abs(1 - abs(unit) % 2)


def _bound(round: Round, sds: float) -> Landscape:
    def landscape(unit: Array) -> Array:
        assert round.predict is not None and round.uncertainty is not None
        theta = round.space.from_unit(unit)
        return round.predict(theta) + sds * round.uncertainty(theta)

    return landscape


def _nearby(round: Round) -> Array:
    """Steps of every size from the lowest labels: along the gaps between them, or at random."""
    rng, dim = round.rng, round.space.dim
    count = max((round.score <= round.boundary + round.depth / 2).sum(), 3)
    low = round.space.to_unit(round.theta[round.score.argsort()[:count]])
    base, first, second = low[rng.integers(len(low), size=(3, _NEARBY))]
    steps = 10 ** rng.uniform(-1.5, 0.3, (_NEARBY, 1)) * (first - second)
    steps[::3] = (10 ** rng.uniform(-4, -0.5, (_NEARBY, 1)) * rng.standard_normal((_NEARBY, dim)))[
        ::3
    ]
    return _folded(base + steps)


def _walked(round: Round, outer: Landscape) -> Array:
    """Points all over the θ that may be members, and on the way there."""
    rng, start = round.rng, round.rng.random((_WALKERS, round.space.dim))
    descent = descend(outer, start, round.boundary, rng, steps=4, evaluations=_DESCENT)
    found, walkers = descent.trail[-2:], descent.walkers
    if not descent.reached and len(members := round.theta[round.score <= round.boundary]):
        walkers = Walkers.at(round.space.to_unit(rng.choice(members, _WALKERS)), outer)
    for _ in range(8):
        walkers.walk(outer, np.maximum(round.boundary, walkers.value), 4, rng)
        found.append(walkers.unit)
    return np.vstack(found)


def _ends(round: Round, landscape: Landscape, candidates: Array) -> Array:
    """For each side of each coordinate, the farthest point at or below the boundary."""
    from scipy.optimize import minimize

    dim, inside = round.space.dim, candidates[landscape(candidates) <= round.boundary]
    if len(inside) <= dim:
        return inside[:0]
    unit, found = inside.std(axis=0) + 1e-9, []

    def room(z: Array) -> Array:
        return (round.boundary - landscape((np.atleast_2d(z) * unit).clip(0, 1))) / round.depth

    def slope(z: Array) -> Array:
        steps = _NUDGE * np.where(z * unit < 0.5, 1, -1)
        rooms = room(z + np.eye(dim + 1, dim, -1) * steps)
        return (rooms[1:] - rooms[0]) / steps

    for way in np.vstack([np.eye(dim), -np.eye(dim)]):
        start = inside[round.rng.choice((inside @ way).argsort()[:_LEADERS])] / unit
        end = minimize(
            lambda z, way=way: (z @ way, way),
            start,
            jac=True,
            method="SLSQP",
            bounds=[(0, top) for top in 1 / unit],
            constraints={"type": "ineq", "fun": room, "jac": slope},
            options={"maxiter": _CLIMBS, "ftol": 1e-4},
        ).x
        found.append(end if room(end)[0] > -1e-2 and end @ way < start @ way else start)
    return (np.array(found) * unit).clip(0, 1)
