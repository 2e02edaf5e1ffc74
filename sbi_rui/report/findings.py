"""The plain record that a fit's or a set's text, JSON and page are made from."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

from sbi_rui.builder.audit import Audit
from sbi_rui.core.arrays import Array
from sbi_rui.report.richness import Richness
from sbi_rui.search.endpoints.projection import Projection
from sbi_rui.search.sampling.volume import Volume
from sbi_rui.spaces import Space

__all__ = ["Answer", "Findings", "Focus", "JointSet", "heading"]


class Focus(NamedTuple):
    """A quantity's interval by itself. `why_widened` says what ruled out the plain cut."""

    interval: Projection
    why_widened: str | None
    p_value: float  # against 0; NaN where that means nothing
    usual: tuple[float, float]  # the sandwich interval; NaN where there is none

    @property
    def basis(self) -> str:
        return "profile" if self.why_widened is None else "widened"


class Answer(NamedTuple):
    """One quantity, which cannot pass its `limits`. It has one kind of interval, or both."""

    name: str
    meaning: str  # a sentence, if the name does not explain itself
    limits: tuple[float, float]
    estimate: float
    focus: Focus | None
    simultaneous: Projection | None = None
    confirmed: tuple[float, float] | None = None  # by exact members, if the interval is learned

    @property
    def focused(self) -> Projection | None:
        return None if self.focus is None else self.focus.interval

    @property
    def intervals(self) -> list[Projection]:
        """Those that it has, the focused one first."""
        return [interval for interval in (self.focused, self.simultaneous) if interval is not None]

    @property
    def is_undetermined(self) -> bool:
        """Whether its intervals span its whole range."""
        return all((interval.lower, interval.upper) == self.limits for interval in self.intervals)


@dataclass(frozen=True)
class JointSet:
    """What is known of a built set, beyond the answers.

    Attributes:
        window: The search window, which `volume` is a fraction of.
        intervals: A row for each parameter, as `ConfidenceSet.intervals` gives it.
        projections: The same by name, with their pieces.
        points: The single points of the space that are members.
        settings: Those of the build, as plain values.
        exact_tests: How many were spent on each step.
    """

    window: Space
    intervals: pd.DataFrame
    projections: dict[str, Projection]
    points: Array
    volume: Volume
    audit: Audit
    settings: dict[str, Any]
    rounds: int
    exact_tests: dict[str, int]
    is_exact_faster: bool


@dataclass(frozen=True)
class Findings:
    """What is known of a fit or of a set.

    Attributes:
        details: How the test was made, as the test tells it.
        divergence: Its title. None for a test that has no model.
        cautions: Diagnostics of a set's answers, which do not touch the set itself.
        other_fits: Of a fit: a sentence on its rivals, or on there being no better fit.
        covers_the_closest: False where the set is promised only a near-best θ.
        zero_matters: Whether a reader asks if each is 0, as of a regression's coefficients.
        is_unfitted: Whether the estimates are only the pilot's.
        joint: None for a fit.
    """

    alpha: float
    guarantee: str
    details: dict[str, Any]
    divergence: str | None
    answers: list[Answer]
    warnings: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    other_fits: str = ""
    richness: Richness | None = None
    why_not_focused: str = ""
    covers_the_closest: bool = True
    labels_can_swap: bool = False
    zero_matters: bool = False
    is_unfitted: bool = False
    joint: JointSet | None = None

    @property
    def level(self) -> str:
        return f"{100 * (1 - self.alpha):g}%"

    @property
    def is_learned(self) -> bool:
        return any(answer.confirmed is not None for answer in self.answers)

    @property
    def has_focused(self) -> bool:
        return any(answer.focused is not None for answer in self.answers)


def heading(alpha: float) -> str:
    """Of a set."""
    return f"{100 * (1 - alpha):g}% confidence set (α = {alpha:g})"
