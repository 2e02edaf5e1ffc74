"""What a replicate's built set covers: by the intervals that it prints, and by its surrogate."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from sbi_rui.builder.settings import Settings
from sbi_rui.core.arrays import Array, whole
from sbi_rui.core.errors import InputError, collecting, unknown_name
from sbi_rui.protocol import InvertibleTest
from sbi_rui.results.confidence_set import ConfidenceSet, build_set
from sbi_rui.results.confint import confint
from sbi_rui.sharp.focused import FocusedTest

__all__ = ["BuiltSets"]

_HOW_IT_RUNS = ("n_jobs", "progress", "checkpoint")
_THE_STUDY_SETS = ("test", "alpha", "seed", *_HOW_IT_RUNS)


@dataclass(frozen=True)
class BuiltSets:
    """How many replicates, the first ones, are checked in each way, and `build_set`'s options."""

    intervals: float
    amortized: float
    options: Mapping[str, Any]

    @classmethod
    def checked(cls, intervals: Any, amortized: Any, options: Any) -> "BuiltSets":
        if options is not None and not isinstance(options, Mapping):
            raise InputError(f"build must be a dict of options for build_set, not {options!r}.")
        known = [
            name for name in inspect.signature(build_set).parameters if name not in _THE_STUDY_SETS
        ]
        for name in set(options or ()) - set(known):
            raise unknown_name("option in build", name, known)
        if options and not (intervals or amortized):
            raise InputError("build has no effect unless intervals or amortized is set.")
        return cls(
            _count(intervals, "intervals"), _count(amortized, "amortized"), dict(options or {})
        )

    def examine(
        self, test: InvertibleTest, number: int, theta: Array, alpha: float, seed: int
    ) -> dict[str, Any]:
        """A focused test has one interval, which needs no build."""
        if number >= max(self.intervals, self.amortized):
            return {}
        record = {}
        with collecting() as diagnostics:
            if number < self.intervals and isinstance(test, FocusedTest):
                record["intervals_covered"] = _focused_covers(test, theta, alpha)
            if number < self.amortized or not record:
                region = build_set(test, alpha=alpha, seed=seed, progress=False, **self.options)
                if number < self.amortized:
                    record["amortized_covered"] = bool(region.contains(theta))
                if number < self.intervals and "intervals_covered" not in record:
                    record["intervals_covered"] = _all_cover(region, theta)
        return record | {"warning": " ".join(diagnostics)}

    def trial_run(self, test: InvertibleTest, alpha: float) -> None:
        """Refuse bad options now, so that they do not show as a failure of every replicate."""
        given = inspect.signature(build_set).bind(test, alpha=alpha, **self.options)
        given.apply_defaults()
        Settings.checked(**{k: v for k, v in given.arguments.items() if k not in _HOW_IT_RUNS})

    def missed(self, number: int) -> dict[str, Any]:
        """The record of a replicate that failed."""
        counts = {"amortized_covered": self.amortized, "intervals_covered": self.intervals}
        return {name: False for name, count in counts.items() if number < count}


def _all_cover(region: ConfidenceSet, theta: Array) -> bool:
    """Whether each parameter of θ lies in one of the pieces that are printed."""
    return all(
        any(lower <= value <= upper for lower, upper in region.project(name).pieces)
        for name, value in zip(region.space.names, theta, strict=True)
    )


def _focused_covers(test: FocusedTest, theta: Array, alpha: float) -> bool:
    interval = confint(test, test.quantity.asked, alpha=alpha, progress=False).iloc[0]
    return bool(interval["lower"] <= test.quantity.values(theta[None])[0] <= interval["upper"])


def _count(value: Any, what: str) -> float:
    if isinstance(value, bool):
        return float("inf") if value else 0
    return whole(value, what, 0)
