"""The calls that wrote the checkpoints in `saved/`. A checkpoint resumes only under its own."""

import numpy as np
from scipy import stats

import sbi_rui as rui

OPTIONS = {"budget": 400, "rounds": 4, "surrogate": "knn", "progress": False}
STUDY = {
    "simulate": stats.t(5),
    "model": rui.Normal(),
    "n": 60,
    "alternatives": {"mean": 0, "sd": 0.05},
    "sizes": 1,
    "progress": False,
}
SHARP_STUDY = STUDY | {  # a θ that the guard decides
    "method": "sharp",
    "quantity": "mean",
    "projection": {"mean": 0, "sd": 2.6},
    "sizes": 0,
}

_LEVELS = (np.arange(1, 201) * 0.6180339887) % 1  # the same rows under any version of NumPy
_X, _NOISE = stats.norm.ppf(_LEVELS), stats.norm.ppf((np.arange(1, 201) * 0.4142135624) % 1)
_MISCODED = np.where(np.arange(200) % 25 == 0, 999, _X).round(6), (1 + 2 * _X + _NOISE).round(6)

BUILDS = {
    "visits": lambda: rui.split_test(
        (_X.round(6), np.exp(1 + 0.4 * _X + 0.5 * _NOISE).round()), rui.PoissonRegression()
    ),
    "miscoded": lambda: rui.split_test(
        _MISCODED, rui.LinearRegression(), divergence="density_power", crossfit=True
    ),
    "rounded": lambda: rui.split_test(
        (np.where(_X > 0, 3, 0) + 0.6 * _NOISE).round(), rui.NormalMixture(2)
    ),
}


SHARP_BUILDS = {
    "sharp_visits": lambda: rui.sharp_test(
        (_X.round(6), np.exp(1 + 0.4 * _X + 0.5 * _NOISE).round()),
        rui.PoissonRegression(),
        groups=np.arange(200) // 2,
    ),
    "focused_counts": lambda: rui.focus(
        rui.sharp_test(np.exp(1 + _X).round(), rui.GeometricMixture(2), divergence="l2"),
        rui.Probability(0),
    ),
}


def rare_events():
    return rui.split_test(1.0 * (np.arange(200) % 90 == 7), rui.Poisson(), seed=1)
