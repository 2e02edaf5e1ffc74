"""A simulator, and a mixing distribution, through the command."""

import json
import sys

import numpy as np
import pytest

import sbi_rui as rui
from sbi_rui.cli import main
from tests.simulation.toys import ROWS, ends, normal

pytestmark = pytest.mark.filterwarnings("ignore::sbi_rui.ReliabilityWarning")
SIMULATOR = ["model=simulator", "model.draw=tests.simulation.toys.draw"]


@pytest.fixture
def summary_of(tmp_path, monkeypatch):
    def run(rows, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setenv("HYDRA_FULL_ERROR", "0")
        np.savetxt("rows.csv", rows)
        monkeypatch.setattr(
            sys, "argv", ["sbi-rui", "data.path=rows.csv", "hydra.run.dir=out", *arguments]
        )
        main()
        return json.loads((tmp_path / "out/summary.json").read_text())

    return run


def test_a_simulators_fit_is_pythons(summary_of, tmp_path):
    model = ["model.space={mean:[-3,3],sd:[0.3,3]}", "model.summaries=tests.simulation.toys.waves"]
    options = ["model.simulations=12000", "proposal=truncated", "build=false", "checkpoint=runs"]
    focused = summary_of(ROWS, *SIMULATOR, *model, *options)["quantities"]["sd"]["focused"]
    expected = ends(rui.fit(ROWS, normal(), proposal="truncated", progress=False))[1]
    assert [focused["lower"], focused["upper"]] == pytest.approx(expected, rel=0.02)
    assert (tmp_path / "out/runs").is_file()


def test_a_simulator_needs_its_space(summary_of):
    with pytest.raises(SystemExit, match="Name its function and its space"):
        summary_of(ROWS, *SIMULATOR)


@pytest.mark.parametrize("build", ["false", pytest.param("true", marks=pytest.mark.long)])
def test_the_mixing_distribution_is_asked_for_by_name(summary_of, build):
    rows = np.random.default_rng(0).poisson(np.repeat([1, 20], [300, 700]))
    asked = 'quantities=["weight_below(8)","mean_given(20)"]'
    found = summary_of(rows, "model=poisson_mixture", "divergence=kl", f"build={build}", asked)
    for name, truth in (("weight_below(8)", 0.3), ("mean_given(20)", 20)):
        interval = found["quantities"][name]["simultaneous" if build == "true" else "focused"]
        assert 0.6 * truth < interval["lower"] < truth < interval["upper"] < 1.4 * truth
