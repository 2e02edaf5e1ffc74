"""Sets whose geometry is known, and a quick way to build them."""

import math

import numpy as np
from scipy import stats

import sbi_rui as rui

BOUNDARY = stats.norm.isf(0.05)
ROUNDING = {"rtol": 1e-7, "atol": 1e-9}  # last digits depend on the processor and on the batch


def cube(dim):
    return rui.Box(**{f"x{k}": (0, 1) for k in range(dim)})


def ball_volume(radius, dim):
    return math.pi ** (dim / 2) / math.gamma(dim / 2 + 1) * radius**dim


def balls(centres, radii, **options):
    """Its score is written in NumPy, so it has no gradient."""
    centres, radii = np.atleast_2d(centres), np.atleast_1d(radii)

    def score(theta):
        gaps = np.linalg.norm(np.asarray(theta)[:, None] - centres, axis=2) - radii
        return BOUNDARY + 20 * gaps.min(axis=1)

    return rui.ScoreTest(score, cube(centres.shape[1]), **options)


def quick(test, **options):
    settings = {"surrogate": "knn", "budget": 800, "rounds": 4, "audit_budget": 20_000}
    return rui.build_set(test, progress=False, **settings | options)
