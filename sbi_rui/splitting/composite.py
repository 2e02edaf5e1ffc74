"""Does one family fit at least as well as another?"""

from dataclasses import dataclass
from typing import Any

import torch

from sbi_rui.core.errors import InputError, warn
from sbi_rui.divergences import divergence_for
from sbi_rui.divergences.base import RowWise
from sbi_rui.divergences.summaries import SummaryDistance
from sbi_rui.fitting.kinds import bound
from sbi_rui.models import Law, Model
from sbi_rui.models.base import as_model
from sbi_rui.models.conditional import ConditionalModel
from sbi_rui.models.regression.base import Regression
from sbi_rui.models.regression.shared_design import on_one_design
from sbi_rui.search.endpoints.peak import least_score
from sbi_rui.splitting.given import unpacked
from sbi_rui.splitting.single import SplitTest
from sbi_rui.splitting.split import split_test
from sbi_rui.thresholds import SplitLRT

__all__ = ["CompositeResult", "composite_test"]

_SPIKE_GAIN = 0.1  # in score: a spike that gains less than this has not decided the p-value


@dataclass(frozen=True)
class CompositeResult:
    """`theta` is the member of the null family that attains `p_value`; `pilot` is its rival."""

    p_value: float
    theta: dict[str, float]
    pilot: dict[str, float]
    guarantee: str
    warnings: list[str]

    def __str__(self) -> str:
        lines = [f"p = {self.p_value:.4g}", self.guarantee]
        return "\n".join(lines + [f"Warning: {text}" for text in self.warnings])


def composite_test(
    data: Any,
    null: Model,
    alternative: Model,
    *,
    divergence: Any = "kl",
    threshold: Any = "studentized",
    counts: Any = None,
    groups: Any = None,
    test_fraction: float = 0.5,
    seed: int = 0,
) -> CompositeResult:
    """Test that the family `null` fits at least as well as the family `alternative`.

    The pilot comes from the alternative, and the p-value is the largest over the null family.
    Neither family need hold the truth. The other arguments are those of `split_test`.
    """
    given = unpacked(as_model(alternative), data, counts, groups)
    if isinstance(divergence_for(alternative, divergence), SummaryDistance):
        raise InputError("Summaries are learned for one family, so compare two under 'mmd'.")
    null_data = unpacked(as_model(null), data, counts, groups).data
    if isinstance(null, Regression) and isinstance(alternative, Regression):
        null, alternative, data = on_one_design(
            null, null_data, alternative, given.data, given.counts
        )
    else:
        null = bound(null, null_data, given.counts)
        data = given.data
        null.read(null_data)
    rival = split_test(
        data,
        alternative,
        divergence=divergence,
        threshold=threshold,
        counts=given.counts,
        groups=given.groups,
        test_fraction=test_fraction,
        seed=seed,
    )
    _require_comparable(null, rival)
    test = SplitTest(
        null,
        rival.test_rows,
        Law(rival.model, torch.tensor(rival.pilot[None])),
        divergence=rival.divergence,
        threshold=rival.threshold,
        counts=rival.test_counts,
        groups=rival.test_groups,
        pilot_rows=rival.pilot_sample,
        seed=rival.seed,
    )
    best, settled = least_score(test, seed)
    warnings = test.warnings
    for text in test.description.diagnostics(best[None], float(test.score(best)) + _SPIKE_GAIN):
        warnings.append(
            f"The largest p-value belongs to an odd θ, so the test has no power. {text}"
        )
    if not settled:
        warnings.append(
            "Independent searches did not agree on the largest p-value over the null family, so "
            "the p-value may be too small."
        )
    for text in warnings:
        warn(text)
    return CompositeResult(
        float(test.p_value(best)),
        dict(zip(test.space.names, best.tolist(), strict=True)),
        dict(zip(rival.space.names, rival.pilot.tolist(), strict=True)),
        _guarantee(test, rival.model),
        warnings,
    )


def _require_comparable(null: Model, rival: SplitTest) -> None:
    pair = null, rival.model
    if null.discrete != rival.model.discrete:
        raise InputError("One family is for counts and the other is not: they cannot be compared.")
    if null.has_density != rival.model.has_density:
        raise InputError("One family is a loss and the other is not: they cannot be compared.")
    columns = [list(family.variables) for family in pair if isinstance(family, ConditionalModel)]
    if any(columns) and columns != [columns[0]] * 2:
        raise InputError(
            "Both families must be of one kind, and read the same columns in the same order. "
            "Write the null as the alternative with some parameters fixed."
        )
    alike = all(family.is_univariate for family in pair) or isinstance(rival.divergence, RowWise)
    if alike:
        return
    if len({(type(family), str(family.settings.get("covariance"))) for family in pair}) > 1:
        raise InputError(f"{rival.divergence.name!r} cannot compare these families. Use 'kl'.")


def _guarantee(test: SplitTest, alternative: Model) -> str:
    divergence = test.divergence
    names = repr(test.model), repr(alternative)
    if isinstance(test.threshold, SplitLRT):
        claim = f"{names[0]} holds the truth"
    elif divergence.nu == 1:
        claim = f"{names[0]} fits at least as well as {names[1]} in {divergence.title}"
    else:
        claim = (
            f"ν = {divergence.nu:.3g} times the {divergence.title} from the truth to {names[0]} is "
            f"at most that to {names[1]}, which is a stronger claim than an equal fit"
        )
    return f"The null hypothesis is that {claim}. The p-value is valid {test.threshold.validity}."
