"""A normal as a simulator. The means of its summaries are known in closed form."""

import numpy as np

import sbi_rui as rui

BOX = rui.Box(mean=(-3, 3), sd=(0.3, 3))
ROWS = np.random.default_rng(0).normal(0.5, 1.2, 200)


def draw(theta, n, rng):
    return rng.normal(theta["mean"], theta["sd"], n)


def waves(x):
    return np.column_stack([np.sin(0.4 * x), np.cos(0.4 * x), np.cos(0.8 * x)])


def mean_of_waves(theta):
    mean, sd = theta.T
    slow, fast = np.exp(-((0.4 * sd) ** 2) / 2), np.exp(-((0.8 * sd) ** 2) / 2)
    return np.column_stack(
        [slow * np.sin(0.4 * mean), slow * np.cos(0.4 * mean), fast * np.cos(0.8 * mean)]
    )


def normal(function=draw, **options):
    return rui.Simulator(function, BOX, **{"summaries": waves, "simulations": 12_000} | options)


def shift(function, **options):
    """One parameter, whose summary is the row itself."""
    options = {"summaries": lambda x: x, "simulations": 4000} | options
    return rui.Simulator(function, rui.Box(mean=(-3, 3)), **options)


def shifted(theta, n, rng):
    return rng.normal(theta["mean"], 1.2, n)


def ends(fit):
    return fit.table()[["lower", "upper"]].to_numpy()
