"""Both routes to exp and log, whichever one this processor takes."""

import math

import numpy as np
import pytest
import torch

from sbi_rui.core import elementary


@pytest.fixture(params=[False, True], autouse=True)
def either_route(request, monkeypatch):
    monkeypatch.setattr(elementary, "_NUMPY_IS_FASTER", request.param)


def test_a_view_is_changed_in_place_and_its_neighbours_are_not():
    given = np.random.default_rng(0).uniform(-700, 700, (50, 3))
    values = torch.tensor(given)
    elementary.exp_(values[:, 1])
    np.testing.assert_allclose(values[:, 1], list(map(math.exp, given[:, 1])), rtol=1e-14)
    np.testing.assert_array_equal(values[:, ::2], given[:, ::2])
    np.testing.assert_allclose(elementary.log_(values[:, 1]), given[:, 1], rtol=1e-14)


def test_extremes_raise_nothing_whatever_the_caller_has_told_numpy():
    with np.errstate(all="raise"):
        powers = elementary.exp_(torch.tensor([-1e4, 1e4, np.nan], dtype=torch.float64))
        np.testing.assert_array_equal(powers, [0, np.inf, np.nan])
        np.testing.assert_array_equal(elementary.log_(powers), [-np.inf, np.inf, np.nan])


def test_gradients_pass_through():
    x = torch.tensor([0.5, 2.0], dtype=torch.float64, requires_grad=True)
    elementary.log_(elementary.exp_(x * 1) + 1).sum().backward()
    np.testing.assert_allclose(x.grad, 1 / (1 + np.exp([-0.5, -2])))
