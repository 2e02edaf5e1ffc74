import matplotlib
import numpy as np
import pytest

import sbi_rui as rui

matplotlib.use("Agg")


@pytest.fixture(scope="session")
def example_test():
    counts = np.random.default_rng(11).negative_binomial(16 / 14, 4 / 18, 1000)
    return rui.split_test(counts, rui.GeometricMixture(2), divergence="l2")


@pytest.fixture(scope="session")
def example_set(example_test):
    return rui.build_set(example_test, budget=2000, progress=False)
