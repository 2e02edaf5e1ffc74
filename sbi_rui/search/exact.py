"""Exact tests, counted and spread over workers."""

from functools import partial

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.core.chunks import in_chunks
from sbi_rui.core.progress import advance, counting
from sbi_rui.core.threads import one_thread
from sbi_rui.protocol import InvertibleTest

__all__ = ["Exact", "LevelSet"]

_BLOCK_COST = 2e6  # a task should outlast its own dispatch


class Exact:
    """The exact score of a batch, counted in `spent` and `calls`.

    Blocks are the same for any number of workers, and each runs on one thread, so that the scores
    do not depend on how the work is shared.
    """

    def __init__(self, test: InvertibleTest, n_jobs: int = 1, block: int = 8192) -> None:
        self.test, self.n_jobs = test, n_jobs
        self.spent = self.calls = 0
        cost = test.costs.per_theta
        worthwhile = 1024 if cost is None else max(32, int(_BLOCK_COST / cost))
        self._block = min(block, worthwhile)

    def __call__(self, theta: Array) -> Array:
        self.spent, self.calls = self.spent + len(theta), self.calls + bool(len(theta))
        blocks = -(-len(theta) // self._block)
        if self.n_jobs == 1 or blocks < 2:
            return _score(self.test, theta, self._block)
        from joblib import Parallel, delayed, effective_n_jobs

        portions = np.array_split(np.arange(blocks), min(blocks, 2 * effective_n_jobs(self.n_jobs)))
        batches = np.split(theta, [portion[0] * self._block for portion in portions[1:]])
        # As a plain argument, an array would be kept on one Dask worker, and be lost with it.
        tasks = (delayed(partial(_score, self.test, batch, self._block))() for batch in batches)
        advance(len(theta) if self.test.costs.is_exact else 0)
        with counting(None):  # whether or not joblib runs them in this thread
            return np.concatenate(Parallel(self.n_jobs)(tasks))

    def constraints(self, theta: Array, boundary: float) -> Array:
        """The test's slacks, for a batch that is too small to share out."""
        self.spent, self.calls = self.spent + len(theta), self.calls + 1
        with one_thread():
            return in_chunks(
                lambda chunk: self.test.constraints(chunk, boundary), theta, self._block
            )

    def on_cube(self, unit: Array) -> Array:
        return self(self.test.space.from_unit(unit))


class LevelSet:
    """The θ whose `exact` score is at most the `boundary`."""

    def __init__(self, exact: Exact, boundary: float) -> None:
        self.exact, self.test, self.boundary = exact, exact.test, boundary

    def excess(self, theta: Array) -> Array:
        """How far each score lies above the boundary."""
        return self.exact(theta) - self.boundary

    def members_among(self, theta: Array) -> Array:
        return theta[self.excess(theta) <= 0]


def _score(test: InvertibleTest, theta: Array, block: int) -> Array:
    with one_thread():
        return in_chunks(test.score, theta, block)
