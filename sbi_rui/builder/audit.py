"""How well the amortized set agrees with the exact one, on fresh exact tests."""

import math
from dataclasses import dataclass

from scipy import special

from sbi_rui.builder.evidence import Evidence
from sbi_rui.builder.rounds import Build
from sbi_rui.search.sampling.subset_simulation import GROUPS, design_effect

__all__ = ["Audit", "audit", "held_out_diagnostics"]

_COPY = "The fast copy of the set (region.contains)"
_MORE = "Raise the budget, or use the exact region.test.contains."


@dataclass(frozen=True)
class Audit:
    """The amortized `contains` against the exact test. A figure that cannot be measured is NaN.

    Attributes:
        recall: The share of the exact set's volume that the amortized set holds.
        recall_lower: A 95% lower confidence bound on it, which allows for correlated draws.
        precision: The share of the amortized set's volume that the exact set holds.
        members: The exact members on which recall was measured.
        effective_members: How many independent members they are worth.
        tests: The exact tests spent, apart from the budget.
        method: How the members were drawn.
        nearby_lower: Under a total budget, the tests lie in and around the learned set. This is the
            bound for that part of the exact set, `recall` is of that part too, and `recall_lower`
            is 0.
    """

    recall: float
    recall_lower: float
    precision: float
    members: int
    effective_members: int
    tests: int
    method: str
    nearby_lower: float | None = None

    def __str__(self) -> str:
        if not self.members:
            return f"Nothing to measure: {self.method} ({self.tests:,} exact tests)."
        if self.nearby_lower is not None:
            return (
                f"Of the part of the exact set that lies in or near the learned one, the surrogate "
                f"holds {self.recall:.1%} (at least {self.nearby_lower:.1%}, with 95% confidence). "
                f"Of what it holds, {self.precision:.1%} is in the exact set. This rests on "
                f"{self.tests:,} exact tests at {self.method}. Nothing further out was checked, so "
                "a separate part of the set may be missing, and may be the larger part."
            )
        return (
            f"The surrogate, the fast copy behind contains, holds {self.recall:.1%} of the "
            f"exact set (its recall: at least {self.recall_lower:.1%}, with 95% confidence). Of "
            f"what it holds, {self.precision:.1%} is in the exact set (its precision). This rests "
            f"on {self.members:,} points of the set, worth {self.effective_members:,} independent "
            f"ones, from {self.method} ({self.tests:,} exact tests). The audit cannot see a "
            "separate part of the set that no search reached."
        )

    @property
    def warnings(self) -> list[str]:
        if self.recall < 0.98:
            return [f"{_COPY} misses {1 - self.recall:.1%} of the exact set. {_MORE}"]
        is_whole = self.nearby_lower is None
        lower = self.recall_lower if self.nearby_lower is None else self.nearby_lower
        if self.members and lower < 0.9:
            return [
                f"{_COPY} may be too small: the audit can vouch that it holds only "
                f"{lower:.0%} of the exact set{'' if is_whole else ' nearby'}. The volume and "
                f"samples may be rough. {_MORE}"
            ]
        if self.precision < 0.5:
            return [f"{_COPY} is too large: the exact set is {self.precision:.0%} of it. {_MORE}"]
        return []


def audit(build: Build, evidence: Evidence) -> Audit:
    """The bound is 0 if there is any doubt that the set sample is uniform."""
    set_sample, precision, tests = evidence
    if not build.test.space.continuous_cells:
        return Audit(1.0, 1.0, precision, 0, 0, tests, set_sample.how)
    if set_sample.chains is None:
        return Audit(math.nan, 0.0, precision, 0, 0, tests, set_sample.how)
    score = build.amortized(build.test.space.from_unit(set_sample.chains.points))
    held = score <= (build.boundary if build.screen is None else build.screen)
    precision = 1.0 if build.only_screens else precision
    effective_members = float(len(held))
    if not set_sample.independent:
        # With few misses, their own design effect is unknown, so the others stand in for it.
        ranks = score.argsort().argsort()
        places = set_sample.chains.state
        if set_sample.spread is not None and set_sample.states is not None:
            # The components' labels were shuffled in the chains' state.
            places = set_sample.spread.coordinates.invariants(set_sample.states)
        effect = max(1.0, *map(design_effect, (held, ranks, places)))
        effective_members *= (special.ndtri(0.95) / special.stdtrit(GROUPS - 1, 0.95)) ** 2 / effect
    recall = float(held.mean())
    lower = 0.0
    if set_sample.caveat is None and recall > 0:
        # Clopper and Pearson's bound, on the effective number.
        lower = float(
            special.betaincinv(
                recall * effective_members, (1 - recall) * effective_members + 1, 0.05
            )
        )
    how = set_sample.how
    if set_sample.caveat:
        how += f", which give no bound because {set_sample.caveat}"
    return Audit(recall, lower, precision, len(held), int(effective_members), tests, how)


def held_out_diagnostics(build: Build) -> list[str]:
    """What the labels alone say is wrong with a build, before any audit."""
    if build.learned is None:
        return []
    if not len(build.members):
        checks, test = build.checks, build.test
        point_scores = checks.of_points if checks else test.scores(test.space.points)
        if (point_scores <= build.boundary).any():
            return []
        return [
            f"None found: no member turned up in {len(build.labels):,} training tests. That does "
            "not show that the set has no members. Raise the budget, or give a hint."
        ]
    if not build.starved:
        return []
    return [
        f"{_COPY} may be too small. The build was starved of points inside the set, and had only "
        f"{build.checked_on} to check it on. {_MORE}"
    ]
