"""Simulators as people write them: their streams, their failures and their cost."""

import random

import numpy as np
import pytest
import torch

import sbi_rui as rui
from tests.simulation.toys import ROWS, ends, shift, shifted

pytestmark = pytest.mark.filterwarnings("ignore::sbi_rui.ReliabilityWarning")


def fitted(model, rows=ROWS, **options):
    return rui.fit(rows, model, progress=False, **options)


class Counting:
    def __init__(self, fails_after=np.inf):
        self.rows, self.fails_after = 0, fails_after

    def __call__(self, theta, n, rng):
        if self.rows > self.fails_after:
            raise OSError("the disk is full")
        self.rows += n
        return shifted(theta, n, rng)


GLOBAL = {
    "torch": lambda theta, n, _: theta["mean"] + 1.2 * torch.randn(n),
    "numpy": lambda theta, n, _: np.random.normal(theta["mean"], 1.2, n),
    "python": lambda theta, n, _: [random.gauss(theta["mean"], 1.2) for _ in range(n)],
}


def states():
    return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()


@pytest.mark.parametrize("stream", GLOBAL)
def test_a_global_stream_is_seeded_and_restored(stream):
    before, model = states(), shift(GLOBAL[stream], simulations=1000)
    first = fitted(model).table().estimate.iloc[0]
    assert states() == before
    torch.randn(1), np.random.normal(), random.random()
    assert fitted(model).table().estimate.iloc[0] == first
    test = rui.SplitTest(shift(GLOBAL[stream], simulations=None), ROWS, [0.4], divergence="mmd")
    assert test.p_value(0.7) == test.p_value(0.7)


def test_rows_that_replace_dropped_ones_are_new():
    model = shift(lambda *_: torch.randn(50).log(), on_failure="drop")
    assert len(set(model.typical_rows(torch.zeros(1, 1), 50, np.random.default_rng(0)))) == 50


def test_a_stream_that_cannot_be_seeded_is_named():
    def unseeded(theta, n, _):
        return shifted(theta, n, np.random.default_rng())

    assert any("the seed does not reach" in text for text in fitted(shift(unseeded)).warnings)
    with pytest.raises(rui.InputError, match="the seed does not reach"):
        rui.SplitTest(shift(unseeded, simulations=None), ROWS, [0.4], divergence="mmd").p_value(0)


def uniform(low, high):
    return torch.distributions.Independent(torch.distributions.Uniform(low, high), 1)


def box_uniform(low, high):
    return pytest.importorskip("sbi.utils").BoxUniform(low, high)


@pytest.mark.parametrize("prior", [uniform, pytest.param(box_uniform, marks=pytest.mark.long)])
def test_a_batched_simulator_of_arrays_takes_a_torch_prior(prior):
    model = rui.Simulator.batched(
        lambda theta: theta[:, None] + torch.randn(len(theta), 3, 2),
        prior(torch.tensor([-2.0, 0.1]), torch.tensor([2.0, 3.0])),
        summaries=lambda x: x.mean(axis=1),
        simulations=20_000,
    )
    assert model.space.names == ("theta_1", "theta_2") and model.space.lower[1] == 0.1
    rows = np.random.default_rng(0).normal([0.5, 1], 1, (100, 3, 2))
    exact = rows.mean(axis=(0, 1))[:, None] + 1.96 * np.array([-1, 1]) / 300**0.5
    assert ends(fit := fitted(model, torch.tensor(rows))) == pytest.approx(exact, abs=0.04)
    assert len(fit.plot_fit().axes) == 6


def test_a_prior_without_bounds_is_refused():
    with pytest.raises(rui.InputError, match="is not a box"):
        rui.Simulator.batched(lambda theta: theta, torch.distributions.Normal(0.0, 1.0))


@pytest.mark.parametrize("cap", [1000, 2345])
def test_the_cap_counts_every_row(cap):
    fit = fitted(shift(counting := Counting(), simulations=cap))
    assert 0.8 * cap < counting.rows == fit.simulations <= cap
    rui.split_test(ROWS, shift(counting := Counting(), simulations=cap)).p_value([[0.0], [1.0]])
    assert counting.rows <= cap


def test_a_failure_keeps_the_rows_and_a_checkpoint_goes_on_from_them(tmp_path):
    with pytest.raises(rui.InputError, match=r"disk is full\) at θ = \(mean=.*table") as failure:
        fitted(shift(Counting(1500)))
    theta, x = failure.value.table
    assert len(x) > 1000 and np.std(x - theta[:, 0]) == pytest.approx(1.2, rel=0.1)
    with pytest.raises(rui.InputError, match="the same call goes on"):
        fitted(shift(Counting(1500)), checkpoint=tmp_path / "runs")
    resumed = fitted(shift(counting := Counting()), checkpoint=tmp_path / "runs")
    assert counting.rows < 3000 and (ends(resumed) == ends(fitted(shift(shifted)))).all()
    with pytest.raises(rui.InputError, match="other data or settings"):
        fitted(shift(shifted), ROWS + 1, checkpoint=tmp_path / "runs")
    with pytest.raises(rui.InputError, match="another simulator"):
        fitted(shift(GLOBAL["torch"]), checkpoint=tmp_path / "runs")


@pytest.mark.long
def test_workers_change_no_answer():
    model = shift(GLOBAL["torch"])
    assert ends(fitted(model, n_jobs=2)) == pytest.approx(ends(fitted(model)))


def positive(theta, n, rng):
    return np.where((x := shifted(theta, n, rng)) > 0, x, np.nan)


def test_dropped_rows_leave_a_model_of_those_that_succeed():
    rows = positive({"mean": 0.5}, 3000, np.random.default_rng(0))
    model = shift(positive, on_failure="drop", simulations=60_000)
    lower, upper = ends(fitted(model, rows[np.isfinite(rows)]))[0]
    assert 0.2 < lower < 0.5 < upper < 0.8  # their plain mean is 1.2


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (positive, "NaN or infinity at θ = .*on_failure='drop'"),
        (lambda theta, n, rng: rng.normal(size=n + 1), r"shape \(33,\) for n = 32 rows at θ"),
        (lambda theta, n, rng: rng.normal(size=(n, 2)), r"has shape \(2,\), but it must have"),
        (lambda theta, n, rng: rng.normal(size=n).cumsum(), "time series.*blocks"),
        (lambda theta, n, _: shifted(theta, n, np.random.default_rng(0)), "its fixed seed"),
    ],
)
def test_a_faulty_simulator_is_refused_with_its_cause(function, message):
    with pytest.raises(rui.InputError, match=message):
        fitted(shift(function))


def test_a_test_that_learns_no_summaries_names_those_that_do():
    with pytest.raises(rui.InputError, match="Only fit, split_test and sharp_test learn"):
        rui.SplitTest(shift(shifted), ROWS, [0.4])
    with pytest.raises(rui.InputError, match="compare two under 'mmd'"):
        rui.composite_test(ROWS, shift(shifted), shift(shifted), divergence="summaries")


def test_one_long_series_is_refused():
    with pytest.raises(rui.InputError, match=r"Too few rows: 1.*blocks"):
        fitted(shift(shifted), ROWS[None])


def test_a_slow_simulator_gets_a_forecast(monkeypatch, capsys):
    clock = iter(range(0, 10**9, 100))
    monkeypatch.setattr("sbi_rui.simulation.runs.perf_counter", lambda: next(clock))
    fitted(shift(shifted, simulations=1000))
    assert capsys.readouterr().err.count("the 1,000 that are planned take") == 1
