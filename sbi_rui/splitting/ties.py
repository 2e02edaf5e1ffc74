"""Noticing that a continuous model has met repeated values, onto which its fit can collapse."""

import torch

from sbi_rui.divergences import Divergence
from sbi_rui.divergences.density_power import DensityPower
from sbi_rui.models import Law, Sample, Simulator
from sbi_rui.models.rounding import rounding_step

__all__ = ["tie_warnings"]

_FEWEST, _LEAST_SHARE = 5, 0.02  # fewer repeats than this are chance, or do no harm
_NARROW = 0.01  # of the sd: the width of a spike, where the data lie on no grid


def tie_warnings(pilot: Law, divergence: Divergence, sample: Sample) -> list[str]:
    """A warning if the pilot is a spike on a repeated value, or the projection must be one.

    Under `density_power` a normal spike beats every other normal once the value's share passes
    β/(1 + β)^(3/2), which is 35% for `l2`.
    """
    model = pilot.model
    if model.discrete or isinstance(model, Simulator):
        return []
    outcomes = model.outcomes(sample)
    tied = outcomes.counts >= max(_FEWEST, _LEAST_SHARE * outcomes.size)
    if outcomes.rows.ndim > 1 or not tied.any():
        return []
    step = rounding_step(outcomes.rows.repeat(1 + tied))
    width = step or _NARROW * float(outcomes.sd) or 1.0
    with torch.no_grad():
        density = pilot.density(pilot.theta.new_tensor(sample.rows))[0].cpu().numpy()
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
        f"The data have tied values: {outcomes.weights[commonest]:.0%} of the test rows repeat "
        f"{outcomes.rows[commonest]:g}. A continuous model can collapse onto a repeated value, so "
        "the set may describe that spike and not the spread of the data. Use a model for counts, "
        f"or 'kl' with a single component, or bound the scale below at about {least}."
    ]


def _must_collapse(
    pilot: Law, divergence: Divergence, sample: Sample, share: float, width: float
) -> bool:
    if not isinstance(divergence, DensityPower):
        return False
    space, floors = pilot.model.space_for(sample), pilot.model.scale_floors(sample)
    can_narrow = any(
        space.limits[0][space.index(name)] < width / 3 for name in floors if name in space.names
    )
    return can_narrow and share > divergence.beta / (1 + divergence.beta) ** 1.5
