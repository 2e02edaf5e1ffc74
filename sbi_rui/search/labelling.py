"""Giving like components of a mixture like labels."""

import numpy as np

from sbi_rui.core.arrays import Array

__all__ = ["TOLD_APART", "Labelling", "nearest_to", "permuted"]

TOLD_APART = 6  # more components than this are taken to overlap, and keep no labels
_ROUNDS = 3


def permuted(points: Array, columns: Array, orders: Array) -> Array:
    """Label k of each point gets its component `orders[k]`. `columns` is (K, m)."""
    other = points.copy()
    other[:, columns] = np.take_along_axis(points[:, columns], orders[..., None], 1)
    return other


def nearest_to(points: Array, columns: Array, centre: Array, sd: Array) -> Array:
    """Each under the labels that make it likeliest for a normal with that centre and sd."""
    from scipy.optimize import linear_sum_assignment

    gaps = (points[:, columns][:, None] - centre[columns][:, None]) / (sd[columns][:, None] + 1e-12)
    costs = np.square(gaps.clip(-1e100, 1e100)).sum(axis=3)
    orders = np.array([linear_sum_assignment(cost)[1] for cost in costs], dtype=int)
    return permuted(points, columns, orders.reshape(len(points), len(columns)))


class Labelling:
    """One labelling for all θ, learned from some `members`. Under it they have one shape."""

    def __init__(self, columns: Array, members: Array) -> None:
        self._columns, self._centre, self._sd = columns, members[0], np.ones(members.shape[1])
        self._sd[columns] = members[:, columns].std(axis=(0, 1))
        for _ in range(_ROUNDS):
            members = self(members)
            self._centre, self._sd = members.mean(axis=0), members.std(axis=0) + self._sd / 1e3

    def __call__(self, theta: Array) -> Array:
        return nearest_to(theta, self._columns, self._centre, self._sd)
