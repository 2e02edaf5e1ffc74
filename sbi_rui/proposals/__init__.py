"""Where to test next. What to use when:

- `boundary`: the default, and the one for sets that are a small part of the space.
- `uncertain`: with the surrogate `gp`, when each test is expensive.
- `uniform`, `sobol`, or a distribution: when the set is a good share of the space.
- `straddle`, `gp_straddle`, `lse`, `look_ahead`, `rays`, `grid`: baselines for research.
- `spread`: for a simulator's runs, with `truncated` and `largest_variance` as baselines.
"""

from collections.abc import Callable, Mapping
from typing import Any

from sbi_rui.core.registry import resolve
from sbi_rui.proposals.boundary import Boundary
from sbi_rui.proposals.distribution import FromDistribution
from sbi_rui.proposals.fixed import Grid, Sobol, Uniform
from sbi_rui.proposals.for_emulators import LargestVariance, Spread, Truncated
from sbi_rui.proposals.level_sets import LSE, GPStraddle, LookAhead
from sbi_rui.proposals.rays import Rays
from sbi_rui.proposals.round import Proposal, Round
from sbi_rui.proposals.straddle import Straddle
from sbi_rui.proposals.uncertain import Uncertain

__all__ = [
    "FOR_EMULATORS",
    "LSE",
    "PROPOSALS",
    "Boundary",
    "GPStraddle",
    "Grid",
    "LargestVariance",
    "LookAhead",
    "Proposal",
    "Rays",
    "Round",
    "Sobol",
    "Spread",
    "Straddle",
    "Truncated",
    "Uncertain",
    "Uniform",
    "as_proposal",
]

PROPOSALS: dict[str, Callable[..., Proposal]] = {
    "boundary": Boundary,
    "uniform": Uniform,
    "sobol": Sobol,
    "straddle": Straddle,
    "gp_straddle": GPStraddle,
    "lse": LSE,
    "look_ahead": LookAhead,
    "rays": Rays,
    "grid": Grid,
    "uncertain": Uncertain,
}
FOR_EMULATORS: dict[str, Callable[..., Proposal]] = {
    "spread": Spread,
    "uniform": Uniform,
    "sobol": Sobol,
    "truncated": Truncated,
    "largest_variance": LargestVariance,
}


def as_proposal(choice: Any, named: Mapping[str, Callable[..., Proposal]] = PROPOSALS) -> Proposal:
    if FromDistribution.suits(choice):
        return FromDistribution(choice)
    return resolve("proposal", choice, named, "propose")
