"""Learned summaries, and their use on the next data set."""

import numpy as np
import pytest

import sbi_rui as rui
from tests.simulation.toys import BOX, ROWS, draw, ends, normal

pytestmark = pytest.mark.filterwarnings("ignore::sbi_rui.ReliabilityWarning")
EXACT = 2 * 1.96 * 1.2 / np.sqrt([800, 1600])  # the likelihood's widths


@pytest.fixture(scope="module")
def learned():
    return rui.learn_summaries(normal(simulations=30_000), ROWS, effort=0.3, progress=False)


def test_they_are_bounded(learned):
    assert learned([1e3]) == pytest.approx(learned([1e300]))


def test_saved_ones_serve_the_next_data_set_with_no_training(learned, tmp_path, monkeypatch):
    learned.save(tmp_path / "summaries.rui")
    loaded = rui.load(tmp_path / "summaries.rui")
    assert (loaded(ROWS) == learned(ROWS)).all()
    monkeypatch.setattr("sbi_rui.simulation.making.learned", None)
    rows = draw({"mean": 0.5, "sd": 1.2}, 800, np.random.default_rng(5))
    fit = rui.fit(rows, normal(summaries=loaded, simulations=100_000), progress=False)
    assert (np.ptp(ends(fit), axis=1) < 1.5 * EXACT).all()
    assert fit.table().estimate.to_numpy() == pytest.approx([rows.mean(), rows.std()], abs=0.08)
    assert not any("outside what" in text for text in fit.warnings)


@pytest.mark.long
def test_data_that_they_were_not_learned_for_are_named_and_covered(learned):
    rows = draw({"mean": -2.6, "sd": 0.4}, 200, np.random.default_rng(6))
    fit = rui.fit(rows, normal(summaries=learned, simulations=40_000), progress=False)
    assert any("outside what the summaries were learned for" in text for text in fit.warnings)
    assert (np.diff(np.insert(ends(fit), 1, [-2.6, 0.4], axis=1)) > 0).all()


@pytest.mark.long
def test_outliers_hardly_move_the_fit():
    rows = draw({"mean": 0.5, "sd": 1.2}, 1000, np.random.default_rng(7))
    fit = rui.fit(np.r_[rows, np.full(20, 60)], rui.Simulator(draw, BOX), progress=False)
    assert fit.table().estimate.to_numpy() == pytest.approx([rows.mean(), rows.std()], abs=0.06)
    assert fit.misfit < 0.01 and isinstance(fit.model.summaries, rui.LearnedSummaries)


def test_a_table_trains_them_with_no_simulation():
    rng = np.random.default_rng(0)
    theta = BOX.sample(3000, rng)
    model = rui.Simulator(lambda *_: 1 / 0, BOX)
    summaries = rui.learn_summaries(model, table=(theta, rng.normal(*theta.T)), effort=0.05)
    inputs = np.column_stack([summaries(ROWS), np.ones(len(ROWS))])
    residuals = ROWS - inputs @ np.linalg.lstsq(inputs, ROWS)[0]
    assert summaries.simulations == 3000 and residuals.var() < 0.02 * ROWS.var()


def test_those_of_another_simulator_are_refused(learned):
    with pytest.raises(rui.InputError, match="learned for the parameters mean, sd"):
        rui.fit(ROWS, rui.Simulator(draw, rui.Box(a=(0, 1)), summaries=learned))
    with pytest.raises(rui.InputError, match="summarise each row by itself"):
        rui.fit(ROWS, normal(summaries=lambda x: [x.mean(), x.std()]))
    with pytest.raises(rui.InputError, match="Learn them first"):
        rui.split_test(ROWS, normal(summaries=None), crossfit=True)
