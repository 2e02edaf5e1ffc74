"""Warnings of repeated values: too few rows that differ, or a fit that can collapse onto one."""

import numpy as np
import torch

from sbi_rui.divergences import Divergence
from sbi_rui.divergences.density_power import DensityPower
from sbi_rui.fitting.kinds import problem_for
from sbi_rui.models import Law, Model, Sample
from sbi_rui.models.conditional import ConditionalModel
from sbi_rui.models.groups import Groups
from sbi_rui.models.rounding import rounding_step
from sbi_rui.splitting.given import few_groups
from sbi_rui.splitting.pairing import with_bounded_terms
from sbi_rui.thresholds import Studentized, Threshold

__all__ = ["FEWEST_UNUSUAL", "sample_warnings", "unusual_rows"]

_FEWEST, _LEAST_SHARE = 5, 0.02  # fewer repeats than this are chance, or do no harm
FEWEST_UNUSUAL = 10  # rows. With fewer, the terms' own variance cannot be trusted.
_NARROW = 0.01  # of the sd: the width of a spike, where the data lie on no grid


def unusual_rows(model: Model, sample: Sample) -> int:
    """Those whose outcome is not the commonest. Out of trials, the failures are an outcome too."""
    tallies = [model.outcomes(sample)]
    if isinstance(model, ConditionalModel) and np.ptp(trials := model.trials_of(sample.rows)):
        tallies.append(Sample.tally(trials - sample.rows[:, -1], sample.counts))
    return min(tally.size - int(tally.counts.max()) for tally in tallies)


def sample_warnings(
    pilot: Law,
    divergence: Divergence,
    threshold: Threshold,
    sample: Sample,
    groups: Groups | None,
    row: str,
) -> list[str]:
    """Of a large-sample rule on these rows, each of which they call by the words `row`."""
    warnings = [] if groups is None else few_groups(groups)
    unusual = unusual_rows(pilot.model, sample)
    if isinstance(threshold, Studentized) and unusual < FEWEST_UNUSUAL:
        bounded = with_bounded_terms(pilot) if groups is None else ""
        count = f"Only {unusual} {row}(s) differ" if unusual else f"No {row}s differ"
        advice = (
            " Use split_test with a finite-sample rule such as 'betting' or 'hoeffding', and a "
            f"bounded divergence such as {bounded}."
        )
        risk = "may cover too rarely"
        if threshold.floor:
            risk = "leans on the model's likelihood, and may cover too rarely if that is wrong"
        warnings.append(
            f"{count} from the commonest value, so the large-sample rule 'studentized' {risk}."
            + (advice if bounded else "")
        )
    return warnings + _of_ties(pilot, divergence, sample, row)


def _of_ties(pilot: Law, divergence: Divergence, sample: Sample, row: str) -> list[str]:
    """A warning if the pilot is a spike on a repeated value, or the projection must be one.

    Under `density_power` a normal spike beats every other normal once the value's share passes
    β/(1 + β)^(3/2), which is 35% for `l2`.
    """
    model = pilot.model
    if model.discrete or model.work.draws:
        return []
    outcomes = model.outcomes(sample)
    tied = outcomes.counts >= max(_FEWEST, _LEAST_SHARE * outcomes.size)
    if outcomes.rows.ndim > 1 or not tied.any():
        return []
    step = rounding_step(outcomes.rows.repeat(1 + tied))
    width = step or _NARROW * float(outcomes.sd) or 1.0
    with torch.no_grad():
        density = pilot.density(pilot.theta.new_tensor(sample.rows))[0].numpy()
    outcome = sample.rows if sample.rows.ndim == 1 else sample.rows[:, -1]
    which = outcomes.rows.searchsorted(outcome)
    spiked = which[tied[which] & (density * width > 1)]  # more than all the mass in one step
    commonest = outcomes.counts.argmax()
    if len(spiked):
        commonest = spiked[outcomes.counts[spiked].argmax()]
    elif not _must_collapse(pilot, divergence, sample, outcomes.weights[commonest], width):
        return []
    least = f"{step:g}, the rounding step" if step else "the precision of a measurement"
    return [
        f"The data have tied values: {outcomes.weights[commonest]:.0%} of the {row}s repeat "
        f"{outcomes.rows[commonest]:g}. A continuous model can collapse onto a repeated value, so "
        "the set may describe that spike and not the spread of the data. Use a model for counts, "
        f"or 'kl' with a single component, or bound the scale below at about {least}."
    ]


def _must_collapse(
    pilot: Law, divergence: Divergence, sample: Sample, share: float, width: float
) -> bool:
    if not isinstance(divergence, DensityPower):
        return False
    problem = problem_for(pilot.model, sample)
    space, floors = problem.window, problem.floors
    can_narrow = any(
        space.limits[0][space.index(name)] < width / 3 for name in floors if name in space.names
    )
    return can_narrow and share > divergence.beta / (1 + divergence.beta) ** 1.5
