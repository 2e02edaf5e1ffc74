"""Candidates that no chain would reach, and a choice of candidates that leaves no gaps."""

import numpy as np
from scipy.spatial.distance import cdist

from sbi_rui.core.arrays import Array
from sbi_rui.proposals.round import Round
from sbi_rui.search.symmetry import nearest_to

__all__ = ["around_hints", "covering"]

_POOL, _GREEDY, _LABELS = 600, 200, 3000  # the most candidates, choices and labels to compare
_BAND = 0.5  # in depths from the boundary, at which a candidate counts half
_AT_HINTS = 41  # in a round. More would draw the network's effort away from the boundary.


def covering(round: Round, theta: Array, n: int) -> Array:
    """The places of so many shuffled candidates, by greedy k-medoids in the surrogate's features.

    Each choice most shortens the way from the candidates near the boundary to their nearest label.
    That is the look-ahead rule, with a distance in place of a Gaussian process's sd.
    """
    assert round.features is not None and round.predict is not None
    pool = theta[:_POOL]
    chosen: list[int] = []
    x, excess = round.features(pool), (round.predict(pool) - round.boundary) / round.depth
    weights = 1 / (1 + (np.arcsinh(excess) / _BAND) ** 2)
    apart, gaps = cdist(x, x), cdist(x, round.features(round.theta[-_LABELS:])).min(axis=1)
    gains = (gaps - apart).clip(0) @ weights
    while len(chosen) < min(n, _GREEDY, len(pool)):
        chosen.append(k := int(gains.argmax()))
        served = np.flatnonzero(apart[k] < gaps)
        before, after = gaps[served] - apart[:, served], apart[k, served] - apart[:, served]
        gains -= (before.clip(0) - after.clip(0)) @ weights[served]
        gains[k], gaps[served] = -np.inf, apart[k, served]
    return np.r_[np.array(chosen, int), np.delete(np.arange(len(theta)), chosen)][:n]


def around_hints(round: Round, theta: Array) -> Array:
    """Clouds around the hints, shaped like that of the θ, but smaller. The boundary meets a split
    test's pilot, where there is too little volume for a chain to go, but where users often ask.

    They should not be held out: the errors at that cusp would raise every p-value.
    """
    cell = round.space.continuous_cells[0]
    clouds = [theta[:0]]
    hints, theta = (points[cell.holds(points)] for points in (round.hints[:4], theta[:_AT_HINTS]))
    for k, hint in enumerate(hints):
        template = theta[k :: len(hints)]
        if round.exchangeable is not None:
            template = nearest_to(template, round.exchangeable, hint, cell.upper - cell.lower)
        steps = 10 ** round.rng.uniform(-1.5, -0.3, (len(template), 1)) * (
            template - np.roll(template, 1, axis=0)
        )
        clouds.append(cell.clip(hint + steps))
    return np.vstack(clouds)
