"""The true distribution of a study: how to draw from it, and its exact masses where it has them."""

from typing import Any

import numpy as np
from scipy import special

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError
from sbi_rui.models import Sample

__all__ = ["Source", "levels"]

_MOST_COUNTS = 100_000
_INDIVIDUALS = 1e9  # masses stand as the frequencies of so many
_PANELS = 300
_NODES = 4  # in each panel


class Source:
    """A function `simulate(n, rng)`, or a SciPy distribution of the old or the new kind."""

    def __init__(self, simulate: Any) -> None:
        frozen = hasattr(simulate, "rvs") and not callable(simulate)
        modern = hasattr(simulate, "icdf") and hasattr(simulate, "iccdf")
        listed = hasattr(simulate, "xk")  # rv_discrete(values=…) has nothing to freeze
        self.is_function = not (frozen or modern or listed)
        if isinstance(simulate, type) or (
            self.is_function and (hasattr(simulate, "rvs") or not callable(simulate))
        ):
            raise InputError(
                "simulate must be a function (n, rng) that returns n rows, or a SciPy distribution "
                f"with its parameters set, such as scipy.stats.poisson(4); got {simulate!r}."
            )
        self._simulate, self._modern = simulate, modern

    def draw(self, n: int, rng: np.random.Generator) -> Any:
        if self.is_function:
            return self._simulate(n, rng)
        if self._modern:
            return self._simulate.sample(n, rng=rng)
        return self._simulate.rvs(size=n, random_state=rng)

    def exact(self) -> tuple[Sample, Array] | None:
        """Weighted nodes that integrate against the distribution, and its log density at them."""
        law = self._simulate
        quantile = getattr(law, "icdf" if self._modern else "ppf", None)
        if self.is_function or quantile is None:
            return None
        if hasattr(law, "pmf") and law.pmf(first := self.draw(1, np.random.default_rng(0))[0]) > 0:
            rows = np.asarray(law.xk if hasattr(law, "xk") else _counts_of(law, first), dtype=float)
            masses = density = law.pmf(rows)
        else:
            rows, masses, density = _gauss_nodes(law, quantile(levels(_PANELS, 1e-11)))
        if not abs(masses.sum() - 1) < 1e-6:
            return None
        kept = masses > 1e-60
        return Sample(rows[kept], masses[kept] * _INDIVIDUALS), np.log(density[kept])


def levels(count: int, least: float) -> Array:
    """About `count` even shares of a distribution, and finer ones down to `least` in each tail."""
    tail = special.expit(np.arange(special.logit(least), special.logit(3 / count), 0.3))
    return np.r_[tail, np.arange(4, count - 3) / count, 1 - tail[::-1]]


def _counts_of(law: Any, first: float) -> Array:
    """The values that hold all but 1e-15 in each tail, or none if they are too many.

    SciPy finds many laws' quantiles by summing from 0, which in a heavy tail takes all the memory.
    """
    reach = 64
    while reach < 4 * _MOST_COUNTS:
        rows = first + np.arange(-reach, reach + 1.0)
        masses = law.pmf(rows)
        kept = rows[(masses.cumsum() > 1e-15) & (masses[::-1].cumsum()[::-1] > 1e-15)]
        if abs(masses.sum() - 1) < 1e-6 and abs(kept - first).max() < reach / 2:
            return kept if len(kept) <= _MOST_COUNTS else kept[:0]
        reach *= 2
    return rows[:0]


def _gauss_nodes(law: Any, edges: Array) -> tuple[Array, Array, Array]:
    """Gauss–Legendre panels, halved where they miss the CDF's mass or the density is steep."""
    unit, weights = np.polynomial.legendre.leggauss(_NODES)
    edges = np.unique(edges[np.isfinite(edges)])
    for _ in range(60):
        half = np.diff(edges)[:, None] / 2
        rows = edges[:-1, None] + half * (unit + 1)
        density = law.pdf(rows)
        masses = density * half * weights
        missed = abs(masses.sum(axis=1) - np.diff(law.cdf(edges))) > 1e-10
        missed |= np.ptp(masses / weights, axis=1) > 1e-5  # total variation has kinks there
        if not missed.any() or len(edges) > 20 * _PANELS:
            break
        edges = np.unique(np.r_[edges, (edges[:-1] + half[:, 0])[missed]])
    return rows.ravel(), masses.ravel(), density.ravel()
