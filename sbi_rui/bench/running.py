"""Building a set under several seeds, and scoring it after each round."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import pandas as pd

from sbi_rui.bench import catalogue, emulating
from sbi_rui.bench.cache import kept_reference
from sbi_rui.bench.catalogue import Folder
from sbi_rui.bench.clock import clock_without_imports
from sbi_rui.bench.naming import name_of
from sbi_rui.bench.reference import Reference
from sbi_rui.bench.scores import scores_of
from sbi_rui.builder.rounds import Build, run_rounds
from sbi_rui.builder.settings import Settings
from sbi_rui.core.arrays import Array, whole
from sbi_rui.core.errors import InputError
from sbi_rui.core.progress import counting
from sbi_rui.core.threads import one_thread
from sbi_rui.proposals import PROPOSALS, Proposal, Round
from sbi_rui.protocol import InvertibleTest
from sbi_rui.results.confidence_set import ConfidenceSet
from sbi_rui.surrogates import SURROGATES

__all__ = ["run", "scored_build", "settings_for"]


def run(
    problem: str | InvertibleTest | tuple[Any, Any],
    *,
    proposal: Any = "auto",
    surrogate: Any = "auto",
    budget: int | None = None,
    seeds: int | Iterable[int] = 3,
    rounds: int | None = None,
    target: str = "score",
    features: str = "auto",
    every_round: bool = True,
    references: Folder = "results/references",
    members: int = 4000,
    data_folder: Folder = None,
) -> pd.DataFrame:
    """Learn a problem's 95% set under each seed, and compare it with a reference.

    For a simulator, fit it instead, and compare its intervals with those of a vast budget. The
    arguments that are not listed here are as for `build_set`.

    Args:
        problem: A name from `problems()`, a test of your own, or a pair (data, `Simulator`).
        budget: Of exact tests, or of simulated rows. By default, the problem's own.
        seeds: How many, from 0 up; or which.
        every_round: Whether to score the set that each round would have ended with. That takes a
            full fit of the surrogate each time. Otherwise only the last round gets a row.
        references: The folder in which references are kept. With None, they are not kept.
        members: About how many uniform members of the exact set a reference has.
        data_folder: For the problems that read a file.

    Returns:
        A row for each seed and round, with `tests` and `seconds` so far, `recall`, `precision` and
        `precision_at_99`. `reference_worth` is the number of independent members behind the recall.
        A simulator has a row for each seed, with `simulations`, `width`, `distance` and
        `shortfall`.
    """
    chosen = range(whole(seeds, "seeds")) if isinstance(seeds, Integral) else seeds
    if not isinstance(chosen, Iterable) or not (chosen := [whole(k, "seed", 0) for k in chosen]):
        raise InputError(f"seeds must be a number, or a list of seeds, not {seeds!r}.")
    name = problem if isinstance(problem, str) else "own"
    if emulating.is_a_simulators(problem):
        if (surrogate, rounds, target, features) != ("auto", None, "score", "auto"):
            raise InputError("A simulator's fit has no surrogate, rounds, target or features.")
        fitted = emulating.with_reference(emulating.task_for(problem), references)
        rule, cap = "spread" if proposal == "auto" else proposal, budget or fitted.budget
        runs = (
            emulating.scored_fit(fitted, copy.deepcopy(rule), cap, k) for k in dict.fromkeys(chosen)
        )
        return pd.DataFrame([{"problem": name} | row for row in runs])
    test = (task := catalogue.problem(problem)).make(data_folder)
    options = {"proposal": proposal, "surrogate": surrogate, "rounds": rounds, "target": target}
    options |= {"features": features, "budget": task.budget if budget is None else budget}
    all_settings = [
        settings_for(test, seed, **copy.deepcopy(options)) for seed in dict.fromkeys(chosen)
    ]
    reference = kept_reference(task, test, references, whole(members, "members", 100))
    rows = (
        row
        for settings in all_settings
        for row in scored_build(test, settings, reference, every_round)[1]
    )
    return pd.DataFrame([{"problem": name} | row for row in rows])


def settings_for(test: InvertibleTest, seed: int, **options: Any) -> Settings:
    if not test.space.continuous_cells:
        raise InputError("The bench needs a space with some volume, and this has only points.")
    fixed: dict[str, Any] = {"alpha": 0.05, "audit_budget": None, "total_budget": None, "effort": 1}
    return Settings.checked(test, seed=seed, **fixed, **options)


@dataclass
class _Metered:
    """It counts the exact tests that a proposal runs by itself, and not through its round."""

    proposal: Proposal
    direct_tests: int = 0

    def propose(self, round: Round) -> Any:
        label = round.label

        def counted_as_labels(theta: Any) -> Array:
            with counting(None):
                return label(theta)

        round.label = counted_as_labels
        with counting(self._add):
            return self.proposal.propose(round)

    def _add(self, tests: int) -> None:
        self.direct_tests += tests


def scored_build(
    test: InvertibleTest, settings: Settings, reference: Reference, every_round: bool
) -> tuple[ConfidenceSet, list[dict[str, Any]]]:
    """The set, and its rows of the table. Scoring and imports are no part of their `seconds`."""
    metered = _Metered(settings.proposal)
    stages, rows = [], []
    description = _described(settings)  # now, since a proposal may change as it runs
    with clock_without_imports() as clock:
        start = clock()

        def note(build: Build) -> None:
            if every_round or len(build.history) == len(settings.plan):
                stages.append((build, metered.direct_tests, clock() - start))

        empty = Build.unstarted(test, replace(settings, proposal=metered))
        finished = run_rounds(empty, 1, False, after_round=note)
        for build, direct_tests, seconds in stages:
            refit_start = clock()
            with one_thread():
                ended = build if build is finished else build.refitted()
            rows.append(
                {
                    **description,
                    "round": len(build.history),
                    "tests": len(build.labels) + direct_tests,
                    "seconds": seconds + clock() - refit_start,
                    **scores_of(ConfidenceSet(ended, 1, False), reference),
                    "share": reference.share,
                    "share_error": reference.relative_error,
                    "reference_worth": reference.worth,
                }
            )
    return ConfidenceSet(replace(finished, settings=settings), 1, False), rows


def _described(settings: Settings) -> dict[str, Any]:
    return {
        "proposal": name_of(settings.proposal, PROPOSALS),
        "surrogate": name_of(settings.surrogate, SURROGATES),
        **{key: getattr(settings, key) for key in ("target", "features", "budget", "seed")},
        "rounds": len(settings.plan),
    }
