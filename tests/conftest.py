import gc
import json

import matplotlib
import numpy as np
import pytest

import sbi_rui as rui
from sbi_rui.storage.specs import Supplied, decode_test, encode_test

matplotlib.use("Agg")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if (mark := item.get_closest_marker("long_but")) and item.callspec.id != mark.args[0]:
            item.add_marker("long")


@pytest.fixture(scope="module", autouse=True)
def lasting_objects_are_set_aside():
    """The collector would otherwise go over all of torch again and again."""
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session")
def example_test():
    counts = np.random.default_rng(11).negative_binomial(16 / 14, 4 / 18, 1000)
    return rui.split_test(counts, rui.GeometricMixture(2), divergence="l2")


@pytest.fixture(scope="session")
def example_set(example_test):
    return rui.build_set(example_test, budget=2000, progress=False)


@pytest.fixture
def reopened(monkeypatch):
    """A test as a saved file would give it back, with no formula evaluated on the way."""

    def through_a_file(test, model=None):
        entry = json.loads(json.dumps(encode_test(test, arrays := {}), default=np.ndarray.tolist))
        with monkeypatch.context() as patched:
            patched.setattr("sbi_rui.models.design.transforms.evaluate", None)
            return decode_test(entry, arrays, Supplied(model, None, None))

    return through_a_file
