"""Simulators on the bench, and methods in pairs."""

import json
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from sbi_rui import bench
from sbi_rui.bench.simulators import SIMULATORS
from sbi_rui.cli.bench import main
from tests.simulation.toys import ROWS, shift, shifted


def test_a_run_is_scored_against_the_closed_form(tmp_path, monkeypatch):
    problem, options = (ROWS, shift(shifted)), {"budget": 1000, "references": tmp_path}
    table = bench.run(problem, seeds=2, **options)
    assert (table.simulations <= 1000).all() and table.proposal.tolist() == ["spread"] * 2
    assert table.width.to_numpy() == pytest.approx((1 + 200 / 1000) ** 0.5, rel=0.2)
    assert (table.distance >= (table.width - 1) / 2 - 1e-9).all()
    monkeypatch.setattr("sbi_rui.bench.emulating._measured", None)  # the reference is kept
    both = pd.concat([table, bench.run(problem, proposal="uniform", seeds=[1], **options)])
    assert bench.paired(both).width.item() == pytest.approx(np.diff(both.width)[-1])
    assert bench.plot(both).axes[-1].get_xlabel() == "simulated rows"


def test_a_paired_difference_has_the_paired_t_tests_error():
    recall = np.random.default_rng(0).random(6) + np.random.default_rng(1).random((2, 6)) / 10
    runs = {"problem": "p", "budget": 9, "round": 1, "tests": 9, "seconds": 1, "precision": 1}
    table = pd.concat(
        pd.DataFrame(
            runs | {"proposal": name, "seed": range(6), "recall": each, "precision_at_99": 1}
        )
        for name, each in zip("ba", recall, strict=True)
    )
    row = bench.paired(table.sample(frac=1, random_state=0), baseline="b").iloc[0]
    assert (row.method, row.baseline, row.seeds) == ("a", "b", 6)
    assert row.recall / row.recall_error == pytest.approx(stats.ttest_rel(*recall[::-1]).statistic)


@pytest.mark.parametrize("name", ["g_and_k", "slcp", "two_normals_apart"])
def test_a_problems_density_is_its_simulators(name):
    """The mean score is 0 only under the law itself."""
    problem = SIMULATORS[name]
    x = problem.simulate(np.random.default_rng(0), 20_000)
    for step in 1e-4 * np.eye(len(problem.truth)):
        scores = np.subtract(*(problem.log_density(problem.truth + s, x) for s in (step, -step)))
        assert stats.ttest_1samp(scores, 0).pvalue > 1e-3


@pytest.mark.long
def test_the_command_takes_a_simulator(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    arguments = ["-m", "problem=epidemic", "proposal=spread,uniform", "hydra.sweep.dir=sweep"]
    monkeypatch.setattr(sys, "argv", ["sbi-rui-bench", *arguments])
    main()
    assert json.loads((tmp_path / "sweep/0/summary.json").read_text())["width"] < 1.5
    assert pd.read_csv(tmp_path / "sweep/pairs.csv").width.item() > 0
