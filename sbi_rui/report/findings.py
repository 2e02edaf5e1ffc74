"""The plain record that all text, plots and pages are drawn from. Nothing in it runs a test."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from sbi_rui.builder.audit import Audit
from sbi_rui.builder.labels import Labels
from sbi_rui.core.arrays import Array
from sbi_rui.report.richness import Richness
from sbi_rui.search.endpoints.projection import Projection
from sbi_rui.search.pair_projections import PairProjections
from sbi_rui.search.sampling.volume import Volume
from sbi_rui.spaces import Space

__all__ = [
    "Answer",
    "ClustersPicture",
    "Findings",
    "FitPicture",
    "Focus",
    "Lead",
    "MixingPicture",
    "PValueCurve",
    "RoundsPicture",
    "SetPicture",
    "heading",
]


class Focus(NamedTuple):
    """A quantity's interval by itself. A `failed_check` says why the profile did not serve."""

    interval: Projection
    failed_check: str | None
    p_value: float  # against 0; NaN where that means nothing
    usual: tuple[float, float]  # the sandwich interval; NaN where there is none

    @property
    def basis(self) -> str:
        return "profile" if self.failed_check is None else "projection"


class Answer(NamedTuple):
    """One quantity, which cannot pass its `limits`."""

    name: str
    meaning: str  # a sentence, if the name does not explain itself
    limits: tuple[float, float]
    estimate: float
    simultaneous: Projection
    focus: Focus | None
    confirmed: tuple[float, float] | None = None  # by exact members, if the interval is learned

    @property
    def focused(self) -> Projection | None:
        return None if self.focus is None else self.focus.interval

    @property
    def is_undetermined(self) -> bool:
        """Whether its intervals span its whole range."""
        each = self.simultaneous, self.focused or self.simultaneous
        return all((own.lower, own.upper) == self.limits for own in each)


@dataclass(frozen=True)
class Lead:
    """The quantities that a summary opens with, and what must be said of them.

    Attributes:
        divergence: Its title. None for a test that has no model.
        covers_the_closest: False where the set is promised only a near-best θ.
        cautions: Diagnostics of these answers, which do not touch the set itself.
        zero_matters: Whether a reader asks if each is 0, as of a regression's coefficients.
        is_unfitted: Whether the estimates are only the pilot's.
    """

    answers: list[Answer]
    divergence: str | None
    covers_the_closest: bool
    why_not_focused: str
    cautions: list[str]
    richness: Richness | None
    labels_can_swap: bool
    zero_matters: bool
    is_unfitted: bool = False

    @property
    def is_learned(self) -> bool:
        return any(answer.confirmed is not None for answer in self.answers)

    @property
    def has_focused(self) -> bool:
        return any(answer.focused is not None for answer in self.answers)


@dataclass(frozen=True)
class PValueCurve:
    """The p-value along the only free parameter, as (values, p-values)."""

    stretches: list[tuple[Array, Array]]  # one for each piece of the space that has length
    points: tuple[Array, Array]


@dataclass(frozen=True)
class SetPicture:
    """The set in the parameters `names`. `outline` is None if no member was found.

    `estimate` and `truth` have a row a θ, and a column for each of the names. `filled` lists the
    pairs of columns that may take almost any two values from their intervals.
    """

    alpha: float
    boundary: float
    names: list[str]
    out_of: int | None  # the number of parameters, if some free ones were left out unasked
    outline: PairProjections | PValueCurve | None
    estimate: Array | None
    estimate_name: str
    truth: Array | None
    filled: frozenset[tuple[int, int]] = frozenset()
    is_learned: bool = False


@dataclass(frozen=True)
class FitPicture:
    """The data, and the `band` of fitted densities: `lower`, `upper` and `estimate` by value."""

    values: Array
    counts: Array
    discrete: bool
    band: pd.DataFrame
    estimate_name: str


@dataclass(frozen=True)
class MixingPicture:
    """The `band` of cumulative weights: `lower`, `upper` and `estimate` by a component's mean."""

    band: pd.DataFrame
    of_counts: bool


@dataclass(frozen=True)
class ClustersPicture:
    """The sorted components of some θ, of which the first is the fit, and some of the `rows`."""

    variables: list[str]
    rows: Array
    weights: Array  # (θ, K)
    means: Array  # (θ, K, D)
    covariances: Array | None  # (θ, K, D, D). Latent classes have none.


@dataclass(frozen=True)
class RoundsPicture:
    labels: Labels
    boundary: float
    history: pd.DataFrame


@dataclass(frozen=True)
class Findings:
    """What is known of a set. The pictures are expensive, and are there only when a page is wanted.

    Attributes:
        details: How the test was made, as the test tells it.
        window: The search window, which `volume` is a fraction of.
        intervals: A row for each parameter, as `ConfidenceSet.intervals` gives it.
        projections: The same by name, with their pieces.
        points: The single points of the space that are members.
        settings: Those of the build, as plain values.
        exact_tests: How many were spent on each step.
    """

    alpha: float
    guarantee: str
    lead: Lead
    details: dict[str, Any]
    window: Space
    intervals: pd.DataFrame
    projections: dict[str, Projection]
    points: Array
    volume: Volume
    audit: Audit
    warnings: list[str]
    settings: dict[str, Any]
    rounds: int
    exact_tests: dict[str, int]
    is_exact_faster: bool = False
    set_picture: SetPicture | None = None
    fit_picture: FitPicture | None = None
    mixing_picture: MixingPicture | None = None
    clusters_picture: ClustersPicture | None = None
    rounds_picture: RoundsPicture | None = None


def heading(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}% confidence set (α = {alpha:g})"
