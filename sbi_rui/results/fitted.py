"""A model fitted to all its rows: what every answer of a fit starts from."""

from functools import cached_property
from typing import Any

import torch

from sbi_rui.core.arrays import Array
from sbi_rui.fitting.local_fits import LocalFits
from sbi_rui.models import Law
from sbi_rui.models.quantities.named import Named, all_named
from sbi_rui.models.smooth import SmoothModel
from sbi_rui.models.watching import watched
from sbi_rui.profile.counting import CountedFits, counted
from sbi_rui.sharp.conditions import require_smooth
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

    @property
    def estimate(self) -> Array:
        return self.local_fits.minima[0].theta.copy()

    @cached_property
    def counted(self) -> CountedFits:
        return counted(self.local_fits)

    @cached_property
    def warnings(self) -> list[str]:
        """Those of the data."""
        rule = self._first_fit, self.divergence, Studentized()
        of_the_rule = sample_warnings(*rule, self.sample, self.sample.groups, "row")
        return self.local_fits.problem.cautions("rows") + of_the_rule
