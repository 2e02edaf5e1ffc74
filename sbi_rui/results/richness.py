"""Species richness: a lower bound that holds whatever the law of the abundances.

If each taxon's count is Poisson, the counts that are seen come from a mixture of Poissons without
zeros. A component of rate λ stands for 1/(e^λ − 1) unseen taxa for each one seen, so the odds of
unseen to seen taxa are linear in the mixing distribution (Mao and Lindsay, 2007). They are bounded
from below over all such mixtures. A fifth of α allows for chance in the number seen, given which
the number unseen is Negative Binomial.
"""

import math
from typing import Any

import numpy as np
import torch

from sbi_rui.core.arrays import fraction
from sbi_rui.core.errors import InputError, warn
from sbi_rui.core.threads import one_thread
from sbi_rui.fitting.convex import best_mixing
from sbi_rui.fitting.mixing_loss import MixingLoss
from sbi_rui.models import Sample
from sbi_rui.models.functionals import LinearInMixing
from sbi_rui.models.univariate.base import Univariate
from sbi_rui.models.univariate.poisson import PoissonMixture
from sbi_rui.profile.over_mixtures import OverMixtures
from sbi_rui.report.richness import Richness
from sbi_rui.splitting.base import ModelTest

__all__ = ["bound_richness", "has_richness", "richness"]

_FOR_THE_NUMBER_SEEN = 0.2  # of α
_NO_BOUND = 1e6  # estimated odds beyond this come from a probability that has run up to 1
_POOLED = 60  # counts from here up say next to nothing of the unseen taxa, and count as one
_LEAST_RATE = 1e-7
_TOO_FEW_SINGLETONS = 1e-3  # the chance of so few, if they are as common as they should be


def richness(test: ModelTest, *, alpha: float = 0.05) -> Richness:
    """The taxa `observed`, the model's `estimate` of all taxa, and a `lower` bound that needs no
    model.

    Args:
        test: Of a `GeometricMixture` or a `PoissonMixture` with `start=1`, on how often each taxon
            was seen.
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
    fit, seen = torch.tensor(test.fits[:1]), test.n_rows
    once, twice = model.density(fit, torch.tensor([1.0, 2.0]).double())[0]
    diagnostics = _of_singletons(test.all_rows, min(float(once / (once + twice + 1e-300)), 0.5))
    with one_thread(), np.errstate(all="ignore"):
        share = _least_share_unseen(test.all_rows, alpha)
    unseen = stats.nbinom.ppf(_FOR_THE_NUMBER_SEEN * alpha, seen, 1 - share)
    odds = float(model.odds_of_unseen(fit)[0])
    estimate = seen * (1 + odds) if odds < _NO_BOUND else math.inf
    return Richness(seen, estimate, seen + int(unseen), alpha), diagnostics


def _least_share_unseen(sample: Sample, alpha: float) -> float:
    def odds(parameters: list[torch.Tensor]) -> torch.Tensor:
        return 1 / parameters[0].clamp(min=_LEAST_RATE).expm1()

    pooled = Sample.tally(sample.rows.clip(max=_POOLED), sample.counts, None)
    loss = MixingLoss(PoissonMixture(start=1), 0, pooled, _POOLED)
    fit = best_mixing(loss)
    at_the_fit = float(fit.weights @ odds(loss.parameters(fit.places)).flatten().numpy())
    form = LinearInMixing(lambda parameters, share: odds(parameters) - share / (1 - share))
    return OverMixtures(loss, fit, form, at_the_fit / (1 + at_the_fit), (0, 1), 0).end(-1, alpha)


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
