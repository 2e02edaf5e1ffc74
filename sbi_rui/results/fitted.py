"""A model fitted to all its rows: what every answer of a fit starts from."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch

from sbi_rui.core.arrays import Array
from sbi_rui.core.threads import one_thread
from sbi_rui.fitting.certified import Certified, is_large, with_fewer_components
from sbi_rui.fitting.local_fits import LocalFits
from sbi_rui.fitting.minima import Minimum
from sbi_rui.models import Law
from sbi_rui.models.custom.emulated import Emulated
from sbi_rui.models.quantities.named import Named, all_named
from sbi_rui.models.smooth import SmoothModel
from sbi_rui.models.watching import watched
from sbi_rui.profile.counting import CountedFits, counted
from sbi_rui.sharp.conditions import require_smooth
from sbi_rui.simulation.emulator import Emulator
from sbi_rui.simulation.misfit import misfit_of
from sbi_rui.splitting.ties import sample_warnings
from sbi_rui.thresholds import Studentized

__all__ = ["Fitted"]


class Fitted:
    """Each part is worked out when it is first asked for."""

    def __init__(self, local_fits: LocalFits) -> None:
        self._first_fit = Law(local_fits.model, torch.tensor(local_fits.near[None]))
        require_smooth(self._first_fit)
        assert isinstance(local_fits.model, SmoothModel)
        self.local_fits, self.model = local_fits, local_fits.model
        self.divergence, self.sample, self.space = (
            local_fits.divergence,
            local_fits.sample,
            local_fits.space,
        )
        self._density = watched(self._first_fit, self.sample, self.space)

    def require_unchanged(self) -> None:
        if self._density is not None:
            self._density.require()

    def named(self, quantities: Any) -> list[Named]:
        return all_named(quantities, self.model, self.space)

    @cached_property
    def certified(self) -> Certified | None:
        """The fit as the best of all mixtures, if the model is large or has a component to
        spare."""
        if self.model.components is None:
            return None
        best = self.local_fits.certified
        return (
            best if best and (is_large(self.model) or best.used < self.model.work.width) else None
        )

    def suited_to(self, quantities: Sequence[Named]) -> "Fitted":
        """With only the components that matter, if they need local fits and can tell no other."""
        are_local = [quantity for quantity in quantities if self.is_local(quantity)]
        if not (are_local and all(quantity.is_of_the_mixing for quantity in quantities)):
            return self
        return self._with_fewer_components or self

    @cached_property
    def _with_fewer_components(self) -> "Fitted | None":
        if (fewer := with_fewer_components(self.model, self.sample)) is None:
            return None
        local_fits = LocalFits(fewer, self.divergence, self.sample)
        return Fitted(local_fits.with_effort(self.local_fits.effort))

    def is_local(self, quantity: Named) -> bool:
        """Whether it is profiled around the local fits, and not over all mixtures."""
        return quantity.in_mixing is None or self.certified is None

    @cached_property
    def minima(self) -> list[Minimum]:
        """A large mixture whose fit is certified needs no search for others."""
        if not is_large(self.model) or (best := self.certified) is None:
            return self.local_fits.minima
        loss, cell, theta = self.local_fits.loss, self.space.cells[0], best.theta
        x, has_a_spare = loss.coordinates.of(theta), best.used < self.model.work.width
        value = float(loss.values(x[None])[0] @ loss.counts)
        return [Minimum(x, theta, value, cell, loss.coordinates.bounds(cell), True, has_a_spare)]

    @property
    def estimate(self) -> Array:
        return self.minima[0].theta.copy()

    @cached_property
    def counted(self) -> CountedFits:
        return counted(self.local_fits)

    @cached_property
    def misfit(self) -> float:
        """The p-value of the test that a simulator is right."""
        if not isinstance(model := self.model, Emulated):
            return math.nan
        assert isinstance(model.emulator, Emulator)
        with one_thread():
            return misfit_of(model.emulator, self.estimate, self.sample, model.simulations)

    @cached_property
    def warnings(self) -> list[str]:
        """Those of the data."""
        rule = self._first_fit, self.divergence, Studentized()
        of_the_rule = sample_warnings(*rule, self.sample, self.sample.groups, "row")
        return self.local_fits.problem.cautions("rows") + of_the_rule
