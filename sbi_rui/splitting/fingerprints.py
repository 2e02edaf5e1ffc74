"""What a surrogate is told of P_θ: its density at some probes, and how it fares on the rows."""

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.divergences import Divergence
from sbi_rui.models import Law, Sample

__all__ = ["CAP", "LEAST_SD", "MOST_ROWS", "Summaries", "probes_of", "summaries_of"]

MOST_ROWS = 4096  # that summaries are taken over. Saved networks rest on this number.
CAP, LEAST_SD = 5.0, 0.01  # in the unit of the terms, as in the default rule


def probes_of(sample: Sample, dim: int, discrete: bool) -> Array:
    """Quantiles of the rows, dense in the tails. Of several variables, evenly spaced rows."""
    rows = sample.rows
    wanted = int(np.clip(3 * dim, 12, 48))
    if rows.ndim > 1 or len(rows) <= 2 * wanted:
        return rows[np.unique(np.linspace(0, len(rows) - 1, 2 * wanted).astype(int))]
    if discrete:
        tails = rows[np.linspace(0, len(rows) - 1, wanted // 2).astype(int)]
    else:  # a narrow component can hide between probes, so these are twice as dense
        tails = np.linspace(rows[0], rows[-1], wanted)
        wanted *= 2
    levels = 0.5 + np.sin(np.pi / 2 * np.linspace(-1, 1, wanted)) / 2
    return np.unique(np.r_[sample.quantiles(levels), tails])


def summaries_of(mean: Tensor, variance: Tensor, size: int) -> list[Tensor]:
    sd = (variance + LEAST_SD**2).sqrt_()
    return [(size**0.5 * mean / sd / 4).asinh_(), sd.log_().asinh_()]


class Summaries:
    """The mean and the spread of the terms, with and without a cap, over thousands of rows.

    In several variables no list of probes that is fixed beforehand gives the mean finely enough.
    Where `covers_all` the rows, these cost as much as a split test. So they guide the rounds, and
    a finished surrogate gets an interpolation of them, if one is accurate.
    """

    def __init__(self, divergence: Divergence, pilot: Law, sample: Sample) -> None:
        self._divergence, self._pilot, self._size = divergence, pilot, sample.size
        self.covers_all = len(sample.rows) <= MOST_ROWS
        kept = np.unique(np.linspace(0, len(sample.rows) - 1, MOST_ROWS).round().astype(int))
        self.x = pilot.theta.new_tensor(sample.rows[kept])
        self._weights = self.x.new_tensor(sample.counts[kept] / sample.counts[kept].sum())
        with torch.no_grad():
            self._prepared = divergence.prepare(pilot, self.x, self._weights)
            self._unit = divergence.scale(pilot, sample) or 1.0

    def __call__(self, law: Law) -> Tensor:
        constant, rows, _ = self._divergence.terms(law, self._pilot, self.x, self._prepared)
        terms = rows.add_(constant).div_(self._unit).nan_to_num_(0).clamp_(-1e100, 1e100)
        columns = []
        for version in (terms.clamp(max=CAP), terms):
            mean = version @ self._weights
            variance = version.sub_(mean[:, None]).square_() @ self._weights
            columns += summaries_of(mean, variance, self._size)
        return torch.stack(columns, dim=1)
