"""Species richness: the lower bound that a Geometric or Poisson mixture of abundances implies.

Counts start at 1, so a component that gives a 0 the chance z stands for 1/(1 − z) taxa for each one
seen. The odds of unseen to seen taxa are o = Σ w z/(1 − z), and the share unseen is o/(1 + o). That
share is bounded from below at level 0.8α. The rest of α allows for chance in the number seen, given
which the number unseen is Negative Binomial.
"""

import math
from typing import Any

import numpy as np
import torch

from sbi_rui.core.arrays import Array, fraction
from sbi_rui.core.errors import InputError, warn
from sbi_rui.core.seeds import generator
from sbi_rui.core.threads import one_thread
from sbi_rui.models import Sample
from sbi_rui.models.quantities.named import Named
from sbi_rui.models.univariate.base import Univariate
from sbi_rui.report.richness import Richness
from sbi_rui.results.exploration import diagnostics_of_ends
from sbi_rui.results.quantities import searchable
from sbi_rui.results.slabs import slabs_of
from sbi_rui.search.endpoints.context import Context
from sbi_rui.search.endpoints.options import Options
from sbi_rui.search.endpoints.projection import Projection, project
from sbi_rui.search.endpoints.search import Search
from sbi_rui.search.exact import Exact
from sbi_rui.search.sampling.set_sample import SetSampler
from sbi_rui.sharp.making import as_sharp
from sbi_rui.sharp.tests import SharpTest
from sbi_rui.splitting.base import ModelTest

__all__ = ["bound_richness", "has_richness", "richness"]

_FOR_THE_ODDS = 0.8  # of α
_NO_BOUND = 1e6  # estimated odds beyond this come from a probability that has run up to 1
_SET_SAMPLE = 100_000  # exact tests that find a split set's members to search from
_TOO_FEW_SINGLETONS = 1e-3  # the chance of so few, if they are as common as they should be
_NAME = "the share of taxa unseen"


def richness(test: ModelTest, *, alpha: float = 0.05) -> Richness:
    """The taxa `observed`, and the `estimate` and `lower` bound of all taxa that the model implies.

    Args:
        test: Of a `GeometricMixture` or a `PoissonMixture` with `start=1`, on how often each taxon
            was seen. One from `sharp_test` gives a focused bound, which is the higher.
        alpha: The bound has confidence 1 − α.
    """
    if not has_richness(test):
        raise InputError(
            "richness needs a test of a GeometricMixture or a PoissonMixture with start=1, from "
            "split_test or sharp_test and without groups. The other models are not truncated at "
            "zero, and so imply no unseen taxa."
        )
    bound, diagnostics = bound_richness(test, fraction(alpha, "alpha"))
    for text in diagnostics:
        warn(text)
    return bound


def has_richness(test: Any) -> bool:
    if not (isinstance(test, ModelTest) and isinstance(test.model, Univariate)):
        return False
    if test.only_alpha is not None:
        return False
    by_taxa = test.sample.groups is None  # the chance in the number seen assumes it
    return by_taxa and test.model.odds_of_unseen(test.pilot_law.theta) is not None


def bound_richness(test: ModelTest, alpha: float) -> tuple[Richness, list[str]]:
    from scipy import stats

    model: Any = test.model

    def odds_of(theta: Array) -> Array:
        return model.odds_of_unseen(torch.tensor(theta)).numpy()

    def share_of(theta: Array) -> Array:
        """Of taxa unseen. A search's precision follows the range, which for the odds has no end."""
        return 1 - 1 / (1 + odds_of(theta))

    share = Named(_NAME, share_of, share_of, (0, 1), only_lower=True)
    boundary, seen = test.boundary(_FOR_THE_ODDS * alpha), test.n_rows
    if isinstance(test, SharpTest):
        ((_, interval, _),), diagnostics = slabs_of(as_sharp(test), [share], boundary)
    else:
        interval, diagnostics = _over_the_split_set(test, share, boundary), list(test.warnings)
    diagnostics += diagnostics_of_ends({_NAME: interval})
    once, twice = model.density(torch.tensor(test.fits[:1]), torch.tensor([1.0, 2.0]).double())[0]
    diagnostics += _of_singletons(test.all_rows, min(float(once / (once + twice + 1e-300)), 0.5))
    if test.divergence.nu > 1:
        diagnostics.append(
            f"Under {test.divergence.name!r} the set may miss the closest mixture, so the bound on "
            "richness has no guarantee. Use 'l2' or 'kl'."
        )
    least = min(interval.lower, 1 - 1 / _NO_BOUND) if interval.pieces else 0.0
    unseen = stats.nbinom.ppf((1 - _FOR_THE_ODDS) * alpha, seen, 1 - least)
    fitted = float(odds_of(test.fits[:1])[0])
    estimate = seen * (1 + fitted) if fitted < _NO_BOUND else math.inf
    return Richness(seen, estimate, seen + int(unseen), alpha), diagnostics


def _of_singletons(sample: Sample, share: float) -> list[str]:
    """Of the taxa that are seen once or twice, at least this `share` should be seen once."""
    from scipy import stats

    once, twice = (int(sample.counts[sample.rows == k].sum()) for k in (1, 2))
    if once and stats.binom.cdf(once, once + twice, share) > _TOO_FEW_SINGLETONS:
        return []
    tally = (
        f"Only {once:,} taxa were seen once and {twice:,} twice"
        if once
        else "No taxon was seen just once"
    )
    return [
        f"{tally}. Denoisers such as DADA2, and filters on abundance, remove those singletons. The "
        "number of unseen taxa rests on them, so if they were removed, neither its estimate nor "
        "its bound means anything. Use a table that keeps them, or quote the taxa that were seen."
    ]


def _over_the_split_set(test: ModelTest, share: Named, boundary: float) -> Projection:
    rng, test = generator(0, "richness"), test.within(test.window_holding(test.hints))
    exact = Exact(test)
    with one_thread():
        known = test.hints[exact(test.hints) <= boundary]
        if (
            chains := SetSampler(exact, boundary, _SET_SAMPLE).unaided(known, rng).chains
        ) is not None:
            known = np.vstack([known, test.space.from_unit(chains.points)])
        search = Search(Context(test, boundary, known, Options.for_test(test), seed=0), rng)
        return project(search, [searchable(share, test, boundary, warn)], pieces=False)[0]
