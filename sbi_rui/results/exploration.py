"""All that is worked out about a built set, each part when it is first asked for, and only once."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd

from sbi_rui.builder.audit import Audit, audit, held_out_diagnostics
from sbi_rui.builder.capped import StandIn, audit_of_checks, outer_level
from sbi_rui.builder.evidence import Evidence, gather_evidence, sampling_budget_of
from sbi_rui.builder.rounds import Build
from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError, warn
from sbi_rui.core.progress import counting, showing
from sbi_rui.core.seeds import generator
from sbi_rui.core.threads import one_thread
from sbi_rui.results.amortized import Amortized
from sbi_rui.search.endpoints.projection import Projection, Quantity
from sbi_rui.search.exact import Exact
from sbi_rui.search.geometry import Geometry
from sbi_rui.search.sampling.burn_in import spread
from sbi_rui.search.sampling.draws import draw_members
from sbi_rui.search.sampling.set_sample import SetSample, SetSampler
from sbi_rui.search.sampling.volume import Volume, measure_volume
from sbi_rui.search.subfamily import geometry_of

__all__ = ["Exploration", "diagnostics_of_ends"]

_HISTORY = ["round", "tests", "total_tests", "members", "level", "validation_error"]
_PAST_A_TIP = 0.03  # of a learned interval. A surrogate can cut a sharp tip off, and be sure of it.
_PINNED_DOWN = 0.7  # the share of a learned interval that exact members must span
_FAR_OUTSIDE = 2  # depths above the boundary, at which a missed member is a missed part of the set


class Exploration:
    """Each part has its own random stream, so no answer depends on what was asked before it."""

    def __init__(self, build: Build, n_jobs: int, progress: bool) -> None:
        self.build, self.test, self.space = build, build.test, build.test.space
        self._progress = progress
        self._said = set(self.test.warnings + held_out_diagnostics(build))  # when it was built
        self.spent: Counter[str] = Counter()  # exact tests since the build, by step
        self.judge = StandIn(build) if build.is_capped else self.test  # what geometry runs on
        self.amortized = Amortized(build, self._with_ends, n_jobs, self.judge)
        self._n_jobs = 1 if build.is_capped else n_jobs

    @contextmanager
    def showing(self, step: str) -> Iterator[None]:
        """A step that may take a while."""
        with counting(lambda tests: self.spent.update(rechecks=tests)):
            self.amortized.require_unchanged()
        with one_thread(), showing(step, self._progress, self.spent):
            yield

    def say(self, diagnostics: list[str]) -> None:
        """Raise as warnings those that have not been raised yet."""
        for text in diagnostics:
            if text not in self._said:
                self._said.add(text)
                warn(text)

    def warnings(self) -> list[str]:
        self.say(diagnostics := self._audit_diagnostics + self._interval_diagnostics)
        return self.test.warnings + diagnostics

    def audit(self) -> Audit:
        self.say(self._audit_diagnostics)
        return self._audit

    def projections(self) -> list[Projection]:
        """One for each parameter."""
        self.say(self._interval_diagnostics)
        return self._searched

    def project(
        self, quantities: dict[str, Quantity], *, pieces: bool = True, rough: bool = False
    ) -> list[Projection]:
        """Their diagnostics are raised, but not kept in `warnings`, which no question changes."""
        self.say(self._interval_diagnostics)
        with self.showing("pictures" if rough else "quantities"):
            projections = self.ranges(list(quantities.values()), pieces=pieces, rough=rough)
        self.say(diagnostics_of_ends(dict(zip(quantities, projections, strict=True))))
        return projections

    def ranges(self, quantities: list[Quantity], **options: bool) -> list[Projection]:
        projections = self.geometry.project(quantities, **options)
        return [
            each if quantity.whole else self._outward(each, quantity.limits)
            for each, quantity in zip(projections, quantities, strict=True)
        ]

    def _outward(self, projection: Projection, limits: Any) -> Projection:
        return projection.padded(_PAST_A_TIP, limits) if self.build.is_capped else projection

    def intervals(self) -> pd.DataFrame:
        projections, estimate = self.projections(), self.test.estimate
        columns = {
            "lower": [projection.lower for projection in projections],
            "upper": [projection.upper for projection in projections],
            "estimate": np.nan if estimate is None else estimate,
            "at_edge": [projection.at_edge for projection in projections],
        }
        table = pd.DataFrame(columns, index=pd.Index(self.space.names, name="parameter"))
        return self.with_confirmed(table, [itemgetter((..., j)) for j in range(len(table))])

    def confirmed(self, function: Callable[[Array], Array]) -> tuple[float, float] | None:
        """Under a total budget, the function's range over the exact members that are known."""
        if not self.build.is_capped:
            return None
        members = np.vstack([self.build.members, self.points])
        if not len(members := np.vstack([members, self.test.relabelled(members)])):
            return np.nan, np.nan
        return float(np.nanmin(values := function(members))), float(np.nanmax(values))

    def with_confirmed(self, table: pd.DataFrame, functions: list[Any]) -> pd.DataFrame:
        if self.build.is_capped:
            table[["confirmed_lower", "confirmed_upper"]] = list(map(self.confirmed, functions))
        return table

    def history(self) -> pd.DataFrame:
        return pd.DataFrame(list(self.build.history), columns=_HISTORY)

    def _with_ends(self) -> Geometry:
        """So that their search is shown and counted, whichever question starts it."""
        _ = self._searched
        return self.geometry

    @cached_property
    def _searched(self) -> list[Projection]:
        geometry = self.geometry
        with self.showing("intervals"):
            self.amortized.remember(geometry.witnesses)
            cells = self.space.cells
            floor, ceiling = (
                np.min([c.floor for c in cells], 0),
                np.max([c.ceiling for c in cells], 0),
            )
            return list(map(self._outward, geometry.projections, zip(floor, ceiling, strict=True)))

    @cached_property
    def points(self) -> Array:
        """The single points of the space that are members."""
        with self.showing("intervals"):
            return self.space.points[self.judge.scores(self.space.points) <= self.build.boundary]

    @cached_property
    def _evidence(self) -> Evidence:
        if not self.space.continuous_cells:
            set_sample = SetSample(None, "every point of the space is tested exactly", share=0.0)
            return Evidence(set_sample, 1.0, len(self.space.points))
        with self.showing("audit"):
            if self.build.is_capped:
                sampler = SetSampler(
                    Exact(self.judge), self.build.boundary, sampling_budget_of(self.build)
                )
                rng = generator(self.build.settings.seed, "survey")
                return Evidence(sampler.unaided(self.build.members, rng), np.nan, 0)
            return gather_evidence(self.build, self._n_jobs)

    @cached_property
    def _audit(self) -> Audit:
        if self.build.is_capped:
            return audit_of_checks(self.build)
        with one_thread():
            return audit(self.build, self._evidence)

    @cached_property
    def geometry(self) -> Geometry:
        build, chains = self.build, self._evidence.set_sample.chains
        sampled = [] if chains is None else [self.space.from_unit(chains.points)]
        return geometry_of(
            self.judge,
            outer_level(build),
            np.vstack([build.members, *sampled]),
            seed=build.settings.seed,
            test_budget=sampling_budget_of(build),
            n_jobs=self._n_jobs,
            effort=build.settings.effort,
        )

    @cached_property
    def _in_window(self) -> tuple[SetSampler, SetSample]:
        """The audit's survey, or a new one if the window had to widen to hold the set."""
        build, window = self.build, self.geometry.window
        exact = Exact(self.judge.within(window), self._n_jobs)
        sampler = SetSampler(exact, build.boundary, sampling_budget_of(build))
        if window is self.space:
            return sampler, self._evidence.set_sample
        with self.showing("volume"):
            rng = generator(build.settings.seed, "wider survey")
            if self.judge.search_hints.is_large:
                return sampler, spread(sampler, rng.permutation(self.geometry.members), rng)
            return sampler, sampler.unaided(self.geometry.members, rng)

    @cached_property
    def volume(self) -> Volume:
        if not self.space.continuous_cells:
            return Volume(0.0, 0.0)
        with self.showing("volume"):
            volume = measure_volume(*self._in_window, generator(self.build.settings.seed, "volume"))
            return self._as_learned(volume) if self.build.is_capped else volume

    def _as_learned(self, outer: Volume) -> Volume:
        """The volume at the surrogate's best guess. Half of the outward margin is its error."""
        (sampler, set_sample), learned = self._in_window, self.build.learned
        if set_sample.chains is None or learned is None:
            return outer
        theta = sampler.exact.test.space.from_unit(set_sample.chains.points)
        share = (
            learned(theta.clip(self.space.lower, self.space.upper)) <= self.build.boundary
        ).mean()
        margin = np.hypot(share * outer.standard_error, (1 - share) * outer.fraction / 2)
        return Volume(float(share * outer.fraction), float(margin))

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        sampler, set_sample = self._in_window
        if set_sample.chains is None:
            if not len(self.points):
                raise InputError(
                    "None found: no search reached a member, so there is none to sample."
                )
            return rng.choice(self.points, n)
        with self.showing("samples"):
            return draw_members(sampler, set_sample, self.build.members, n, rng)

    @property
    def _audit_diagnostics(self) -> list[str]:
        return self._audit.warnings or held_out_diagnostics(self.build)

    @cached_property
    def _interval_diagnostics(self) -> list[str]:
        geometry, named = self.geometry, zip(self.space.names, self._searched, strict=True)
        with self.showing("intervals"):
            of_members = self.judge.description.diagnostics(geometry.members, self.build.boundary)
        return (
            of_members
            + diagnostics_of_ends(dict(named))
            + self._missed_part()
            + self._unconfirmed()
        )

    def _unconfirmed(self) -> list[str]:
        shares = {}
        for j, (name, interval) in enumerate(zip(self.space.names, self._searched, strict=True)):
            low, high = self.confirmed(itemgetter((..., j))) or (np.nan, np.nan)
            ends = np.clip(
                [interval.lower, interval.upper], self.space.lower[j], self.space.upper[j]
            )
            if high - low < _PINNED_DOWN * np.ptp(ends):
                shares[name] = (high - low) / np.ptp(ends)
        if not shares:
            return []
        return [
            f"The total budget did not pin the set down: exact members span as little as "
            f"{min(shares.values()):.0%} of the intervals of {', '.join(shares)}. The rest is the "
            "surrogate's doubt. Use refine, or a larger total_budget."
        ]

    def _missed_part(self) -> list[str]:
        build, descended = self.build, self.geometry.descended
        if (
            build.learned is None
            or build.is_capped
            or not len(descended)
            or self._audit_diagnostics
        ):
            return []
        far = build.amortized(descended) > build.boundary + _FAR_OUTSIDE * build.learned.depth
        return [
            f"region.contains misses a part of the set with little volume, around "
            f"({self.space.describe(theta)}). The intervals allow for it."
            for theta in descended[far][:1]
        ]


def diagnostics_of_ends(projections: dict[str, Projection]) -> list[str]:
    named, diagnostics = projections.items(), []
    if ends := [
        f"the {end} end of {name}" for name, interval in named for end in interval.unsettled
    ]:
        diagnostics.append(
            f"Independent searches did not agree on {', '.join(ends)}. Each is the farthest member "
            "that was found, and the set may reach past it. Compare with the result under another "
            "seed, or at a higher effort."
        )
    decided: dict[str, list[str]] = {}
    for name, (end, parameter, value) in (
        (k, b) for k, interval in named for b in interval.active_bounds
    ):
        decided.setdefault(f"{parameter} = {value:g}", []).append(f"the {end} end of {name}")
    if decided:
        listed = "; ".join(
            f"{bound} decides {', '.join(moved)}" for bound, moved in decided.items()
        )
        diagnostics.append(
            f"Some ends rest on your bounds, and not on the data alone: {listed}. With wider "
            "bounds those ends would move. Widen any bound that you do not truly believe."
        )
    return diagnostics
