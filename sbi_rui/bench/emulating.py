"""Fitting a simulator on a budget, and scoring its intervals against those of a vast one."""

import warnings
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from sbi_rui.bench.cache import held
from sbi_rui.bench.catalogue import Folder
from sbi_rui.bench.clock import clock_without_imports
from sbi_rui.bench.naming import name_of
from sbi_rui.bench.simulators import SIMULATORS
from sbi_rui.core.archive import read_archive, write_archive
from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError, ReliabilityWarning
from sbi_rui.core.identity import key_of
from sbi_rui.core.seeds import generator
from sbi_rui.models import Sample, Simulator
from sbi_rui.proposals import FOR_EMULATORS, as_proposal
from sbi_rui.results.fit_result import fit, fitted_of
from sbi_rui.simulation.learning import learn_summaries
from sbi_rui.simulation.summaries import LearnedSummaries

__all__ = ["Task", "is_a_simulators", "scored_fit", "task_for", "with_reference"]

_A_ROW, _FEWEST = 60, 20_000  # the usual budget, for each observed row; and its least
_VAST = 60  # times that, for a reference
_KIND = "reference of intervals"


class Task(NamedTuple):
    """`ends`, (quantities, 2), are the reference's, once that is known."""

    data: Any
    simulator: Simulator
    quantities: list[str]
    ends: Array | None = None

    @property
    def budget(self) -> int:
        return max(_A_ROW * len(self.data), _FEWEST)


def is_a_simulators(problem: Any) -> bool:
    return problem in SIMULATORS if isinstance(problem, str) else isinstance(problem, tuple)


def task_for(problem: Any) -> Task:
    """By its name, or from a user's pair of data and simulator."""
    if isinstance(problem, str):
        named = SIMULATORS[problem]
        return Task(
            named.simulate(generator(0, problem)), named.simulator(), list(named.quantities)
        )
    if len(problem) != 2 or not isinstance(simulator := problem[1], Simulator):
        raise InputError("A simulator's problem is the pair (data, Simulator).")
    return Task(problem[0], simulator, list(simulator.space.names))


def with_reference(task: Task, folder: Folder) -> Task:
    """All its runs share one set of summaries, so that they differ only in the emulator."""
    if folder is None:
        return _measured(task)
    with held(folder, f"{_key(task)}.rui") as path:
        with suppress(InputError):  # it is missing or damaged
            arrays, simulator = read_archive(path, _KIND)[1], task.simulator
            if "whitening" in arrays:
                simulator = simulator.with_summaries(LearnedSummaries.of(arrays))
            return task._replace(simulator=simulator, ends=arrays["ends"])
        summaries = (task := _measured(task)).simulator.summaries
        arrays = summaries.arrays() if isinstance(summaries, LearnedSummaries) else {}
        write_archive(path, _KIND, {}, arrays | {"ends": np.asarray(task.ends)})
    return task


def _key(task: Task) -> str:
    """It changes with the data, the space, the simulator's draws and any summaries."""
    simulator, rng = task.simulator, generator(0, "probes")
    rows = simulator.rows_at(simulator.space.sample(4, rng), 8, rng)
    rows = rows.reshape(-1, *rows.shape[2:])
    rows = rows[np.isfinite(rows.reshape(len(rows), -1)).all(axis=1)]
    seen = rows if simulator.summaries is None else np.asarray(simulator.summaries(rows))
    text = f"{simulator.space!r} {Sample.tally(simulator.read(task.data)).digest()} "
    return key_of(text + " ".join(f"{x:.3g}" for x in seen.flat))


def _measured(task: Task) -> Task:
    if (simulator := task.simulator).summaries is None:
        simulator = simulator.with_summaries(learn_summaries(simulator, task.data, progress=False))
    task = task._replace(simulator=simulator)
    return task._replace(ends=_intervals(task, _VAST * task.budget, seed=2**31)[0])


def _intervals(task: Task, budget: int, **options: Any) -> tuple[Array, int]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReliabilityWarning)
        result = fit(task.data, task.simulator.capped_at(budget), progress=False, **options)
        ends = result.table(task.quantities)[["lower", "upper"]].to_numpy()
    if np.isfinite(ends).all():
        return ends, result.simulations
    anywhere = task.simulator.space.sample(10_000)  # an open end counts as the quantity's farthest
    values = np.array([each.values(anywhere) for each in fitted_of(result).named(task.quantities)])
    farthest = np.column_stack([values.min(axis=1), values.max(axis=1)])
    return np.where(np.isfinite(ends), ends, farthest), result.simulations


def scored_fit(task: Task, proposal: Any, budget: int, seed: int) -> dict[str, Any]:
    """A row of the table. Each end is measured in the width of the reference's interval."""
    assert task.ends is not None
    proposal = as_proposal(proposal, FOR_EMULATORS)
    row = {"proposal": name_of(proposal, FOR_EMULATORS), "budget": budget, "seed": seed}
    with clock_without_imports() as clock:
        start = clock()
        ends, simulations = _intervals(task, budget, proposal=proposal, seed=seed)
        row |= {"simulations": simulations, "seconds": clock() - start}
    outward = (ends - task.ends) * [-1, 1] / np.diff(task.ends).clip(1e-300)
    return row | {
        "width": float(np.exp(np.log1p(outward.sum(axis=1).clip(-0.999)).mean())),
        "distance": float(abs(outward).mean()),
        "shortfall": float(max(-outward.min(), 0)),
    }
