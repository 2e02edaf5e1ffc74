"""Exact tests, counted and spread over workers."""

import numpy as np

from sbi_rui.arrays import Array
from sbi_rui.protocol import InvertibleTest
from sbi_rui.threads import one_thread

__all__ = ["Exact"]

_BLOCK_COST = 2e6  # a task should outlast its own dispatch


class Exact:
    """The exact score of a batch, counted in `spent`.

    Blocks are the same for any number of workers, and each runs on one thread, so that the scores
    do not depend on how the work is shared.
    """

    def __init__(self, test: InvertibleTest, n_jobs: int = 1, block: int = 8192) -> None:
        self.test, self.n_jobs, self.spent = test, n_jobs, 0
        worthwhile = 1024 if test.cost is None else max(32, int(_BLOCK_COST / test.cost))
        self._block = min(block, worthwhile)

    def __call__(self, theta: Array) -> Array:
        self.spent += len(theta)
        blocks = [theta[at : at + self._block] for at in range(0, len(theta), self._block)]
        if self.n_jobs == 1 or len(blocks) < 2:
            return _score(self.test, blocks)
        from joblib import Parallel, delayed, effective_n_jobs

        shares = np.array_split(
            np.arange(len(blocks)), min(len(blocks), 2 * effective_n_jobs(self.n_jobs))
        )
        tasks = (delayed(_score)(self.test, [blocks[k] for k in share]) for share in shares)
        return np.concatenate(Parallel(self.n_jobs)(tasks))

    def on_cube(self, unit: Array) -> Array:
        return self(self.test.space.from_unit(unit))


def _score(test: InvertibleTest, blocks: list[Array]) -> Array:
    score, at = np.empty(sum(map(len, blocks))), 0
    with one_thread():
        for block in blocks:
            score[at : at + len(block)] = test.score(block)
            at += len(block)
    return score
