"""A few weighted points that stand for many rows of one variable.

The rows are put in bins, and each bin becomes its own two-point Gauss rule: two points within it
that have its share, mean, variance and third moment. The mean of a smooth function over the rows is
then right to the fourth power of the bins' width.
"""

from collections.abc import Callable

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.models import Sample

__all__ = ["accurate_bins", "gauss_rule"]

_BINS = 32, 64, 128, 256  # the fewest that are accurate are kept
_LEAST_SAVING = 8  # of the test's work. An audit takes a dozen predictions for each exact test.
_CHECKED = 200  # θ
# Quantiles of the errors in the tests, and the most that each may be, in the set's unit of score.
_QUANTILES, _ACCURATE = (0.68, 0.98), np.array([0.02, 0.2])


def accurate_bins(
    tests_on: Callable[[Array, Array], Callable[[Array], Array]],
    sample: Sample,
    nodes: int,
    theta: Array,
    depth: float,
) -> dict[str, Array] | None:
    """Points and shares on which the tests agree with those on all the rows, at θ near the set.

    Either way, the tests also take so many `nodes` for their integrals.
    """
    most = ((len(sample.rows) + nodes) // _LEAST_SAVING - nodes) // 2
    if most < _BINS[0] or len(theta) < _CHECKED:
        return None
    exact = tests_on(sample.rows, sample.weights)(theta[:_CHECKED])
    for bins in sorted({min(count, most) for count in _BINS}):
        points, shares = gauss_rule(sample, bins)
        errors = abs(tests_on(points, shares)(theta[:_CHECKED]) - exact).max(axis=1)
        if (np.quantile(errors, _QUANTILES) < _ACCURATE * depth).all():
            return {"points": points, "shares": shares}
    return None


def gauss_rule(sample: Sample, bins: int) -> tuple[Array, Array]:
    """The points and their shares. Half of the edges are evenly spaced, and half are quantiles."""
    rows = sample.rows
    steps = np.linspace(-1, 1, bins // 2, endpoint=False)[1:]
    even = rows.min() + np.ptp(rows) * (steps + 1) / 2
    edges = np.sort(np.r_[even, sample.quantiles((np.sin(np.pi / 2 * steps) + 1) / 2)])
    which = np.unique(edges.searchsorted(rows), return_inverse=True)[1]
    shares = np.bincount(which, sample.weights)

    def by_bin(values: Array) -> Array:
        return np.bincount(which, sample.weights * values) / shares

    mean = by_bin(rows)
    sd = by_bin((rows - mean[which]) ** 2) ** 0.5
    skew = by_bin(((rows - mean[which]) / (sd + (sd == 0))[which]) ** 3)
    z = skew / 2 + np.outer([-1, 1], np.hypot(1, skew / 2))
    return (mean + sd * z).ravel(), (shares * abs(z[::-1]) / (z[1] - z[0])).ravel()
