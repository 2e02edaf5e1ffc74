"""The guard, which rejects poor local fits. It tests every row, by cross-validation.

The rows are dealt into five folds, and each fold's *rival* is the best fit to the other four. With
T_i = ℓ_i(θ) − ℓ_i(the rival of i's fold), the N terms are scored as `studentized` scores them, and

    p_guard = max( 2(1 − Φ(score)),  exp(−ΣT/φ) ).

The 2 pays for the overlap between the rivals' rows. The second form keeps terms that hardly vary,
as when there are no events, from counting as evidence. φ is 1 under `kl`, and else the unit that
puts the loss on the scale of a log likelihood.
"""

import copy
import math
from collections.abc import Sequence
from functools import cached_property
from itertools import groupby, islice
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.core.seeds import generator
from sbi_rui.divergences.base import RowWise
from sbi_rui.fitting.base import RowLoss
from sbi_rui.fitting.local_fits import LocalFits
from sbi_rui.fitting.minima import Minimum, best_by_cell
from sbi_rui.fitting.pilot import fit_pilots
from sbi_rui.models import Law
from sbi_rui.protocol import Verdict
from sbi_rui.sharp.folds import Folds
from sbi_rui.splitting.base import ModelTest
from sbi_rui.splitting.given import Checked
from sbi_rui.splitting.ties import sample_warnings
from sbi_rui.splitting.workload import workload_of
from sbi_rui.thresholds import Studentized, Terms

__all__ = ["FoldTest", "SavedGuard"]


class SavedGuard(NamedTuple):
    """What a saved file keeps of a guard, so that it answers alike on any machine."""

    fit: Array
    rivals: Array
    folds: Folds

    def arrays(self) -> list[Array]:
        return [self.fit, self.rivals, self.folds.row, self.folds.count, self.folds.fold]

    @classmethod
    def of(cls, arrays: list[Array]) -> "SavedGuard":
        return cls(arrays[0], arrays[1], Folds(*arrays[2:]))


class FoldTest(ModelTest):
    """Its `origin` is the rows or the split test that it was made from. A saved one has none."""

    divergence: RowWise
    threshold: Studentized
    is_split = False
    guarantee = (
        "With probability about 1 − α or more the set covers the closest fit. This rests on a "
        "large-sample argument and on simulation."
    )

    def __init__(
        self,
        fits: LocalFits,
        threshold: Studentized,
        seed: int,
        *,
        origin: Checked | ModelTest | None = None,
        saved: SavedGuard | None = None,
    ) -> None:
        self.local_fits = fits
        self.model, self.divergence, self.sample = fits.model, fits.divergence, fits.sample
        self.seed, self.space, self.n_rows = seed, fits.space, fits.sample.size
        self.threshold, self.origin, self._fitted = threshold, origin, saved
        self.pilot_law = Law(self.model, torch.tensor(fits.near[None]))
        self._watch_the_model()

    def restored(self, saved: SavedGuard) -> "FoldTest":
        fits = LocalFits(self.model, self.divergence, self.sample, saved.fit)
        return FoldTest(fits, self.threshold, self.seed, origin=self.origin, saved=saved)

    @property
    def first_fits(self) -> Array:
        return self.local_fits.first_fits

    @property
    def loss(self) -> RowLoss:
        return self.local_fits.loss

    @property
    def minima(self) -> list[Minimum]:
        return self.local_fits.minima

    @property
    def fits(self) -> Array:
        return best_by_cell(self.minima)

    @property
    def estimate(self) -> Array:
        return self.minima[0].theta.copy()

    @property
    def hints(self) -> Array:
        return np.vstack([self.fits, self.first_fits])

    @property
    def other_fits(self) -> Array:
        return np.array([minimum.theta for minimum in self.minima])[1:]

    @property
    def fitted(self) -> SavedGuard:
        self.fit_rivals([self])
        assert self._fitted is not None
        return self._fitted

    @staticmethod
    def fit_rivals(guards: Sequence["FoldTest"]) -> None:
        """The rivals that are still wanted. Those of one model are fitted faster in one batch."""
        wanted = [guard for guard in guards if guard._fitted is None]  # noqa: SLF001
        for (model, divergence), batch in groupby(wanted, attrgetter("model", "divergence")):
            folds_by_guard = {guard: Folds.dealt(guard.sample) for guard in batch}
            training, seeds = [], []
            for guard, folds in folds_by_guard.items():
                training += (rests := folds.others(guard.sample))
                seeds += generator(guard.seed, "rivals").integers(2**62, size=len(rests)).tolist()
            pilots = iter(fit_pilots(model, divergence, training, seeds))
            for guard, folds in folds_by_guard.items():
                fit, rivals = guard.pilot_law.theta[0], list(islice(pilots, folds.fold.max() + 1))
                guard._fitted = SavedGuard(fit.numpy(), np.array(rivals), folds)  # noqa: SLF001

    @cached_property
    def _x(self) -> Tensor:
        return self.pilot_law.theta.new_tensor(self.sample.rows)

    @cached_property
    def _weights(self) -> Tensor:
        return self._x.new_tensor(self.sample.weights)

    def _law(self, theta: Array) -> Law:
        at = self._x.new_tensor(theta)
        return Law(self.model, self.model.spikes.resolvable(at) if self._integrates else at)

    @cached_property
    def _integrates(self) -> bool:
        return self.divergence.nodes_for(self.pilot_law, self._x) > 0

    @cached_property
    def _against(self) -> tuple[Tensor | None, Terms, float]:
        """The entries' rows, unless each has its own; the rivals' losses, as terms; and φ."""
        _, rivals, folds = self.fitted
        with torch.no_grad():
            losses = self.divergence.row_losses(self._law(rivals), self._x)[folds.fold, folds.row]
            scale = self.divergence.scale(self.pilot_law, self.sample)
        weights = self._x.new_tensor(folds.count / self.n_rows)
        terms = Terms(losses.new_zeros(1, 1), losses, weights, self.n_rows, scale)
        terms.log_ratios, terms.groups = not self.divergence.beta, folds.groups(self.sample)
        is_plain = np.array_equal(folds.row, np.arange(len(self._x)))
        rows = None if is_plain else torch.from_numpy(folds.row)
        return rows, terms, self.divergence.unit(self.pilot_law, self.sample)

    @cached_property
    def _workload(self) -> tuple[float, int]:
        parts = self.model, self.divergence, self.threshold
        return workload_of(*parts, self.pilot_law, self._x, self.sample)

    @property
    def cost(self) -> float:  # type: ignore[override]
        return self._workload[0]

    def verdict(self, theta: Array) -> Verdict:
        return Verdict.in_chunks(self._verdict, theta, self._workload[1])

    def _verdict(self, theta: Array) -> Verdict:
        (rows, rivals, unit), beside = self._against, (self.pilot_law, self._x, self._weights)
        constant, losses, noise = self.divergence.losses_beside(self._law(theta), *beside)
        losses, terms = losses if rows is None else losses.index_select(1, rows), copy.copy(rivals)
        both_impossible = None if rivals.rows.isfinite().all() else losses == rivals.rows
        terms.constant, terms.rows, terms.noise = constant, losses.sub_(rivals.rows), noise
        if both_impossible is not None:
            terms.rows.masked_fill_(both_impossible, 0)
        of_the_sum = -terms.mean().numpy() * (self.n_rows / unit)
        studentized = self.threshold.judge(terms).log_p + math.log(2)
        return Verdict.from_log_p(np.maximum(studentized, of_the_sum))

    @cached_property
    def cautions(self) -> list[str]:
        return self.local_fits.problem.cautions("rows")

    @cached_property
    def warnings(self) -> list[str]:
        parts = self.pilot_law, self.divergence, self.threshold
        return self.cautions + sample_warnings(*parts, self.sample, self.sample.groups, "row")
