"""A known distribution P*, its divergence from each θ, and the θ that is closest."""

from functools import cached_property

import numpy as np
import torch

from sbi_rui.core.arrays import Array
from sbi_rui.core.minimise import minimise
from sbi_rui.core.seeds import generator
from sbi_rui.divergences import MMD, Divergence
from sbi_rui.divergences.affinity import Affinity
from sbi_rui.divergences.hellinger import Hellinger
from sbi_rui.fitting.pilot import fit_cells, window_for
from sbi_rui.models import Law, Model, Sample
from sbi_rui.spaces import Cell
from sbi_rui.spaces.chart import Chart
from sbi_rui.studies.sources import levels

__all__ = ["Population"]

_BINS = 2000
_WINDOW = 5  # bins on each side, over which a density is estimated
_ELEMENTS = 2**17


class Population:
    """P* as weighted rows. Only `hellinger` and `total_variation` need its `log_density` there."""

    def __init__(
        self, model: Model, divergence: Divergence, sample: Sample, log_density: Array | None = None
    ) -> None:
        self.model, self.divergence, self.sample = model, divergence, sample
        self.noise = 0.0  # what simulation adds to a squared distance
        if isinstance(divergence, Affinity) and log_density is not None:
            self._evidence = [sample.rows, sample.weights, log_density]
        else:
            self._evidence = divergence.evidence(model, sample)

    @classmethod
    def of_rows(cls, model: Model, divergence: Divergence, rows: Array) -> "Population":
        """From many simulated rows. Those of one continuous variable are merged into fine bins."""
        if rows.ndim > 1:
            return cls(model, divergence, Sample(rows, np.ones(len(rows), int)))
        sample = Sample.tally(rows)
        if model.discrete or len(sample.rows) <= _BINS:
            return cls(model, divergence, sample)
        cuts = np.searchsorted(np.cumsum(sample.weights), levels(_BINS, 0.5 / len(rows)))
        starts = np.unique(np.r_[0, cuts])
        counts = np.add.reduceat(sample.counts, starts)
        bins = Sample(np.add.reduceat(sample.rows * sample.counts, starts) / counts, counts)
        below = np.cumsum(bins.weights) - bins.weights / 2
        left, right = (
            (np.arange(len(starts)) + step).clip(0, len(starts) - 1) for step in (-_WINDOW, _WINDOW)
        )
        density = (below[right] - below[left]) / (bins.rows[right] - bins.rows[left])
        return cls(model, divergence, bins, np.log(density))

    def subsample(self, most: int) -> "Population":
        """A cheaper stand-in, for rows of several columns, which are in random order."""
        if self.sample.rows.ndim == 1 or len(self.sample.rows) <= most:
            return self
        rows, _, *density = (array[:most] for array in self._evidence)
        return Population(self.model, self.divergence, Sample(rows, np.ones(most, int)), *density)

    def distance(self, theta: Array) -> Array:
        """ρ(P*, P_θ) for a batch. Under `kl` and `density_power` a constant is left out."""
        chunk = max(1, _ELEMENTS // (len(self._evidence[0]) * self.model.work.width))
        with torch.no_grad():
            losses = [self._loss(part) for part in torch.tensor(theta).split(chunk) if len(part)]
        loss = np.concatenate([np.empty(0), *losses])
        if isinstance(self.divergence, MMD):
            return np.sqrt((loss + self._own_kernel_mean).clip(0))
        if self.divergence.nu == 1:
            return loss
        squared = loss if isinstance(self.divergence, Hellinger) else loss**2
        return np.sqrt((squared - self.noise).clip(0))

    def closest(self, seed: int) -> Array:
        """The projection: the best of several searches in every cell of the model's space."""
        seeds = [seed + k for k in range(4 if self.model.work.width > 1 else 1)]
        seeds = seeds if self.sample.rows.ndim == 1 else seeds[:1]
        rough = isinstance(self.divergence, Affinity) and not self.model.discrete
        sample = self.sample.thinned(400, generator(seed, "sketch")) if rough else self.sample
        fits = np.vstack(fit_cells(self.model, self.divergence, [sample] * len(seeds), seeds))
        if rough:  # a pilot's loss only estimates the density
            cells = (
                window_for(self.model, self.divergence, self.sample)
                .including(fits)
                .continuous_cells
            )
            polished = [self._polished(cell, fits[cell.holds(fits)]) for cell in cells]
            fits = np.vstack([fits, *polished])
        return fits[self.distance(fits).argmin()]

    def _polished(self, cell: Cell, starts: Array) -> Array:
        if not len(starts):
            return starts
        chart = Chart([cell])
        z, _ = minimise(lambda z, _: self.distance(chart.decode(z)) ** 2, chart.encode(starts))
        return chart.decode(z)

    def _loss(self, theta: torch.Tensor) -> Array:
        p, (x, weights, *extra) = Law(self.model, theta), map(torch.from_numpy, self._evidence)
        if not isinstance(self.divergence, Affinity):
            return self.divergence.loss(p, x, weights, *extra).numpy()
        ratio = p.log_density(x).sub_(extra[0]).clamp_(-700, 700).exp_()
        return 1 - (self.divergence.overlap(ratio) @ weights).numpy()

    @cached_property
    def _own_kernel_mean(self) -> float:
        """E k(X, X′) for independent X and X′ from P*."""
        assert isinstance(self.divergence, MMD)
        rate, rows = -0.5 / self.divergence.h**2, self.sample.rows
        if rows.ndim > 1:
            squares = (np.square(rows - np.roll(rows, k, axis=0)).sum(axis=1) for k in range(1, 17))
            return float(np.mean([np.exp(rate * square).mean() for square in squares]))
        few = self.sample.thinned(2 * _BINS, generator(0))
        return float(few.weights @ np.exp(rate * (few.rows[:, None] - few.rows) ** 2) @ few.weights)
