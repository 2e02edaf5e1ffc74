"""Spaces: uniform draws, membership and the map from the unit cube."""

import numpy as np
import pytest
from scipy import stats

import sbi_rui as rui
from sbi_rui.spaces import Window
from sbi_rui.spaces.chart import Chart

MIXED = rui.Product(rui.Box(a=(-1, 3), b=2), rui.Simplex(4), rui.Box(c=(1e-6, 10)))
PIECES = rui.Union({"x": 0}, {"x": (1, 2)}, {"x": (5, 8)})


def test_draws_are_uniform():
    theta = MIXED.sample(4000, seed=1)
    assert (MIXED.dim, theta.shape) == (5, (4000, 7))
    assert MIXED.contains(theta).all()
    assert stats.kstest(theta[:, 0], stats.uniform(-1, 4).cdf).pvalue > 1e-3
    for weight in theta[:, 2:6].T:
        assert stats.kstest(weight, stats.beta(1, 3).cdf).pvalue > 1e-3


def test_a_union_is_drawn_by_volume_and_keeps_its_points_apart():
    x = PIECES.sample(4000)[:, 0]
    assert stats.kstest(np.where(x < 3, x - 1, x - 4), stats.uniform(0, 4).cdf).pvalue > 1e-3
    assert PIECES.points.tolist() == [[0]]
    assert PIECES.contains([[0], [0.5], [2], [4]]).tolist() == [True, False, True, False]


@pytest.mark.parametrize("space", [MIXED, PIECES])
def test_the_unit_cube_maps_there_and_back(space):
    unit = np.random.default_rng(0).random((200, space.dim))
    np.testing.assert_allclose(space.to_unit(space.from_unit(unit)), unit, atol=1e-9)
    assert space.contains(space.from_unit(unit.round())).all()


def test_a_chart_maps_there_and_back():
    chart, theta = Chart(MIXED.cells), MIXED.sample(50)
    np.testing.assert_allclose(chart.decode(chart.encode(theta)), theta, atol=1e-12)


def test_weights_must_sum_to_one():
    found = rui.Simplex(2).contains([[0.5, 0.5], [0.5, 0.51], [1.1, -0.1]])
    assert found.tolist() == [True, False, False]


@pytest.mark.filterwarnings("error")
def test_only_windows_widen():
    space = rui.Union({"a": Window(0, 1), "b": (0, 1)}, {"a": Window(0, 1), "b": (2, 3)})
    wider = space.including(np.array([[-7, 0.5], [0.5, 9]]))
    assert wider.contains([[-7, 0.5], [-7, 2.5], [0.5, 9]]).tolist() == [True, False, False]
    assert space.cells[0].open_sides.tolist() == [[True, False], [True, False]]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (rui.Box, "at least one"),
        (lambda: rui.Box(a=(0, np.inf)), "finite pair"),
        (lambda: rui.Product(PIECES, PIECES), "both named 'x'"),
        (lambda: rui.Union({"a": (0, 2)}, {"a": (1, 3)}), "overlap"),
        (lambda: rui.Union({"a": (0, 1)}, {"b": (2, 3)}), "same names"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(rui.InputError, match=message):
        make()
