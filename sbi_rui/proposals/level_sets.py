"""The field's rules for level sets, on a Gaussian process of their own.

The process has the mean m and the sd s, on a scale where the boundary is 0. Each rule was
published for one test at a time. Here a batch is chosen greedily, and each choice lowers s around
it, as its test would whatever the result. Beyond a few hundred choices, the rest go by rank.
"""

import heapq
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from sbi_rui.core.arrays import Array, positive, whole
from sbi_rui.proposals.candidates import first_batch, near_the_lowest
from sbi_rui.proposals.round import Round
from sbi_rui.surrogates import GP, TrainingSet

__all__ = ["LSE", "GPStraddle", "LookAhead"]

# More of each would choose better, at a cost that grows as their square or cube.
_LABELS, _AXES, _POOL, _GREEDY = 700, 24, 800, 200
_CANDIDATES = 2000, 3  # of each kind: at least so many, and so many for each test
_ANYWHERE = 0.1  # the share of a batch that is uniform, as in the package's own proposals


class _Process:
    """Fitted to the labels that are nearest to the boundary, and to others by lot."""

    def __init__(self, round: Round) -> None:
        assert round.features is not None
        y = np.arcsinh(((round.score - round.boundary) / round.depth).clip(-20, 1e3))
        nearest, others = np.split(abs(y).argsort(), [_LABELS // 2])
        kept = np.r_[nearest, round.rng.permutation(others)[: _LABELS // 2]]
        self._round = round
        x = round.features(round.theta[kept])
        self._axes = np.eye(x.shape[1])
        if x.shape[1] > _AXES:
            self._axes = np.linalg.svd(x[: len(nearest)], full_matrices=False)[2][:_AXES].T
        seed = int(round.rng.integers(2**62))
        training_set = TrainingSet(x @ self._axes, y[kept], np.ones(len(kept)), seed, False, False)
        self._fitted = GP().learn(training_set, None)

    def _inputs(self, unit: Array) -> Array:
        assert self._round.features is not None
        return self._round.features(self._round.space.from_unit(unit)) @ self._axes

    def mean_and_sd(self, unit: Array) -> Array:
        return self._fitted.predict_with_sd(self._inputs(unit))

    def covariance(self, unit: Array) -> Array:
        return self._fitted.covariance(self._inputs(unit))


def _candidates(round: Round) -> Array:
    count = max(_CANDIDATES[0], _CANDIDATES[1] * round.remaining)
    return np.vstack([near_the_lowest(round, count), round.rng.random((count, round.space.dim))])


def _batch(
    round: Round, process: _Process, ranked: Array, worth: Callable[[int, Array], float]
) -> Array:
    """`worth` gets a place among the `ranked` candidates, and the first ones' covariance so far.
    It only falls with each choice, so only the best so far need be worked out anew."""
    count = round.remaining - int(_ANYWHERE * round.remaining)
    covariance = process.covariance(ranked[:_POOL])
    chosen: list[int] = []
    queue = sorted((-worth(k, covariance), k) for k in range(len(covariance)))
    while len(chosen) < min(count, _GREEDY):
        k = heapq.heappop(queue)[1]
        if (now := (-worth(k, covariance), k)) > queue[0]:
            heapq.heappush(queue, now)
            continue
        chosen.append(k)
        covariance -= np.outer(covariance[k], covariance[k] / max(covariance[k, k], 1e-300))
    order = np.r_[chosen, np.delete(np.arange(len(ranked)), chosen)][:count]
    anywhere = round.rng.random((round.remaining - len(order), round.space.dim))
    return round.space.from_unit(np.vstack([ranked[order], anywhere]))


def _sd(covariance: Array, k: int) -> float:
    return max(covariance[k, k], 0) ** 0.5


def _by_straddle(round: Round, width: float) -> tuple[_Process, Array, Array]:
    """The process, the candidates with the best first, and their means."""
    process, unit = _Process(round), _candidates(round)
    mean, sd = process.mean_and_sd(unit)
    order = (abs(mean) - width * sd).argsort()
    return process, unit[order], mean[order]


@dataclass
class GPStraddle:
    """Test where `width` × s − |m| is largest (Bryan and others, 2005)."""

    width: float = 1.96

    def __post_init__(self) -> None:
        self.width = positive(self.width, "width")

    def propose(self, round: Round) -> Array:
        if round.features is None:
            return first_batch(round)
        process, unit, mean = _by_straddle(round, self.width)

        def worth(k: int, covariance: Array) -> float:
            return self.width * _sd(covariance, k) - abs(mean[k])

        return _batch(round, process, unit, worth)


@dataclass
class LSE:
    """The rule of Gotovos and others (2013), which tests the most ambiguous candidate.

    A candidate's interval is the intersection of its m ± `width` × s from all the rounds, and its
    ambiguity is how far both ends pass the boundary. One whose interval lies on one side is
    classified for good. Their candidates are a fixed grid. Here each round adds new ones.
    """

    width: float = 3.0

    def __post_init__(self) -> None:
        self.width = positive(self.width, "width")

    def propose(self, round: Round) -> Array:
        if round.features is None:
            return first_batch(round)
        process, fresh = _Process(round), _candidates(round)
        unit = np.vstack([round.state.get("unit", fresh[:0]), fresh])
        mean, sd = process.mean_and_sd(unit)
        ends = mean[:, None] + self.width * np.outer(sd, [-1, 1])
        if "ends" in round.state:  # they are kept as scores, since the depth changes
            earlier = np.arcsinh(round.state["ends"] / round.depth)
            ends[: len(earlier)] = ends[: len(earlier)].clip(earlier[:, :1], earlier[:, 1:])
        ambiguity = np.minimum(-ends[:, 0], ends[:, 1])
        order = (-ambiguity).argsort()
        unit, mean, ends, ambiguity = unit[order], mean[order], ends[order], ambiguity[order]
        is_open = ambiguity[: len(fresh)] > 0
        round.state["unit"] = unit[: len(fresh)][is_open]
        round.state["ends"] = round.depth * np.sinh(ends[: len(fresh)][is_open].clip(-50, 50))

        def worth(k: int, covariance: Array) -> float:
            return min(ambiguity[k], self.width * _sd(covariance, k) - abs(mean[k]))

        return _batch(round, process, unit, worth)


@dataclass
class LookAhead:
    """Test where the result is expected to leave the fewest of so many `targets` misclassified.

    This is stepwise uncertainty reduction (Bect and others, 2012), which Letham and others (2022)
    call GlobalSUR. If tests leave a target the sd r, its expected chance of an error is
    2 T(m/s, r/√(s² − r²)), with Owen's T. The targets are drawn from the most doubtful candidates,
    since uniform ones would miss a small set.
    """

    targets: int = 400

    def __post_init__(self) -> None:
        self.targets = whole(self.targets, "targets")

    def propose(self, round: Round) -> Array:
        if round.features is None:
            return first_batch(round)
        process, unit, mean = _by_straddle(round, GPStraddle.width)
        targets = round.rng.permutation(_POOL)[: self.targets]
        variance = process.mean_and_sd(unit[targets])[1] ** 2 + 1e-300

        def worth(k: int, covariance: Array) -> float:
            now = covariance[targets, targets]
            after = now - covariance[k, targets] ** 2 / max(covariance[k, k], 1e-300)
            errors = expected_errors(mean[targets], variance, np.array([now, after]))
            return float((errors[0] - errors[1]).sum())

        return _batch(round, process, unit, worth)


def expected_errors(mean: Array, variance: Array, left: Array) -> Array:
    """The chance of being on the wrong side, once tests have `left` only so much variance."""
    left = left.clip(0, variance)
    with np.errstate(divide="ignore"):
        return 2 * special.owens_t(mean / np.sqrt(variance), np.sqrt(left / (variance - left)))
