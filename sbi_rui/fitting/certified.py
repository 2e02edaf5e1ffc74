"""A fit that is the best of all mixtures, and that the model has enough components to hold."""

from typing import NamedTuple

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError
from sbi_rui.core.threads import one_thread
from sbi_rui.divergences import Divergence
from sbi_rui.fitting.convex import best_mixing
from sbi_rui.fitting.mixing_loss import Mixing, MixingLoss, mixing_loss
from sbi_rui.models import Model, Sample
from sbi_rui.models.univariate.count_mixture import CountMixture

__all__ = ["Certified", "certified", "certified_pilot", "is_large", "sized_for"]

_FEW = 3  # components. So few are fitted as fast by descents, and each has quantities of its own.
_SPARE = 2  # components, in a mixture of any size


class Certified(NamedTuple):
    loss: MixingLoss
    mixing: Mixing

    @property
    def theta(self) -> Array:
        return self.loss.model.theta_of(self.mixing.weights, self.mixing.places)

    @property
    def used(self) -> int:
        return len(self.mixing.weights)


def is_large(model: Model) -> bool:
    return isinstance(model, CountMixture) and (model.width > _FEW or model.has_any_size)


def _best(model: Model, divergence: Divergence, sample: Sample) -> Certified | None:
    with one_thread(), np.errstate(all="ignore"):
        loss = mixing_loss(model, divergence, sample)
        return None if loss is None else Certified(loss, best_mixing(loss))


def certified(model: Model, divergence: Divergence, sample: Sample) -> Certified | None:
    best = _best(model, divergence, sample)
    return best if best is not None and best.used <= best.loss.model.width else None


def certified_pilot(model: Model, divergence: Divergence, sample: Sample) -> Array | None:
    """Of a large mixture, (1, P). It lies within the window, and the components that coincide
    share their weight, so that a search can move in every direction from it."""
    if not is_large(model) or (best := certified(model, divergence, sample)) is None:
        return None
    space, theta, width = model.space_for(sample), best.theta, best.loss.model.width
    copied = np.arange(width) % best.used
    theta[:width] = (best.mixing.weights / np.bincount(copied))[copied]
    return theta.clip(space.lower, space.upper)[None]


def sized_for(model: CountMixture, divergence: Divergence, sample: Sample) -> CountMixture:
    """A mixture of any size, with room for what these rows use."""
    if (best := _best(model, divergence, sample)) is None:
        raise InputError(
            "components='any' needs 'kl', 'l2' or 'density_power' with a beta of at most 1, one "
            "range for all the components, and counts that span a few thousand components at most. "
            "Give a number of components."
        )
    return model.sized(best.used + _SPARE)
