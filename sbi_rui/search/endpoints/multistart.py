"""The one loop that finds ends: replicates of a multistart search, until two agree.

All the replicates of a round, toward all the ends that are still open, go through these steps in
one batch.

1. Generate starts, and solve from them.
2. Where the best result presses on the window, widen it and solve again.
3. Follow up: start again at and beside the best result, for as long as that gains.
4. Where the solver stalled, fall back on a search without gradients.

An end is settled when two replicates reach it, and no member lies past it. If few of their starts
led there, the set has other corners that are as hard to find, and further rounds check the end.
"""

from collections.abc import Callable, Sequence

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.search.endpoints.endpoint import End, Endpoint
from sbi_rui.search.endpoints.options import Options
from sbi_rui.search.endpoints.replicate import Replicate
from sbi_rui.search.endpoints.search import Search
from sbi_rui.search.endpoints.starts import (
    Pool,
    at_limits,
    at_swaps,
    beside,
    borrowed,
    first_starts,
)
from sbi_rui.search.optimize.fallback import without_gradients
from sbi_rui.search.optimize.objective import Objective, Result, SearchProblem, Start, Status
from sbi_rui.search.optimize.sqp import solve
from sbi_rui.search.optimize.widening import pressed_sides, widen

__all__ = ["find_ends"]

_BESIDE = 4  # starts beside a result in one follow-up; more find better-placed spikes
_CORNERS = 2  # starts at a limit in one follow-up: those that are least rejected
_BENEFIT_OF_DOUBT = 0.03  # of the range: such a start is a guess, so it may lie this far behind
_FALLBACKS = 4  # for one replicate. Each can double the way beyond the window.
_TESTED_FOR_CHAINS = 300  # of a pool's lowest θ, whose members the chains start from


def find_ends(
    sought: Sequence[tuple[Search, Objective]],
    options: Options | None = None,
    slacks: Callable[[Array, Array], Array] | None = None,
) -> list[End]:
    """The least value of each objective over its search's set, whose members it adds to.

    The searches share a context. If their sets differ, `slacks` tests each θ for its own place in
    `sought`.
    """
    if not sought:
        return []
    search = sought[0][0]
    loop = _Multistart(
        sought,
        options or search.context.options,
        slacks or (lambda theta, _: search.exact.constraints(theta, search.context.boundary)),
    )
    return loop.run()


class _Multistart:
    def __init__(
        self,
        sought: Sequence[tuple[Search, Objective]],
        options: Options,
        slacks: Callable[[Array, Array], Array],
    ) -> None:
        self._context, self._rng = sought[0][0].context, sought[0][0].rng
        for search, _ in sought:
            search.explore(options.replicates)
        self._endpoints = [Endpoint(search, objective) for search, objective in sought]
        self._options = options
        self._uncounted_slacks = slacks
        self._width = len(self._context.test.space.names)
        self._tests, self._calls = np.zeros(len(sought), int), 0
        self._work_of_chains = 0.0

    def run(self) -> list[End]:
        options, endpoints = self._options, self._endpoints
        for number in range(options.rounds):
            work = self._work - self._work_of_chains
            checks_again = number < options.spare_rounds and work < options.spare_budget
            waiting = [
                place
                for place, endpoint in enumerate(endpoints)
                if not (
                    endpoint.is_finished
                    if checks_again and endpoint.is_rugged
                    else endpoint.is_settled
                )
            ]
            if not waiting or work >= options.budget:
                break
            self._round(
                range(number * options.replicates, (number + 1) * options.replicates), waiting
            )
        return [
            endpoint.end()._replace(tests=int(tests))
            for endpoint, tests in zip(endpoints, self._tests, strict=True)
        ]

    def _round(self, numbers: range, waiting: list[int]) -> None:
        options, endpoints = self._options, self._endpoints
        pools = {}
        for search in dict.fromkeys(endpoints[place].search for place in waiting):
            search.explore(numbers.stop)
            pools[search] = [Pool.of(search, k) for k in numbers]
        replicates = [
            Replicate(place, k, pool)
            for place in waiting
            for k, pool in zip(numbers, pools[endpoints[place].search], strict=True)
        ]
        for replicate in replicates:
            endpoints[replicate.place].replicates.append(replicate)
        count = options.starts_for(len(waiting), self._width)
        going = self._improve(
            replicates, [self._first_starts(replicate, count) for replicate in replicates]
        )
        for _ in range(options.follow_ups):
            going = self._improve(going, self._follow_ups(going, len(replicates), count))
        self._review(replicates)
        for replicate in replicates:
            endpoint = endpoints[replicate.place]
            work_before = self._work
            if not (endpoint.is_settled or endpoint.has_converged) and self._fall_back(replicate):
                self._review([replicate])
            self._work_of_chains += self._work - work_before

    def _review(self, replicates: list[Replicate]) -> None:
        """One end's witness may pass another end, so all are looked at again."""
        witnesses: dict[Search, list[Array]] = {}
        for replicate in replicates:
            if replicate.best is not None:
                witnesses.setdefault(self._endpoints[replicate.place].search, []).append(
                    replicate.best.theta
                )
        for search, theta in witnesses.items():
            search.add(np.array(theta))
        for endpoint in self._endpoints:
            endpoint.review()

    def _first_starts(self, replicate: Replicate, count: int) -> list[Start]:
        endpoint = self._endpoints[replicate.place]
        search, objective = endpoint.search, endpoint.objective
        if len(swaps := at_swaps(search, objective, replicate.pool, max(count // 2, 1))):
            count *= 2  # such a quantity has very many corners
        theta = np.vstack([first_starts(search, objective, replicate.pool, count), swaps])
        return replicate.starts(theta, self._options.tolerances[0])

    def _follow_ups(self, going: list[Replicate], among: int, count: int) -> list[list[Start]]:
        """For each: its best result, to full precision; candidates beside it; and others' ends."""
        rough, fine = self._options.tolerances
        most = self._options.candidates(among)
        with_results = [
            (replicate, self._endpoints[replicate.place], replicate.best)
            for replicate in going
            if replicate.best is not None
        ]
        tried = [
            beside(end.search, end.objective, best, replicate.pool, most)
            for replicate, end, best in with_results
        ]
        slacks = self._least_slacks(going, tried)
        at_a_limit = [at_limits(end.search, best) for _, end, best in with_results]
        least_rejected = [
            theta[(-slack).argsort()[:_CORNERS]]
            for theta, slack in zip(at_a_limit, self._least_slacks(going, at_a_limit), strict=True)
        ]
        starts = []
        for (replicate, end, best), theta, slack, corners in zip(
            with_results, tried, slacks, least_rejected, strict=True
        ):
            merit = end.objective.merit(theta, slack, best.value)
            promising = theta[merit.argsort()[: min(_BESIDE, (merit < _BENEFIT_OF_DOUBT).sum())]]
            lent = borrowed(
                self._context, end.objective, self._ends_to_borrow(replicate), count, self._rng
            )
            again = Start(best.theta, replicate.place, 0, fine, best.value, best.cell)
            starts.append([again, *replicate.starts(np.vstack([promising, corners, lent]), rough)])
        return starts

    def _ends_to_borrow(self, replicate: Replicate) -> Array:
        """To stay independent, a replicate borrows no result for its own end, and none that another
        replicate found in this round. Where all is one island, the first round borrows nothing."""
        first_of_round = replicate.number - replicate.number % self._options.replicates
        ends = [
            lender.best.theta
            for endpoint in (
                self._endpoints if first_of_round or replicate.pool.islands.are_several else []
            )
            for lender in endpoint.replicates
            if lender.best is not None
            and lender.place != replicate.place
            and (lender.number < first_of_round or lender.number == replicate.number)
        ]
        return replicate.not_yet_lent(ends)

    def _improve(self, replicates: list[Replicate], starts: list[list[Start]]) -> list[Replicate]:
        """Solve, and widen. Returns the replicates that gained, and could gain more."""
        flat = [start._replace(group=k) for k, group in enumerate(starts) for start in group]
        problem = self._problem
        before = [replicate.value for replicate in replicates]
        results = self._solve(flat)
        if self._options.widens:
            may_lag = self._context.hints.exchangeable is None
            results = widen(problem, self._solve, flat, results, may_lag)
        is_first = [not replicate.first_values for replicate in replicates]
        for start, result in sorted(
            zip(flat, results, strict=True), key=lambda pair: pair[1].value
        ):
            replicates[start.group].take(result, problem.objectives[start.objective])
            if is_first[start.group]:
                replicates[start.group].first_values.append(result.value)
        return [
            replicate
            for replicate, value in zip(replicates, before, strict=True)
            if replicate.value < value - problem.objectives[replicate.place].tolerance
            and not problem.objectives[replicate.place].is_reached(replicate.value)
            and replicate.status != Status.UNBOUNDED
        ]

    def _fall_back(self, replicate: Replicate) -> bool:
        """Chains go on from its members, and a solve from where they end. That is repeated while it
        gains beyond the window, since chains cannot leave their cell. Returns whether any ran."""
        options, context, problem = self._options, self._context, self._problem
        objective = problem.objectives[replicate.place]
        for repeat in range(_FALLBACKS):
            left = (options.fallback_budget - self._work) * options.tests * options.effort
            if replicate.best is None or replicate.status > Status.STALLED or left <= 0:
                return repeat > 0
            ranked = self._for_chains(replicate, replicate.best, repeat > 0)
            before = replicate.value
            cell = context.windows.around(ranked[0])
            result, met = without_gradients(problem, replicate.place, ranked, cell, self._rng, left)
            is_pressing = pressed_sides(result.theta, cell).any()
            replicate.take(
                result._replace(status=Status.STALLED) if is_pressing else result, objective
            )
            start = Start(
                result.theta, replicate.place, 0, options.tolerances[1], cell=cell, bulk=met
            )
            self._improve([replicate], [[start]])
            is_beyond = not context.test.space.holds(replicate.best.theta[None])[0]
            if not is_beyond or replicate.value > before - objective.tolerance:
                break
        return True

    def _for_chains(self, replicate: Replicate, best: Result, goes_on: bool) -> Array:
        """A round's first replicate tries to pass its result. The others start behind theirs, which
        may be only a member that all of them were given."""
        objective = self._endpoints[replicate.place].objective
        values = objective.values(replicate.pool.theta)
        is_behind = (values > best.value + 2 * objective.tolerance) & (values < np.inf)
        goes_on |= replicate.number % self._options.replicates == 0 or not is_behind.any()
        usable = np.flatnonzero(values < np.inf if goes_on else is_behind)
        theta = replicate.pool.theta[usable[values[usable].argsort()[:_TESTED_FOR_CHAINS]]]
        theta = theta[self._least_slacks([replicate], [theta])[0] >= 0]
        return np.vstack([best.theta, theta]) if goes_on or not len(theta) else theta

    def _solve(self, starts: Sequence[Start]) -> list[Result]:
        iterations = self._options.iterations_for(max(len(starts), 1), self._width)
        return solve(self._problem, starts, iterations, narrow=self._options.has_basins)

    @property
    def _problem(self) -> SearchProblem:
        objectives = [endpoint.objective for endpoint in self._endpoints]
        return SearchProblem(
            objectives, self._slacks, self._context.windows, self._context.bulk_around
        )

    def _least_slacks(self, replicates: list[Replicate], theta: list[Array]) -> list[Array]:
        """Of some θ for each replicate, from one call."""
        if not sum(sizes := [len(batch) for batch in theta]):
            return [np.empty(0) for _ in theta]
        slacks = self._slacks(
            np.vstack(theta), np.repeat([replicate.place for replicate in replicates], sizes)
        )
        return np.split(slacks.min(axis=1), np.cumsum(sizes)[:-1])

    def _slacks(self, theta: Array, places: Array) -> Array:
        self._tests += np.bincount(places, minlength=len(self._tests))
        self._calls += 1
        return self._uncounted_slacks(theta, places)

    @property
    def _work(self) -> float:
        return self._options.work(int(self._tests.sum()), self._calls)
