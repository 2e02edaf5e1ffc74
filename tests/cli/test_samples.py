"""A sweep over the samples of an abundance table."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import sbi_rui as rui
from sbi_rui.cli import main

QUICK = ["surrogate=knn", "budget=600", "rounds=3", "audit_budget=3000", "progress=false"]


def run(monkeypatch, *arguments):
    monkeypatch.setenv("HYDRA_FULL_ERROR", "0")
    monkeypatch.setattr(sys, "argv", ["sbi-rui", *arguments, *QUICK])
    main()


@pytest.mark.long
def test_a_sweep_leaves_one_table_and_one_plot_even_if_a_sample_fails(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    table = {"soil": rng.geometric(0.2, 400) - 1, "empty": 0, "leaf": rng.geometric(0.5, 400) - 1}
    pd.DataFrame(table).to_csv("otu.csv", index=False)
    data = "data.path=otu.csv", "data.columns=soil,empty,leaf", "data.drop_zeros=true"
    asked = "model.start=1", "model.components=1", 'quantities=[mean,"P(1)"]'
    with pytest.raises(SystemExit, match="Error"):
        run(monkeypatch, "-m", *data, *asked, "hydra.sweep.dir=sweep")
    found = rui.gather_quantities("sweep")
    assert found["sample"].tolist() == ["soil"] * 3 + ["empty"] + ["leaf"] * 3
    assert (
        found.quantity[:3].tolist() == ["richness", "mean", "P(1)"] and found.status[3] == "failed"
    )
    summary = json.loads(Path("sweep/2/summary.json").read_text())
    assert found.focused_upper[5] == summary["quantities"]["mean"]["focused"]["upper"]
    assert found.lower[5] < 2 < found.upper[5] < found.lower[1] and found.upper[0] == np.inf
    np.testing.assert_allclose(pd.read_csv("sweep/quantities.csv").upper, found.upper)
    assert Path("sweep/forest.png").read_bytes().startswith(b"\x89PNG")
    (ax,) = rui.plot_sweep("sweep", "mean", ax=Figure()).axes
    assert [label.get_text() for label in ax.get_yticklabels()] == [
        "soil",
        "empty (no result)",
        "leaf",
    ]
    with pytest.raises(rui.InputError, match="Did you mean 'mean'"):
        rui.plot_sweep("sweep", "maen")


def test_a_misspelt_quantity_costs_no_build(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit, match="Did you mean 'median'"):
        run(monkeypatch, "quantities=[medain]", "hydra.run.dir=out")
    assert not Path("out/set.rui").exists()
