import base64
import json
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import sbi_rui as rui
from tests.shapes import balls, cube, quick

pytestmark = pytest.mark.filterwarnings("ignore::sbi_rui.ReliabilityWarning")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_one_parameter_gets_its_p_value_curve():
    region = quick(rui.split_test(np.random.default_rng(0).poisson(4, 200), rui.Poisson()))
    figure, ax = plt.subplots()
    assert region.plot(ax=ax, truth={"rate": 4}) is figure
    curve, level, pilot, truth = ax.lines
    np.testing.assert_allclose(curve.get_ydata(), region.test.p_value(curve.get_xdata()[:, None]))
    assert level.get_ydata()[0] == 0.05 and truth.get_xdata() == [4]
    assert pilot.get_xdata() == region.test.pilot


@pytest.mark.long
def test_a_panel_is_the_true_projection_and_not_a_slice_or_a_sample():
    region = quick(balls([0.5] * 12, 0.3, hint=[0.6] * 2 + [0.5] * 10), audit_budget=100_000)
    _, ax = plt.subplots()
    region.plot(["x3", "x7"], ax=ax)
    (mesh,) = ax.collections
    corners = mesh.get_coordinates()
    radius = np.linalg.norm((corners[1:, 1:] + corners[:-1, :-1]) / 2 - 0.5, axis=2)
    shaded = ~np.ma.getmaskarray(mesh.get_array())
    assert shaded[radius < 0.29].mean() > 0.99 and not shaded[radius > 0.31].any()
    assert len(region.plot().axes) == 25 and "5 of 12" in plt.gcf().get_suptitle()


def test_the_first_examples_picture_is_a_cross(example_set):
    figure = example_set.plot(truth=[0.5, 0.5, 0.189, 0.189])
    panel = np.reshape(figure.axes, (3, 3))[2, 1]
    assert (panel.get_xlabel(), figure.axes[6].get_ylabel()) == ("prob_1", "prob_2")
    shaded = ~np.ma.getmaskarray(panel.collections[0].get_array())
    arm = int(0.19 * len(shaded))
    assert shaded[arm].all() and shaded[:, arm].all() and not shaded[2 * arm :, 2 * arm :].any()


def test_the_drawn_band_is_close_to_the_exact_one(example_set):
    ax = example_set.plot_fit(ax=Figure()).axes[0]
    outline = ax.collections[0].get_paths()[0].vertices
    for value, (lower, upper, _) in example_set.band([0, 2, 9]).iterrows():
        drawn = outline[outline[:, 0] == value, 1]
        np.testing.assert_allclose(
            [drawn.min(), drawn.max()], [lower, upper], atol=0.02 * (upper - lower)
        )


def test_the_rounds_are_drawn(example_set):
    rejected, members, *_ = example_set.plot_rounds().axes[0].lines
    assert len(members.get_xdata()) == example_set.history["members"].sum()
    assert rejected.get_ydata().min() > 0 >= members.get_ydata().max()


def test_the_page_is_self_contained_and_names_stay_text(tmp_path):
    names, rng = ["<script>alert(1)</script>", r"$\oops$ & co"], np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(200, 2)), columns=names), rng.normal(size=200)
    region = quick(rui.split_test(data, rui.LinearRegression(intercept=0, sd=1)))
    region.report(tmp_path / "report.html", configuration="path: <b>x</b>.csv")
    page, table = Page((tmp_path / "report.html").read_text("utf-8")), Page(region._repr_html_())
    for shown in (page, table):
        assert "table" in shown.tags and not shown.tags & {"script", "b", "link"}
        assert all(text in shown.text for text in (*names, region.guarantee, "recall"))
    assert "<b>x</b>.csv" in page.text and len(page.links) == 3
    for link in page.links:
        assert base64.b64decode(link.removeprefix("data:image/png;base64,")).startswith(b"\x89PNG")
    assert not plt.get_fignums()


def test_a_set_with_no_member_found_still_has_a_page(tmp_path):
    region = quick(rui.ScoreTest(lambda theta: 3 + theta.sum(dim=1), cube(2)))
    region.report(tmp_path / "report.html")
    assert "None found" in Page((tmp_path / "report.html").read_text("utf-8")).text
    json.dumps(region.summary(), allow_nan=False)


@pytest.mark.long
def test_the_summary_shows_what_defines_the_target():
    region = quick(
        rui.split_test(np.random.default_rng(0).normal(size=100), rui.Normal(), divergence="mmd")
    )
    assert f"bandwidth={region.test.divergence.bandwidth}" in str(region)
    assert "search window: {mean in [" in str(region)


@pytest.mark.parametrize(
    "options", [{"parameters": ["prob_3"]}, {"parameters": []}, {"truth": [1, 2]}, {"ax": 3}]
)
def test_bad_plot_options_are_refused(example_set, options):
    with pytest.raises(rui.InputError):
        example_set.plot(**options)


def test_a_wholly_filled_panel_is_left_out():
    def score(theta):  # only x0 and x1 are tied together
        return 1.6448536 + 10 * ((theta[:, 0] - theta[:, 1]).abs() - 0.2)

    grid = np.reshape(quick(rui.ScoreTest(score, cube(3))).plot().axes, (3, 3))
    shown = [grid[at].collections[0].get_visible() for at in ((1, 0), (2, 0), (2, 1))]
    assert shown == [True, False, False] and "any pair" in grid[2, 0].texts[0].get_text()


@pytest.mark.long
def test_a_regressions_forest_shows_on_which_side_of_0_each_interval_lies():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(500, 2)) * [1, 1000]
    region = quick(
        rui.split_test((x, 3 - x[:, 0] + rng.normal(size=500)), rui.LinearRegression(sd=1))
    )
    (ax,) = region.plot_quantities(["intercept", "coef_1", "coef_2"], ax=Figure()).axes
    bars = [np.sign(line.get_xdata() - 0.5).tolist() for line in ax.lines if line.get_lw() == 2.5]
    assert bars == [[1, 1], [-1, -1], [-1, 1]]
