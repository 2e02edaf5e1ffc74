"""The evidence z against some θ, beside a local fit.

With T_i the rise in row i's loss from that fit, and h_i its leverage there,

    z = min( 2 ΣT_i / √Σ(T_i²/(1 − h_i)),  √(2 ΣT_i / φ) ).

The first is the sandwich's z to first order, but follows a skewed loss. The second is the model's
own likelihood ratio, which protects rare events. Groups sum T_i/√(1 − h_i) before it is squared.

A group that must bear much of any rise, as one that alone is treated must, would hold the first
form near 2 however far the value moved. So its share of the total, beyond a twentieth, is taken off
first. Where the loss itself is estimated, as a simulator's is, both forms shrink by its error.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from sbi_rui.core.arrays import Array
from sbi_rui.core.chunks import in_chunks
from sbi_rui.profile.influence import Influence, Point

__all__ = ["Evidence", "against", "evidence_of", "less_large_shares", "of_held_fits"]

_LARGE_SHARE = 0.05
_NUMBERS = 2**22  # of the rows' losses, that are held at once


class Evidence(NamedTuple):
    """ΣT, the first form of z, and the second form's φ."""

    rises: Array
    studentized: Array
    dispersions: Array

    def z(self, factor: float = 1.0) -> Array:
        """φ takes any `factor`. Where the loss is undefined, z is infinite."""
        of_the_model = np.sqrt(2 * self.rises.clip(0) / (factor * self.dispersions))
        z = np.where(self.rises > 0, np.fmin(self.studentized, of_the_model), 0)
        return np.where(self.rises < np.inf, z, np.inf)


def less_large_shares(sums: Array, shares: Array | None) -> Array:
    """Of the groups' sums, (G, B), given the `shares` of any rise that they must bear."""
    if shares is None:
        return sums
    return sums - np.outer((shares - _LARGE_SHARE).clip(0), sums.sum(axis=0))


def evidence_of(fit: Point, losses: Array, shares: Array | None = None) -> Array:
    """(B, 2): ΣT and the first form, from the rows' `losses`, which it overwrites."""
    loss, terms = fit.loss, np.subtract(losses, fit.losses, out=losses)
    rises = terms @ loss.counts
    terms *= fit.inflation
    sums = less_large_shares(loss.by_unit(terms.T), shares)
    spreads = np.sqrt(loss.unit_counts @ sums**2)
    return np.column_stack([rises, 2 * rises / spreads])


def against(fit: Point, x: Array, is_of_a_tie: bool = False) -> Evidence:
    """Of other fits, whatever the quantity is."""
    size = max(1, _NUMBERS // len(fit.losses))
    both = in_chunks(lambda chunk: evidence_of(fit, fit.loss.values(chunk)), x, size)
    certainty = fit.loss.certainty(x, fit.x, is_of_a_tie)
    return Evidence(both[:, 0], certainty * both[:, 1], fit.dispersion / certainty**2)


def of_held_fits(influences: Sequence[Influence], x: Array) -> tuple[Array, Array]:
    """z and ΣT, each x beside the fit of its own quantity."""
    loss = influences[0].fit.loss
    pairs = zip(influences, loss.values(x), strict=True)
    rises, studentized = np.vstack(
        [evidence_of(each.fit, row[None], each.design.shares) for each, row in pairs]
    ).T
    dispersions = np.nan_to_num(
        loss.dispersion(x, np.array([each.way for each in influences])), nan=1.0
    )
    dispersions = np.array(
        [each.in_groups(phi) for each, phi in zip(influences, dispersions, strict=True)]
    )
    # From a bound the loss starts at a slope, which the first form would take for evidence.
    dispersions = np.maximum(dispersions, [each.spread * each.is_pinned for each in influences])
    # With no events the ratio is not χ², and e^−ratio is the chance of what was seen.
    is_unvarying = np.array([each.is_unvarying for each in influences])
    ratios = rises.clip(0) / np.where(dispersions > 0, dispersions, 1)
    exact = np.fmin(studentized, -special.ndtri_exp(-ratios - np.log(2))) * (rises > 0)
    z = np.where(is_unvarying & (rises > 0), exact, Evidence(rises, studentized, dispersions).z())
    for fit in {each.fit for each in influences}:
        are_its = np.array([each.fit is fit for each in influences])
        z[are_its] *= loss.certainty(x[are_its], fit.x)
    return z, rises
