"""Running a simulator: in blocks, through joblib, with a count, a forecast and a checkpoint."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed
from tqdm.auto import tqdm

from sbi_rui.core.archive import read_archive, understood, write_archive
from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError
from sbi_rui.core.forecast import forecast
from sbi_rui.core.seeds import generator
from sbi_rui.models.custom.simulator import IN_BLOCKS, Simulator
from sbi_rui.proposals import Proposal, Spread

__all__ = ["Running", "Runs", "SimulatorError", "running"]

_KIND = "checkpoint of simulations"
_BLOCKS, _BLOCK_ROWS = (8, 32), (400, 50_000)  # the fewest and the most: in a batch; in a block
_BETWEEN_WRITES = 2.0, 10  # seconds at the least, and times the last write's
_TRIAL_ROWS, _BY_CHANCE = 32, 1e-9  # in each trial call; that two honest ones agree
_SERIAL = 0.05, 6.0  # the correlation of neighbouring rows, and its z, that show dependence


class Running(NamedTuple):
    """How to simulate. With no `n_jobs`, joblib's own serves."""

    seed: int
    n_jobs: int | None = None
    progress: bool | None = None  # None shows a bar only on a terminal
    checkpoint: str | os.PathLike[str] | None = None
    proposal: Proposal = Spread()


class SimulatorError(InputError):
    """Its `table` is the pair (θ, x) of the rows that were simulated before the failure."""

    table: tuple[Array, Array]


@dataclass
class _Batch:
    """`count` rows at each θ, of which the first so many `blocks` are done."""

    theta: Array
    count: int
    blocks: list[Array]


class Runs:
    """All the simulations of one fit. A batch that the checkpoint has takes the place of the one
    that is asked for: any design is valid, and another machine may propose a slightly other one.

    Attributes:
        shape: Of a row, from the data or else from the first simulation.
        is_repeatable: Whether the seed decides the simulator's draws.
    """

    def __init__(
        self,
        simulator: Simulator,
        how: Running,
        shape: tuple[int, ...] | None,
        planned: int,
        purpose: str,
    ) -> None:
        self.simulator, self.shape, self.how, self._planned = simulator, shape, how, planned
        self._identity = f"{purpose}; {simulator.space!r}; {planned} rows; seed {how.seed}"
        self._batches: list[_Batch] = []
        self._next, self._next_write, self._has_forecast = 0, 0.0, False
        self._trial, self.is_repeatable = self._tried()
        if how.checkpoint is not None and Path(how.checkpoint).exists():
            self._resume(how.checkpoint)
        self.bar = tqdm(
            desc="Simulating",
            total=planned,
            unit="row",
            delay=1,
            leave=False,
            disable=None if how.progress is None else not how.progress,
        )

    @property
    def spent(self) -> int:
        done = self._batches[: self._next]
        return 3 * _TRIAL_ROWS + sum(len(batch.theta) * batch.count for batch in done)

    def _tried(self) -> tuple[Array, bool]:
        """A few rows at one θ, which show a wrong shape or a fixed seed at once."""
        theta = self.simulator.space.sample(1, generator(self.how.seed, "trial"))
        rows, again, others = (
            self._flat(
                self.simulator.rows_at(theta, _TRIAL_ROWS, generator(self.how.seed, "trial", k))
            )[0]
            for k in (0, 0, 1)
        )
        shares = np.unique(np.nan_to_num(rows), axis=0, return_counts=True)[1] / _TRIAL_ROWS
        if _agree(rows, others) and (shares @ shares) ** _TRIAL_ROWS < _BY_CHANCE:
            raise InputError(
                "The simulator gives the same rows whatever the seed, so more simulations would "
                "not average out their noise. Take out its fixed seed, and draw from rng."
            )
        return rows, _agree(rows, again)

    def simulate(self, theta: Array, count: int) -> tuple[Array, Array]:
        """The θ, and their rows, (B, count, columns). A row that was dropped is not finite."""
        if (number := self._next) == len(self._batches):
            self._batches.append(_Batch(theta, count, []))
        batch = self._batches[number]
        self.bar.update(sum(map(len, batch.blocks)) * batch.count)
        parts = list(enumerate(_parts(batch)))[len(batch.blocks) :]
        tasks = (
            delayed(_timed)(self.simulator, at, batch.count, self._stream(number, k))
            for k, at in parts
        )
        for rows, seconds in Parallel(self.how.n_jobs, return_as="generator")(tasks):
            batch.blocks.append(self._flat(rows))
            self.bar.update(len(rows) * batch.count)
            if not self._has_forecast:
                self._forecast(seconds / len(rows) / batch.count)
            if perf_counter() > self._next_write:
                self.write()
        self._next += 1
        rows = np.concatenate(batch.blocks)
        if not self.simulator.is_batched:
            _require_independent(rows)
        return batch.theta, rows

    def _stream(self, batch: int, block: int) -> np.random.Generator:
        return generator(self.how.seed, "simulations", batch, block)

    def _flat(self, rows: Array) -> Array:
        self.shape = rows.shape[2:] if self.shape is None else self.shape
        ours, theirs = (
            [size for size in each if size > 1] for each in (rows.shape[2:], self.shape)
        )
        if math.prod(ours) != math.prod(theirs) or (
            min(len(ours), len(theirs)) > 1 and ours != theirs
        ):
            raise InputError(
                f"A simulated row has shape {rows.shape[2:]}, but it must have {self.shape}, as "
                "the data's do." + (f" {IN_BLOCKS}" if ours and not theirs else "")
            )
        return rows.reshape(*rows.shape[:2], -1)

    def _forecast(self, seconds_a_row: float) -> None:
        self._has_forecast = True
        forecast(
            seconds_a_row * self._planned,
            bool(self.how.progress),
            lambda duration: (
                f"A simulated row takes about {seconds_a_row:.2g} s, so the {self._planned:,} that "
                f"are planned take {duration} on one core. Raise n_jobs, or lower simulations."
            ),
        )

    @property
    def table(self) -> tuple[Array, Array]:
        """θ and x, a row each."""
        width, columns = len(self.simulator.space.names), math.prod(self.shape or ())
        theta, x = [np.empty((0, width))], [np.empty((0, columns))]
        for batch in self._batches:
            x += [block.reshape(-1, columns) for block in batch.blocks]
            theta.append(batch.theta[: sum(map(len, batch.blocks))].repeat(batch.count, axis=0))
        return np.vstack(theta), np.vstack(x).reshape(-1, *self.shape or ())

    def write(self) -> None:
        if self.how.checkpoint is None or not (self._batches and self._batches[0].blocks):
            return
        start, arrays = perf_counter(), {"trial": self._trial}
        for number, batch in enumerate(self._batches):
            arrays[f"{number}/theta"] = batch.theta
            arrays |= {f"{number}/{k}": block for k, block in enumerate(batch.blocks)}
        sizes = [(batch.count, len(batch.blocks)) for batch in self._batches]
        write_archive(self.how.checkpoint, _KIND, {"for": self._identity, "batches": sizes}, arrays)
        pause = max(_BETWEEN_WRITES[0], _BETWEEN_WRITES[1] * (perf_counter() - start))
        self._next_write = perf_counter() + pause

    def _resume(self, path: str | os.PathLike[str]) -> None:
        manifest, arrays = read_archive(path, _KIND)
        with understood(path, _KIND):
            for number, (count, done) in enumerate(manifest["batches"]):
                blocks = [arrays[f"{number}/{k}"] for k in range(done)]
                self._batches.append(_Batch(arrays[f"{number}/theta"], count, blocks))
            cause = None if manifest["for"] == self._identity else "other data or settings"
            is_the_same = not self.is_repeatable or _agree(self._trial, arrays["trial"])
        if cause := cause or (None if is_the_same else "another simulator"):
            raise InputError(
                f"The checkpoint {path} was made with {cause}. Delete it, or name another file."
            )


@contextmanager
def running(simulator: Simulator, how: Running, *details: Any) -> Iterator[Runs]:
    """However it ends, the simulations are kept. The `details` are those of `Runs`."""
    runs = Runs(simulator, how, *details)
    try:
        yield runs
    except InputError as error:
        if not len((table := runs.table)[0]):
            raise
        where = (
            "this error's `table`, which learn_summaries takes. With checkpoint=, a fit goes on "
            "from them"
            if how.checkpoint is None
            else f"{how.checkpoint}, from which the same call goes on"
        )
        kept = SimulatorError(f"{error} The {len(table[0]):,} rows so far are kept in {where}.")
        kept.table = table
        raise kept from error.__cause__
    finally:
        runs.bar.close()
        runs.write()


def _timed(
    simulator: Simulator, theta: Array, count: int, rng: np.random.Generator
) -> tuple[Array, float]:
    start = perf_counter()
    return simulator.rows_at(theta, count, rng), perf_counter() - start


def _parts(batch: _Batch) -> list[Array]:
    rows, (least, most) = len(batch.theta) * batch.count, _BLOCK_ROWS
    blocks = max(np.clip(rows // least, *_BLOCKS), -(-rows // most))
    return np.array_split(batch.theta, min(blocks, len(batch.theta)))


def _agree(rows: Array, others: Array) -> bool:
    """As far as two processors would."""
    tolerance = 1e-6 * np.nanmax(abs(rows), initial=0)
    return rows.shape == others.shape and np.allclose(rows, others, 1e-5, tolerance, True)


def _require_independent(rows: Array) -> None:
    """Of a call's rows, neighbours must be no more alike in rank than any two."""
    if (count := rows.shape[1]) < 4 or not np.isfinite(rows[..., 0]).all():
        return
    from scipy import stats

    ranks = stats.rankdata(rows[:2000, :200, 0], axis=1)
    count, variances = ranks.shape[1], ranks.var(axis=1, ddof=1)
    if not len(ranks := ranks[variances > 0]):
        return
    correlation = (
        1 - (np.square(np.diff(ranks)).mean(axis=1) / (2 * variances[variances > 0])).mean()
    )
    if abs(correlation) > max(_SERIAL[0], _SERIAL[1] / (len(ranks) * (count - 1)) ** 0.5):
        raise InputError(
            f"Each simulated row depends on the one before (a correlation of {correlation:.2f}), "
            f"as in a time series or a sorted sample. {IN_BLOCKS}"
        )
