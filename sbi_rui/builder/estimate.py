"""Timing a build's first exact tests, to say what the whole run will cost."""

import math
from collections.abc import Callable
from time import perf_counter

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.core.forecast import forecast

__all__ = ["Timed"]

_GROWTH, _LARGEST = 4, 1024  # of the batches that are timed
_TELLING = 0.05  # seconds. A shorter time is mostly noise, or the cost of the call itself.


class Timed:
    """The exact test, with its first θ in growing batches. It spends no test of its own.

    It speaks once two batches in a row are slow, and agree on the time that each θ takes.
    """

    def __init__(self, exact: Callable[[Array], Array], expected: int, progress: bool) -> None:
        self._exact, self._expected, self._progress = exact, expected, progress
        self._size = 1
        self._last_seconds_a_test = math.inf

    def __call__(self, theta: Array) -> Array:
        scores = []
        while len(theta) and self._size <= _LARGEST:
            start = perf_counter()
            batch, theta = np.split(theta, [self._size])
            scores.append(self._exact(batch))
            self._note(perf_counter() - start, len(batch))
        return np.concatenate([*scores, self._exact(theta)])

    def _note(self, seconds: float, count: int) -> None:
        seconds_a_test = seconds / count if seconds > _TELLING else math.inf
        before, self._last_seconds_a_test = self._last_seconds_a_test, seconds_a_test
        if count == self._size:
            self._size *= _GROWTH
        if before / 2 < seconds_a_test < math.inf:
            self._size = _LARGEST + 1
            self._say(min(seconds_a_test, before))

    def _say(self, seconds_a_test: float) -> None:
        forecast(
            seconds_a_test * self._expected,
            self._progress,
            lambda duration: (
                f"An exact test takes about {seconds_a_test:.2g} s. With its audit, intervals and "
                f"pictures, this set may need {self._expected:,} of them, which is {duration} at "
                "that rate. To cap them all, give total_budget, as in total_budget=500."
            ),
        )
