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
from sbi_rui.search.endpoints.starts import Pool, at_swaps, beside, borrowed, first_starts
from sbi_rui.search.optimize.fallback import without_gradients
from sbi_rui.search.optimize.objective import Objective, Result, SearchProblem, Start, Status
from sbi_rui.search.optimize.sqp import solve
from sbi_rui.search.optimize.widening import pressed_sides, widen

__all__ = ["find_ends"]

_BESIDE = 4  # starts beside a result in one follow-up; more find better-placed spikes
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
    first = sought[0][0]
    loop = _Multistart(
        sought,
        options or first.context.options,
        slacks or (lambda theta, _: first.exact.constraints(theta, first.context.boundary)),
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
        self._endpoints, self._options = [Endpoint(*own) for own in sought], options
        self._uncounted, self._tests, self._calls = slacks, np.zeros(len(sought), int), 0
        self._width, self._work_of_chains = len(self._context.test.space.names), 0.0

    def run(self) -> list[End]:
        options, endpoints = self._options, self._endpoints
        for number in range(options.rounds):
            work = self._work - self._work_of_chains
            checks_again = number < options.spare_rounds and work < options.spare_budget
            waiting = [
                place
                for place, own in enumerate(endpoints)
                if not (own.is_finished if checks_again and own.is_rugged else own.is_settled)
            ]
            if not waiting or work >= options.budget:
                break
            self._round(
                range(number * options.replicates, (number + 1) * options.replicates), waiting
            )
        return [
            own.end()._replace(tests=int(n)) for own, n in zip(endpoints, self._tests, strict=True)
        ]

    def _round(self, numbers: range, waiting: list[int]) -> None:
        options, endpoints, pools = self._options, self._endpoints, {}
        for search in dict.fromkeys(endpoints[place].search for place in waiting):
            search.explore(numbers.stop)
            pools[search] = [Pool.of(search, k) for k in numbers]
        replicates = [
            Replicate(place, k, pool)
            for place in waiting
            for k, pool in zip(numbers, pools[endpoints[place].search], strict=True)
        ]
        for own in replicates:
            endpoints[own.place].replicates.append(own)
        count = options.starts_for(len(waiting), self._width)
        going = self._improve(replicates, [self._first_starts(own, count) for own in replicates])
        for _ in range(options.follow_ups):
            going = self._improve(going, self._follow_ups(going, len(replicates), count))
        self._review(replicates)
        for own in replicates:
            endpoint, before = endpoints[own.place], self._work
            if not (endpoint.is_settled or endpoint.has_converged) and self._fall_back(own):
                self._review([own])
            self._work_of_chains += self._work - before

    def _review(self, replicates: list[Replicate]) -> None:
        """One end's witness may pass another end, so all are looked at again."""
        found: dict[Search, list[Array]] = {}
        for own in replicates:
            if own.best is not None:
                found.setdefault(self._endpoints[own.place].search, []).append(own.best.theta)
        for search, theta in found.items():
            search.add(np.array(theta))
        for endpoint in self._endpoints:
            endpoint.review()

    def _first_starts(self, own: Replicate, count: int) -> list[Start]:
        endpoint = self._endpoints[own.place]
        given = endpoint.search, endpoint.objective, own.pool
        if len(swaps := at_swaps(*given, max(count // 2, 1))):
            count *= 2  # such a quantity has very many corners
        theta = np.vstack([first_starts(*given, count), swaps])
        return own.starts(theta, self._options.tolerances[0])

    def _follow_ups(self, going: list[Replicate], among: int, count: int) -> list[list[Start]]:
        """For each: its best result, to full precision; candidates beside it; and others' ends."""
        (rough, fine), most = self._options.tolerances, self._options.candidates(among)
        each = [
            (own, self._endpoints[own.place], own.best) for own in going if own.best is not None
        ]
        tried = [beside(end.search, end.objective, best, own.pool, most) for own, end, best in each]
        slacks = self._least_slacks(going, tried)
        found = []
        for (own, end, best), theta, slack in zip(each, tried, slacks, strict=True):
            merit = end.objective.merit(theta, slack, best.value)
            worth = theta[merit.argsort()[: min(_BESIDE, (merit < _BENEFIT_OF_DOUBT).sum())]]
            lent = borrowed(self._context, end.objective, self._on_offer(own), count, self._rng)
            again = Start(best.theta, own.place, 0, fine, best.value, best.cell)
            found.append([again, *own.starts(np.vstack([worth, lent]), rough)])
        return found

    def _on_offer(self, own: Replicate) -> Array:
        """To stay independent, a replicate borrows no result for its own end, and none that another
        replicate found in this round. Where all is one island, the first round borrows nothing."""
        first = own.number - own.number % self._options.replicates
        ends = [
            other.best.theta
            for endpoint in (self._endpoints if first or own.pool.islands.are_several else [])
            for other in endpoint.replicates
            if other.best is not None
            and other.place != own.place
            and (other.number < first or other.number == own.number)
        ]
        return own.not_yet_offered(ends)

    def _improve(self, replicates: list[Replicate], starts: list[list[Start]]) -> list[Replicate]:
        """Solve, and widen. Returns the replicates that gained, and could gain more."""
        flat = [start._replace(group=k) for k, own in enumerate(starts) for start in own]
        problem, before = self._problem, [own.value for own in replicates]
        results = self._solve(flat)
        if self._options.widens:
            may_lag = self._context.hints.exchangeable is None
            results = widen(problem, self._solve, flat, results, may_lag)
        is_first = [not own.first_values for own in replicates]
        for start, result in sorted(zip(flat, results, strict=True), key=lambda own: own[1].value):
            replicates[start.group].take(result, problem.objectives[start.objective])
            replicates[start.group].first_values += [result.value] * is_first[start.group]
        return [
            own
            for own, value in zip(replicates, before, strict=True)
            if own.value < value - problem.objectives[own.place].tolerance
            and not problem.objectives[own.place].is_reached(own.value)
            and own.status != Status.UNBOUNDED
        ]

    def _fall_back(self, own: Replicate) -> bool:
        """Chains go on from its members, and a solve from where they end. That is repeated while it
        gains beyond the window, since chains cannot leave their cell. Returns whether any ran."""
        options, context, problem = self._options, self._context, self._problem
        objective = problem.objectives[own.place]
        for repeat in range(_FALLBACKS):
            left = (options.fallback_budget - self._work) * options.tests * options.effort
            if own.best is None or own.status > Status.STALLED or left <= 0:
                return repeat > 0
            ranked, before = self._for_chains(own, own.best, repeat > 0), own.value
            cell = context.windows.around(ranked[0])
            result, met = without_gradients(problem, own.place, ranked, cell, self._rng, left)
            is_pressing = pressed_sides(result.theta, cell).any()
            own.take(result._replace(status=Status.STALLED) if is_pressing else result, objective)
            start = Start(result.theta, own.place, 0, options.tolerances[1], cell=cell, bulk=met)
            self._improve([own], [[start]])
            is_beyond = not context.test.space.holds(own.best.theta[None])[0]
            if not is_beyond or own.value > before - objective.tolerance:
                break
        return True

    def _for_chains(self, own: Replicate, best: Result, goes_on: bool) -> Array:
        """A round's first replicate tries to pass its result. The others start behind theirs, which
        may be only a member that all of them were given."""
        objective = self._endpoints[own.place].objective
        values = objective.values(own.pool.theta)
        is_behind = (values > best.value + 2 * objective.tolerance) & (values < np.inf)
        goes_on |= own.number % self._options.replicates == 0 or not is_behind.any()
        usable = np.flatnonzero(values < np.inf if goes_on else is_behind)
        theta = own.pool.theta[usable[values[usable].argsort()[:_TESTED_FOR_CHAINS]]]
        theta = theta[self._least_slacks([own], [theta])[0] >= 0]
        return np.vstack([best.theta, theta]) if goes_on or not len(theta) else theta

    def _solve(self, starts: Sequence[Start]) -> list[Result]:
        iterations = self._options.iterations_for(max(len(starts), 1), self._width)
        return solve(self._problem, starts, iterations, narrow=self._options.has_basins)

    @property
    def _problem(self) -> SearchProblem:
        objectives = [own.objective for own in self._endpoints]
        return SearchProblem(
            objectives, self._slacks, self._context.windows, self._context.bulk_around
        )

    def _least_slacks(self, replicates: list[Replicate], theta: list[Array]) -> list[Array]:
        """Of some θ for each replicate, from one call."""
        if not sum(sizes := [len(own) for own in theta]):
            return [np.empty(0) for _ in theta]
        slacks = self._slacks(np.vstack(theta), np.repeat([own.place for own in replicates], sizes))
        return np.split(slacks.min(axis=1), np.cumsum(sizes)[:-1])

    def _slacks(self, theta: Array, places: Array) -> Array:
        self._tests += np.bincount(places, minlength=len(self._tests))
        self._calls += 1
        return self._uncounted(theta, places)

    @property
    def _work(self) -> float:
        return self._options.work(int(self._tests.sum()), self._calls)
