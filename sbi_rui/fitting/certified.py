"""The best of all mixtures, which is a model's fit if that has enough components to hold it."""

from typing import NamedTuple

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError
from sbi_rui.core.threads import one_thread
from sbi_rui.divergences import KL, Divergence
from sbi_rui.fitting.convex import best_mixing
from sbi_rui.fitting.mixing_loss import Mixing, MixingLoss, mixing_loss
from sbi_rui.models import Model, Sample
from sbi_rui.models.univariate.count_mixture import CountMixture

__all__ = ["Certified", "certified", "is_large", "require_sized", "with_fewer_components"]

_FEW = 3  # components. So few are fitted as fast by descents, and each has quantities of its own.
_SPARE = 2  # components, beyond those that the best of all mixtures uses


class Certified(NamedTuple):
    """A `model` of any size has been given room for the components that are used."""

    model: CountMixture
    loss: MixingLoss
    mixing: Mixing

    @property
    def _short(self) -> Array:
        return np.r_[self.mixing.weights, self.model.parameter_at(self.mixing.places)]

    @property
    def theta(self) -> Array:
        return self.model.padded(self._short[None])[0]

    @property
    def used(self) -> int:
        return len(self.mixing.weights)

    @property
    def pilot(self) -> Array:
        """(1, P), within the window."""
        space = self.model.space_for(self.loss.sample)
        return self.model.filled(self._short[None]).clip(space.lower, space.upper)


def is_large(model: Model) -> bool:
    return isinstance(model, CountMixture) and (model.width > _FEW or model.has_any_size)


def require_sized(model: Model) -> None:
    if isinstance(model, CountMixture) and model.has_any_size:
        raise InputError(
            "Only fit takes components='any'. A test needs a number, such as components=10."
        )


def with_fewer_components(model: Model, sample: Sample) -> CountMixture | None:
    """A large mixture with only as many as can matter on these rows, if that is fewer."""
    if not (is_large(model) and (best := certified(model, KL(), sample))):
        return None
    fewer = best.model.with_components(best.used + _SPARE)
    assert isinstance(fewer, CountMixture)
    return fewer if fewer.width < best.model.width else None


def certified(model: Model, divergence: Divergence, sample: Sample) -> Certified | None:
    if not isinstance(model, CountMixture):
        return None
    with one_thread(), np.errstate(all="ignore"):
        loss = mixing_loss(model, divergence, sample)
        mixing = None if loss is None else best_mixing(loss)
    if loss is not None and mixing is not None:
        model = model.sized(len(mixing.weights) + _SPARE) if model.has_any_size else model
        return Certified(model, loss, mixing) if len(mixing.weights) <= model.width else None
    if model.has_any_size:
        raise InputError(
            "components='any' needs 'kl', 'l2' or 'density_power' with a beta of at most 1, one "
            "range for all the components, and counts that span a few thousand components at most. "
            "Give a number of components."
        )
    return None
