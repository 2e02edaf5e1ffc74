"""Learning summaries, in rounds that draw θ ever nearer to the data."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sbi_rui.core.arrays import Array, as_array, positive, whole, workers
from sbi_rui.core.errors import InputError
from sbi_rui.core.seeds import generator
from sbi_rui.core.threads import one_thread
from sbi_rui.models import Sample
from sbi_rui.models.custom.simulator import Simulator
from sbi_rui.simulation.region import Score, narrowed
from sbi_rui.simulation.runs import Running, Runs, running
from sbi_rui.simulation.summaries import LearnedSummaries
from sbi_rui.spaces import Space

__all__ = ["learn_summaries", "learned", "require_simulator", "rows_to_learn_from"]

_USUAL_ROWS, _MOST_ROWS, _SHARE = 100_000, 400_000, 0.4  # the last is of a cap on all simulations
# Each later round draws θ from the learned likelihood of so many rows like the data. With more,
# single rows could hardly tell the θ apart, and the network's error would start to matter.
_LIKE_THE_DATA = 3, 10
_ROUNDS, _STEPS = (0.25, 0.25, 0.5), (400, 400, 1200)  # their shares of the rows; their training
_STEPS_FOR_ANY_DATA = 3000
_ROWS_A_CALL, _ROWS_A_THETA = 8, 2  # if each θ takes a call; if they come in batches
_CANDIDATES, _MEMBERS = 4000, 4000
_MOST_EPOCHS = 40  # a network that sees few rows more often than this only learns them by heart


def learn_summaries(
    simulator: Simulator,
    data: Any = None,
    *,
    table: tuple[Any, Any] | None = None,
    seed: int = 0,
    effort: float = 1.0,
    n_jobs: int = 1,
    progress: bool = True,
) -> LearnedSummaries:
    """Learn what to measure of a row, once, for `Simulator(..., summaries=...)`.

    Args:
        simulator: Its `simulations`, if it has a cap, gives two fifths to this.
        data: One data set, or a list of them, which the summaries are to suit. With none they serve
            the whole space, and give wider intervals.
        table: A pair (θ, x) of earlier simulations, a row each, to learn from. Nothing is then
            simulated here.
        seed: Decides every random draw, whatever `n_jobs` is.
        effort: Scales the training. At 0 the networks stay as they were drawn.
        n_jobs: joblib workers for the simulations; −1 for all.
        progress: Whether to show a progress bar.
    """
    require_simulator(simulator)
    how = Running(whole(seed, "seed", 0), workers(n_jobs), progress)
    is_a_list = isinstance(data, list | tuple) and all(
        hasattr(each, "shape") and each.shape for each in data
    )
    datasets = list(data) if is_a_list else [] if data is None else [data]
    samples = [Sample.tally(simulator.read(each)) for each in datasets]
    shapes = {tuple(np.shape(each)[1:]) for each in datasets}
    if len({int(np.prod(shape)) for shape in shapes}) > 1:
        raise InputError(f"The data sets have rows of different shapes: {sorted(shapes)}.")
    effort = positive(effort, "effort", or_zero=True)
    with one_thread():
        if table is not None:
            return _from_a_table(
                simulator.space, *_checked(table, simulator, samples), samples, how.seed, effort
            )
        rows = rows_to_learn_from(simulator)
        with running(simulator, how, next(iter(shapes), None), rows, "summaries") as runs:
            return learned(runs, samples, how.seed, effort)


def require_simulator(simulator: Any) -> None:
    if not isinstance(simulator, Simulator):
        raise InputError(f"This needs a Simulator, not {simulator!r}.")
    if not simulator.space.continuous_cells:
        raise InputError("Summaries need a space with a range. For single points, use 'mmd'.")


def rows_to_learn_from(simulator: Simulator) -> int:
    cap = simulator.simulations
    return _USUAL_ROWS if cap is None else min(int(_SHARE * cap), _MOST_ROWS)


def learned(runs: Runs, samples: list[Sample], seed: int, effort: float = 1.0) -> LearnedSummaries:
    simulator, rng = runs.simulator, generator(seed, "summaries")
    space, total = simulator.space, rows_to_learn_from(simulator)
    count = _ROWS_A_THETA if simulator.is_batched else _ROWS_A_CALL

    def simulated(share: float, scoring: Callable[[Array], Score] | None) -> tuple[Array, Array]:
        wanted = int(share * total) // count
        if scoring is None:
            theta = space.sample(wanted, rng)
        else:
            region = narrowed(
                space,
                space.sample(_CANDIDATES, rng),
                scoring,
                rng,
                space.points,
                max(_MEMBERS, wanted),
            )
            theta = rng.permutation(region.theta)[:wanted]
        theta, rows = runs.simulate(theta, count)
        return _finite(theta.repeat(rows.shape[1], axis=0), rows.reshape(-1, rows.shape[2]))

    return _in_rounds(space, simulated, samples, seed, effort)


def _from_a_table(
    space: Space, theta: Array, x: Array, samples: list[Sample], seed: int, effort: float
) -> LearnedSummaries:
    def chosen(share: float, scoring: Callable[[Array], Score] | None) -> tuple[Array, Array]:
        """Its rows that lie in the region, or else the nearest tenth."""
        if scoring is None:
            return theta, x
        values = scoring(theta)(theta)
        kept = values <= max(np.quantile(values, 0.1), 0)
        return theta[kept], x[kept]

    return replace(_in_rounds(space, chosen, samples, seed, effort), simulations=len(x))


def _in_rounds(
    space: Space,
    rows_for: Callable[[float, Callable[[Array], Score] | None], tuple[Array, Array]],
    samples: list[Sample],
    seed: int,
    effort: float,
) -> LearnedSummaries:
    """`rows_for` gives a round's θ and x, from its share of all rows and what marks its region."""
    from sbi_rui.simulation.contrast import Contrast
    from sbi_rui.surrogates.training import BATCH

    theta, x = rows_for(_ROUNDS[0] if samples else 1.0, None)
    contrast, seen = Contrast(space.names, x.shape[1], not samples, seed), len(x)
    data = [(each.rows.reshape(len(each.rows), -1), each.weights) for each in samples]

    def learn(steps: int) -> None:
        contrast.learn(theta, x, min(int(effort * steps), _MOST_EPOCHS * seen // BATCH))

    learn(_STEPS[0] if samples else _STEPS_FOR_ANY_DATA)
    for rows, share, steps in (
        zip(_LIKE_THE_DATA, _ROUNDS[1:], _STEPS[1:], strict=True) if samples else ()
    ):
        level = (space.dim + 2) / (2 * rows)  # uniform within it, θ has that likelihood's spread
        theta, x = rows_for(share, partial(_near_any, contrast.log_likelihood(data), level))
        seen += len(x)
        learn(steps)
    return contrast.summaries(seen, effort)


def _near_any(log_likelihood: Callable[[Array], Array], level: float, known: Array) -> Score:
    best = log_likelihood(known).max(axis=0)
    return lambda theta: (best - log_likelihood(theta)).min(axis=1) - level


def _finite(theta: Array, x: Array) -> tuple[Array, Array]:
    if (kept := np.isfinite(x).all(axis=1)).sum() < 20:
        raise InputError(
            f"Only {kept.sum()} of {len(x):,} simulated rows are finite. Narrow the space."
        )
    return theta[kept], x[kept]


def _checked(table: Any, simulator: Simulator, samples: list[Sample]) -> tuple[Array, Array]:
    if not (isinstance(table, tuple | list) and len(table) == 2):
        raise InputError("table must be a pair (θ, x), with a row of each for each simulation.")
    theta, x = (
        simulator.space.batch(table[0])[0],
        np.atleast_1d(as_array(table[1], "The table's x")),
    )
    if len(x) != len(theta):
        raise InputError(f"The table has {len(theta):,} θ, but {len(x):,} rows of x.")
    if samples and x[0].size != samples[0].rows[0].size:
        raise InputError(f"The table's rows have shape {x.shape[1:]}, which the data's have not.")
    return _finite(theta, x.reshape(len(x), -1))
