"""What each picture of a set shows, as plain records."""

from dataclasses import dataclass

import pandas as pd

from sbi_rui.builder.labels import Labels
from sbi_rui.core.arrays import Array
from sbi_rui.search.pair_projections import PairProjections

__all__ = [
    "ClustersPicture",
    "FitPicture",
    "MixingPicture",
    "PValueCurve",
    "RoundsPicture",
    "SetPicture",
    "SetPictures",
]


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
    label: str = "range over the set"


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
class SetPictures:
    """All that a set can have. They are dear, and so are made only for a page."""

    parameters: SetPicture
    fit: FitPicture | None
    mixing: MixingPicture | None
    clusters: ClustersPicture | None
    rounds: RoundsPicture | None
