"""Running replicates: simulate, test, and record what the set covers and how large it is."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError
from sbi_rui.core.seeds import generator
from sbi_rui.core.threads import one_thread
from sbi_rui.models import Model
from sbi_rui.search.endpoints.endpoint import End
from sbi_rui.search.endpoints.projection import parameters_of
from sbi_rui.search.optimize.objective import Objective
from sbi_rui.sharp.making import all_sharpened
from sbi_rui.splitting.base import ModelTest
from sbi_rui.splitting.split import split_tests
from sbi_rui.storage.study_rules import StudyRules
from sbi_rui.studies.built_sets import BuiltSets
from sbi_rui.studies.outline import outline
from sbi_rui.studies.sources import Source
from sbi_rui.studies.target import StudyTarget

__all__ = ["Design", "Record", "Trial", "blocks"]

Record = dict[str, Any]

_LARGEST_BLOCK = 256
_BLOCK_ROWS = 2**20
_ATTEMPTS = 20
_SUBSAMPLE = 8  # data sets' worth of the population's rows that guide a search
_FINALISTS = 2  # of each search, which are then measured on the whole population


def blocks(replicates: int, n: int) -> Iterator[range]:
    """Replicates that are fitted together: 1, 1, 2, 4, … of them, whatever the total or workers."""
    largest, start = max(1, min(_LARGEST_BLOCK, _BLOCK_ROWS // n)), 0
    while start < replicates:
        stop = start + min(max(start, 1), largest)
        yield range(start, min(stop, replicates))
        start = stop


@dataclass(frozen=True)
class Design:
    """How the replicates of one sample size are simulated and tested."""

    source: Source
    model: Model
    n: int
    settings: Mapping[str, Any]
    seed: int
    method: str = "split"
    quantity: Any = None  # the one that a focused test is for
    rules: StudyRules = field(default_factory=StudyRules)

    def tests(self, numbers: Sequence[int], purpose: str = "replicate") -> list[ModelTest]:
        rngs = [generator(self.seed, purpose, self.n, k) for k in numbers]
        seeds = [int(rng.integers(2**62)) for rng in rngs]
        data = [self.source.draw(self.n, rng) for rng in rngs]
        tests = split_tests(data, self.model, seeds, **self.settings)
        for test in tests:
            if test.n_rows != self.n and len(test.all_rows.groups or ()) != self.n:
                raise InputError(f"simulate gave {test.n_rows} rows when asked for {self.n}.")
        return list(map(self.rules.test, all_sharpened(tests, self.method, self.quantity)))

    def trial_run(self) -> ModelTest:
        """A test apart from the replicates. If none can be made, the settings are at fault."""
        for k in range(_ATTEMPTS):
            try:
                return self.tests([k], "rehearsal")[0]
            except Exception as error:
                cause = error
        if isinstance(cause, InputError):
            raise cause
        raise InputError(
            f"All of {_ATTEMPTS} trial runs failed, the last with {_in_a_line(cause)}. "
            "simulate is called as simulate(n, rng), and a pilot as pilot(rows)."
        ) from cause


@dataclass(frozen=True)
class Trial:
    """A design, and what to ask of each of its sets. The first `sizes` sets are measured."""

    design: Design
    target: StudyTarget
    alternatives: Array
    alpha: float
    sizes: int
    built: BuiltSets

    def run(self, numbers: Sequence[int]) -> list[Record]:
        with one_thread(), threadpool_limits(1):
            return self._run(numbers)

    def _run(self, numbers: Sequence[int]) -> list[Record]:
        try:
            pairs = zip(numbers, self.design.tests(numbers), strict=True)
            return [self._label(k) | self._examine(k, test) for k, test in pairs]
        except Exception as error:
            if len(numbers) == 1:
                failure = {
                    "covered": False,
                    **self.built.missed(numbers[0]),
                    "error": _in_a_line(error),
                }
                return [self._label(numbers[0]) | failure]
        return [record for k in numbers for record in self._run([k])]

    def _label(self, number: int) -> Record:
        return {"n": self.design.n, "replicate": number}

    def _examine(self, number: int, test: ModelTest) -> Record:
        target, names = self.target, test.space.names
        asked = np.vstack([target.theta, target.refits, self.alternatives])
        p_values = np.asarray(test.p_value(asked))
        (held,), refits, others = np.split(p_values >= self.alpha, [1, 1 + len(target.refits)])
        record: Record = {"covered": bool(held), "p_value": float(p_values[0])}
        if test.divergence.nu > 1:
            record["projection_covered"] = bool(held)
            record["covered"] = bool(held) or self._meets(test, number)
        if len(refits):
            record["refits_differ"] = float(np.mean(refits != held))
        record |= {f"rejected_{k + 1}": not inside for k, inside in enumerate(others)}
        if number < self.sizes:
            record |= self._size(test, number)
        if (pilot := test.estimate) is not None:
            record |= {f"pilot_{name}": float(x) for name, x in zip(names, pilot, strict=True)}
        seed = int(generator(self.design.seed, "build", self.design.n, number).integers(2**62))
        record |= self.built.examine(test, number, target.theta, self.alpha, seed)
        warning = record.pop("warning", " ".join(test.warnings))  # a build repeats the test's own
        return record | {"warning": warning, "error": ""}

    def _meets(self, test: ModelTest, number: int) -> bool:
        """Whether some member is within a factor ν of the least distance."""
        population, theta = self.target.population, self.target.theta
        assert population is not None and test.estimate is not None
        allowed = test.divergence.nu * self.target.least
        path = np.linspace(theta, test.estimate, 9)[1:]
        path = path[test.space.holds(path, beyond_window=True)]
        if np.any(test.contains(path[population.distance(path) <= allowed], self.alpha)):
            return True
        subsample = population.subsample(_SUBSAMPLE * self.design.n)
        members, _ = self._outline(test, number, [Objective(subsample.distance)])
        nearest = members[subsample.distance(members).argsort()[:_FINALISTS]]
        return bool((population.distance(nearest) <= allowed).any())

    def _size(self, test: ModelTest, number: int) -> Record:
        population, names = self.target.population, test.space.names
        objectives = [
            objective for quantity in parameters_of(test.space) for objective in quantity.objectives
        ]
        if population is not None:
            subsample = population.subsample(_SUBSAMPLE * self.design.n)
            objectives.append(Objective(lambda theta: -subsample.distance(theta)))
        members, ends = self._outline(test, number, objectives)
        values = np.nan_to_num([end.value for end in ends], nan=0, neginf=-np.inf)
        widths = 0 - values[: 2 * len(names)].reshape(-1, 2).sum(axis=1)
        record: Record = {f"width_{k}": float(w) for k, w in zip(names, widths, strict=True)}
        if population is not None:
            ranks = [objective.values(members).argsort()[:_FINALISTS] for objective in objectives]
            finalists = members[np.unique(np.concatenate(ranks))]
            farthest = population.distance(finalists).max(initial=self.target.least)
            record["excess"] = (
                np.inf if values[-1] == -np.inf else float(farthest) - self.target.least
            )
        return record | {"at_edge": bool(np.isinf(widths).any())}

    def _outline(
        self, test: ModelTest, number: int, objectives: list[Objective]
    ) -> tuple[Array, list[End]]:
        rng = generator(self.design.seed, "outline", self.design.n, number)
        folds = getattr(test, "parts", [test])
        anchors = np.vstack([self.target.theta, *(fold.estimate for fold in folds)])
        if test.space.dim > 2 or len(folds) > 1:  # else the anchors need no further fit
            anchors = np.vstack([anchors, test.hints])
        return outline(test, self.alpha, anchors, objectives, rng)


def _in_a_line(error: Exception) -> str:
    return " ".join(f"{type(error).__name__}: {error}".split())
