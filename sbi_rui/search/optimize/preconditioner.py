"""Coordinates around each start in which the set is about round, so that a solver can work."""

from collections.abc import Callable, Sequence

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.spaces import Cell
from sbi_rui.spaces.chart import Chart

__all__ = ["Preconditioner"]

_DIFFERENCE = 1e-5  # a gradient's step, in units of the set's own thickness along that coordinate
_LOOSE_RIDGE = 0.05  # keeps weights, which sum to 1, or too few members from giving a flat shape
_TIGHT_RIDGE = 1e-12  # otherwise the shape is trusted, since a thin ridge may be real
_BLIND_SD = 0.01  # of the window, along a coordinate in which the members do not vary
_PROBES = 10.0 ** -np.arange(1, 6)  # steps that look for a feature finer than the members' shape
_SHARP = 0.3  # a bend of the score over one such step that shows one; a plain set's is near 0.01


class Preconditioner:
    """For start k, a point y stands for z = `origins[k]` + `axes[k]` y in the `chart` of its cell.

    The axes are those of the covariance of its `bulk`, stretched toward a start far from them.
    """

    def __init__(self, starts: Array, cells: Sequence[Cell], bulks: Sequence[Array]) -> None:
        self.chart = Chart(cells)
        self.origins = self.chart.encode(starts, np.arange(len(starts)))
        covariances = np.empty(starts.shape + starts.shape[1:])
        alike: dict[tuple[int, int], list[int]] = {}
        for k, (cell, bulk) in enumerate(zip(cells, bulks, strict=True)):
            alike.setdefault((id(cell), id(bulk)), []).append(k)
        for group in alike.values():
            z, is_weight = self.chart.encode(bulks[group[0]], group[0]), cells[group[0]].is_weight
            covariances[group] = _covariances(z, self.origins[group], is_weight)
        self.axes = np.linalg.cholesky(covariances)

    @property
    def thickness(self) -> Array:
        """The shape's sd along each coordinate, with the others held still."""
        return 1 / np.linalg.norm(np.linalg.inv(self.axes), axis=1)

    @property
    def differences(self) -> Array:
        """The steps in z from which gradients are taken."""
        return np.maximum(_DIFFERENCE * self.thickness, 1e-14)

    def narrow(self, slacks: Callable[[Array, Array], Array]) -> None:
        """Shrink each shape where its tightest constraint bends sharply, as along the mean of a
        narrow component. `slacks` takes θ, and the start to which each belongs."""

        def bent(z: Array, which: Array) -> Array:
            raw_slacks = slacks(self.chart.decode(z.clip(0, 1), which), which)
            return np.arcsinh(raw_slacks.clip(-1e30, 1e30))

        thickness, reach = self.thickness, np.full_like(self.origins, np.inf)
        at_origins = bent(self.origins, np.arange(len(reach)))
        which, column = np.nonzero(reach)
        for probe in _PROBES:
            moves = probe * thickness[which] * np.eye(reach.shape[1])[column]
            z = np.vstack([self.origins[which] + moves, self.origins[which] - moves])
            bends = sum(np.split(bent(z, np.tile(which, 2)), 2)) - 2 * at_origins[which]
            sharp = abs(bends[np.arange(len(which)), at_origins.argmin(axis=1)[which]]) > _SHARP
            if not sharp.any():
                break
            which, column = which[sharp], column[sharp]
            reach[which, column] = probe * thickness[which, column]
        if (narrowed := np.isfinite(reach).any(axis=1)).any():  # add 1/reach² to the precision
            scaled = self.axes[narrowed] / reach[narrowed, :, None]
            stacked = np.hstack([np.broadcast_to(np.eye(reach.shape[1]), scaled.shape), scaled])
            self.axes[narrowed] = self.axes[narrowed] @ np.linalg.inv(
                np.linalg.qr(stacked, mode="r")
            )


def _covariances(z: Array, origins: Array, is_weight: Array) -> Array:
    count, width = z.shape
    centre = z.sum(axis=0) / max(count, 1)
    away = (origins - centre) * count / (count + 1)
    pull = 1 / max(count, 1) + 1 / (10 + width)
    covariances = (z - centre).T @ (z - centre) / (count + 1) + pull * away[:, :, None] * away[
        :, None
    ]
    variances = np.einsum("bii->bi", covariances)
    ridge = np.where(is_weight | (count < 4 * width), _LOOSE_RIDGE, _TIGHT_RIDGE) * variances
    return covariances + np.where(variances > 1e-24, ridge, _BLIND_SD**2)[:, None] * np.eye(width)
