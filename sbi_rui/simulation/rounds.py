"""Closing in on the set: simulate where the emulator cannot rule θ out, and fit it again.

Where its error is large, nothing is ruled out. So what has not been explored stays in the region,
and a small budget leaves a wide one. Fresh simulations at the fit and at the ends have the last
word.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import optimize, special
from scipy.spatial import KDTree

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError
from sbi_rui.core.seeds import generator
from sbi_rui.models import Sample
from sbi_rui.simulation.design import Designer, Known
from sbi_rui.simulation.emulator import Emulator
from sbi_rui.simulation.process import Process, Simulated, fitted_process
from sbi_rui.simulation.region import Region, Score, free_axes, narrowed, pockets
from sbi_rui.simulation.runs import Runs
from sbi_rui.simulation.summaries import GivenSummaries, LearnedSummaries
from sbi_rui.simulation.whitening import against_outliers, covariance_within, whitening_of

__all__ = ["Outcome", "Rounds"]

_FIRST_SHARE, _FIRST_ROWS = 0.04, (200, 6000)  # of the budget; the fewest and the most
_STILL_SHRINKING = 0.25  # in log width. After a round that gains less, the rows double.
_SETTLED, _LEAST_LEFT = 1.6, 0.25  # times the radius that is wanted; the last round's least share
_STRAYS = 0.08  # the share of a settled region that may lie beyond that
_OF_USE = 20  # simulated θ, at which a process must answer. Each one kept slows every question.
_UNEXPLORED = 800  # uniform θ, from which the first region is narrowed
_FOR_THE_CHECK, _FOR_A_FURTHER_ROUND = 0.12, 0.5  # shares of the budget
_DOUBT = 2.2  # times the reach: the sds of the emulator's error by which a θ is ruled out
_AT_THE_ENDS = 2.5  # standard errors
_SURPRISING = 0.01  # a p-value
_COSTLY = 1.25  # the factor on a width, beyond which the emulator's error is worth another round
_ROWS_TO_KEEP, _ROWS_TO_SHOW = 40_000, 4000


class Outcome(NamedTuple):
    """
    Attributes:
        plausible: θ all over the set, the best first.
        deviations: Of the whitened summaries from their mean, in fresh rows near the fit.
        shrinking: The part of the whitening that allows for the data's outliers.
        examples: Some of the rows at the fit.
        widening: The most by which the emulator's error widens an interval, roughly.
    """

    emulator: Emulator
    plausible: Array
    deviations: Array
    shrinking: Array
    examples: Array
    widening: float


class _Fresh(NamedTuple):
    """The `places` of a batch's θ among all that were simulated, and each row's `deviations` from
    the mean at its θ, (B, rows, k), which are 0 where it failed."""

    places: Array
    counts: Array
    deviations: Array
    rows: Array


class Rounds:
    """For a `sample` of summaries. The last design spans so many times its standard errors as
    `reach` says, on the root mean square."""

    def __init__(
        self,
        runs: Runs,
        summaries: LearnedSummaries | GivenSummaries,
        sample: Sample,
        reach: float,
    ) -> None:
        rng = generator(runs.how.seed, "emulator")
        self._designer = Designer(runs.how.proposal, runs.simulator.space, runs.how.seed, rng)
        self._runs, self._summaries, self._reach, self._rng = runs, summaries, reach, rng
        self._space, self._size = runs.simulator.space, sample.size
        self._axes, rows = free_axes(self._space), sample.rows.reshape(len(sample.rows), -1)
        self._observed, groups = sample.weights @ rows, sample.groups
        self._centred, self._weights = (centred := rows - self._observed), sample.weights
        self._spread = (centred.T * sample.weights) @ centred
        if groups is not None:
            self._spread = (sums := groups.matrix @ centred).T @ sums / sample.size
        self._theta = self._failed = np.empty((0, len(self._space.names)))
        self._simulated: Simulated | None = None
        self._processes: list[Process] = []
        self._emulator: Emulator

    def run(self, budget: int, further_rounds: int) -> Outcome:
        """So many `further_rounds` may go beyond the budget, while the emulator falls short."""
        checked = int(_FOR_THE_CHECK * budget)
        left, region = budget - checked, None
        rows = int(np.clip(_FIRST_SHARE * budget, *_FIRST_ROWS))
        for number in itertools.count():
            before, region = region, self._narrowed(self._round(region, rows), self._reach)
            if (left := left - rows) < _LEAST_LEFT * budget:
                break
            if number and self._is_settled(region):
                if self._is_settled(region := self._with_pockets(region)):
                    break
                before = None
            if (
                before
                and before.log_volume - region.log_volume < _STILL_SHRINKING * self._space.dim
            ):
                rows *= 2
            rows = min(rows, left // 3)
        while True:
            outcome, is_sound = self._checked(self._round(region, left, True), checked)
            if is_sound or not further_rounds:
                return outcome
            region = self._with_pockets(self._narrowed(outcome.plausible, self._reach))
            left, further_rounds = int(_FOR_A_FURTHER_ROUND * budget), further_rounds - 1

    def _with_pockets(self, region: Region) -> Region:
        score, is_new = (
            self._scoring(self._reach, _DOUBT)(region.theta),
            partial(self._is_only_in_doubt, region),
        )
        if not len(theta := pockets(self._space, score, is_new, self._rng)):
            return region
        return self._narrowed(np.vstack([region.theta, theta]), self._reach)

    def _is_only_in_doubt(self, region: Region, theta: Array) -> Array:
        """Whether the emulator puts each far outside, so that only its error keeps it in."""
        rise, of_the_data, _ = self._evidence(theta, self._best(region.theta))
        return (
            2 * rise / np.sqrt(of_the_data) > _SETTLED * self._reach * (self._space.dim + 2) ** 0.5
        )

    def _is_settled(self, region: Region) -> bool:
        return bool(self._is_only_in_doubt(region, region.theta).mean() < _STRAYS)

    def _known(self, region: Region) -> Known:
        def uncertainty(theta: Array) -> Array:
            return np.sqrt(self._emulator.total_variance(theta) * self._size)

        score = self._scoring(self._reach, _DOUBT)(region.theta)
        return Known(self._theta, region, score, uncertainty, self._emulator.mean)

    def _round(self, region: Region | None, rows: int, is_last: bool = False) -> Array:
        """Simulate, and add a process for each cluster. It gives θ to narrow the region from."""
        theta, count = self._designer.design(region and self._known(region), rows, is_last)
        fresh = self._simulate(theta, count)
        self._weigh(fresh)
        self._earlier, self._clusters = self._still_of_use(), []
        expected = None if region is None else self._unwhitened(self._theta[fresh.places])
        clusters = np.zeros(len(fresh.places))
        if region is not None:
            members, simulated = region.theta @ self._axes, self._theta[fresh.places] @ self._axes
            clusters = region.cluster[KDTree(members).query(simulated)[1]]
        for label in np.unique(clusters):
            if (is_in := clusters == label).sum() > 1:
                noise = covariance_within(
                    fresh.deviations[is_in] @ self._whitening, fresh.counts[is_in]
                )
                self._clusters.append(
                    (fresh.places[is_in], noise, None if expected is None else expected[is_in])
                )
        self._fit()
        return self._space.sample(_UNEXPLORED, self._rng) if region is None else region.theta

    def _still_of_use(self) -> list[Process]:
        """The first process, and those that later ones have not replaced."""
        says = self._emulator.says(self._theta) if self._processes else {}
        return self._processes[:1] + [p for p in self._processes[1:] if says.get(p, 0) > _OF_USE]

    def _fit(self) -> None:
        assert self._simulated is not None
        self._processes = self._earlier + [
            fitted_process(self._simulated, members, self._whitening, noise, expected)
            for members, noise, expected in self._clusters
        ]
        self._assemble()

    def _assemble(self) -> None:
        parts = self._summaries.guess, self._axes, self._observed, self._whitening
        self._emulator = Emulator(self._processes, *parts)

    def _unwhitened(self, theta: Array) -> Array:
        emulator = self._emulator
        return emulator.mean(theta) @ np.linalg.inv(emulator.whitening) + emulator.centre

    def _simulate(self, theta: Array, count: int) -> _Fresh:
        theta, rows = self._runs.simulate(theta, count)
        succeeded = np.asarray(np.isfinite(rows).all(axis=2))
        self._failed = np.vstack([self._failed, theta[~succeeded.any(axis=1)]])
        if not (is_kept := succeeded.sum(axis=1) > 1).any():
            raise InputError("Nearly all the simulated rows are not finite. Narrow the space.")
        theta, rows, succeeded = theta[is_kept], rows[is_kept], succeeded[is_kept]
        values = np.zeros((*succeeded.shape, len(self._observed)))
        values[succeeded], counts = self._summaries(rows[succeeded]), succeeded.sum(axis=1)
        means = values.sum(axis=1) / counts[:, None]
        values -= means[:, None]
        values[~succeeded] = 0
        squares = np.einsum("brk,brk->bk", values, values) / (counts[:, None] - 1)
        noisiness = (squares / (squares.mean(axis=0) + 1e-300)).mean(axis=1)
        new = Simulated(
            theta @ self._axes,
            self._summaries.guess(theta),
            means,
            counts / (noisiness / 1.5).clip(1),
        )
        places, self._theta = (
            len(self._theta) + np.arange(len(theta)),
            np.vstack([self._theta, theta]),
        )
        old = self._simulated
        self._simulated = (
            new if old is None else Simulated(*map(np.concatenate, zip(old, new, strict=True)))
        )
        return _Fresh(places, counts, values, rows[0][succeeded[0]])

    def _weigh(self, fresh: _Fresh) -> None:
        assert self._simulated is not None
        between, least = self._simulated.means.var(axis=0), self._summaries.least_variance
        plain = whitening_of(fresh.deviations, fresh.counts, between, least)
        self._shrinking = against_outliers(self._centred @ plain, self._weights, self._size)
        self._whitening = plain @ self._shrinking

    def _best(self, theta: Array) -> Array:
        """The θ that surely fits best."""
        mean, _, variance = self._emulator.against(theta, None, np.zeros(1))
        return theta[(np.square(mean).sum(axis=1) / 2 + 2 * np.sqrt(variance)).argmin()]

    def _evidence(
        self, theta: Array, best: Array, is_cautious: bool = False
    ) -> tuple[Array, Array, Array]:
        """The rise in mean loss from the `best` θ; and its variance from the data, and from the
        emulator."""
        emulator, spread = self._emulator, self._whitening.T @ self._spread @ self._whitening
        mean, bias, variance = (
            emulator.against(theta, best, np.zeros(1))
            if is_cautious
            else (emulator.mean(theta), np.zeros(1), np.zeros(1))
        )
        at_best = emulator.at(best)[0][0]
        rise, gaps = (np.square(mean).sum(axis=1) - at_best @ at_best) / 2, mean - at_best
        of_the_data = np.maximum(((gaps @ spread) * gaps).sum(axis=1), np.square(gaps).sum(axis=1))
        return rise - bias, of_the_data / self._size + 1e-300, variance

    def _scoring(self, reach: float, doubt: float) -> Callable[[Array], Score]:
        """What may lie within the ball whose uniform points spread over so many standard
        errors."""
        tried = (
            KDTree(np.vstack([self._theta, self._failed]) @ self._axes)
            if len(self._failed)
            else None
        )

        def score(best: Array, theta: Array) -> Array:
            rise, of_the_data, of_the_emulator = self._evidence(theta, best, True)
            z = 2 * rise / np.sqrt((self._space.dim + 2) * of_the_data + doubt**2 * of_the_emulator)
            if tried is not None:  # where every row fails, there is no model
                z[tried.query(theta @ self._axes)[1] >= len(self._theta)] = 1e100
            return z - reach

        return lambda known: partial(score, self._best(known))

    def _narrowed(self, theta: Array, reach: float, doubt: float = _DOUBT) -> Region:
        return narrowed(self._space, theta, self._scoring(reach, doubt), self._rng, self._theta)

    def _checked(self, theta: Array, rows: int) -> tuple[Outcome, bool]:
        """After fresh simulations; and whether the emulator was as good as it said, and as it must
        be."""
        root = (self._space.dim + 2) ** 0.5
        at_the_ends = _AT_THE_ENDS / root, root
        region = self._narrowed(theta, *at_the_ends)
        best = self._centre_of(region)
        ends = region.theta[np.unique([region.theta.argmin(axis=0), region.theta.argmax(axis=0)])]
        fresh = self._simulate(
            np.vstack([best, best, ends])[: rows // 2], rows // (len(ends) + 2) or 2
        )
        inflation, at = self._inflation(fresh, region), self._theta[fresh.places]
        self._fit()
        answering = self._emulator.says(at)
        self._processes = [
            replace(process, inflation=process.inflation * inflation)
            if process in answering
            else process
            for process in self._processes
        ]
        self._assemble()
        if inflation > 1:
            region = self._narrowed(region.theta, *at_the_ends)
        deviations = fresh.deviations * np.sqrt(fresh.counts / (fresh.counts - 1))[:, None, None]
        deviations = deviations[fresh.deviations.any(axis=2)][:_ROWS_TO_KEEP] @ self._whitening
        widening, plausible = (
            self._widening(best, ends),
            np.vstack([best, self._rng.permutation(region.theta)]),
        )
        outcome = Outcome(
            self._emulator,
            plausible,
            deviations,
            self._shrinking,
            fresh.rows[:_ROWS_TO_SHOW],
            widening,
        )
        return outcome, inflation == 1 and widening < _COSTLY

    def _centre_of(self, region: Region) -> Array:
        """The best θ, or the middle of its cluster if that is better."""
        best = self._best(region.theta)
        label = region.cluster[(region.theta == best).all(axis=1).argmax()]
        middle = region.theta[region.cluster == label].mean(axis=0, keepdims=True)
        return self._best(np.vstack([best, middle[self._space.holds(middle)]]))

    def _inflation(self, fresh: _Fresh, region: Region) -> float:
        """Of the stated variance, to explain the fresh means. Only the directions count in which θ
        moves the mean, or in which the data differ from it."""
        assert self._simulated is not None
        theta, means = self._theta[fresh.places], self._emulator.mean(region.theta)
        moved = np.linalg.svd(means - means.mean(axis=0), full_matrices=False)[2][: self._space.dim]
        directions = np.linalg.qr(np.vstack([moved, means.mean(axis=0)]).T)[0]
        seen = (self._simulated.means[fresh.places] - self._observed) @ self._whitening
        squares = np.square((seen - self._emulator.mean(theta)) @ directions)
        stated = (directions.T @ self._emulator.covariance(theta) @ directions).diagonal(0, 1, 2)
        noise = covariance_within(
            fresh.deviations @ (self._whitening @ directions), fresh.counts
        ).diagonal()
        noise = noise.clip(0.05) / self._simulated.precision[fresh.places, None]

        def excess(log_factor: float) -> float:
            return float(
                (squares / (np.exp(log_factor) * stated.clip(1e-30) + noise)).sum() - squares.size
            )

        if special.chdtrc(squares.size, excess(0) + squares.size) > _SURPRISING:
            return 1.0
        return float(np.exp(optimize.brentq(excess, 0, 100)))

    def _widening(self, best: Array, ends: Array) -> float:
        mean, _, variance = self._emulator.against(ends, best, np.zeros(1))
        of_the_data = np.square(mean - self._emulator.mean(best[None])).sum(axis=1) / self._size
        return float(np.sqrt(1 + np.median(variance / (of_the_data + 1e-300))))
