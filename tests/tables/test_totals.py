"""A total without a label is refused, and an observation that resembles one is kept."""

import numpy as np
import pandas as pd
import pytest

from sbi_rui import InputError, read_table

RNG = np.random.default_rng(3)
FRAME = pd.DataFrame(
    {
        "site": [f"s{k}" for k in range(25)],
        "n": RNG.poisson(4, 25),
        "mass": RNG.gamma(2, size=25),
        "change": RNG.normal(size=25),
        "rare": np.arange(25) == 7,
    }
).astype({"rare": int})
SUMS = FRAME.drop(columns="site").sum().to_dict()


def with_row(frame, row):
    return pd.concat([frame, pd.DataFrame([row])], ignore_index=True)


@pytest.mark.parametrize("shown", ["%.1f", "%.2f", "%g", None])
@pytest.mark.parametrize("columns", [["n"], ["mass"], ["n", "change"], ["site", "change"]])
def test_a_total_of_rounded_values(read, columns, shown):
    text = with_row(FRAME, SUMS)[columns].to_csv(index=False, float_format=shown)
    with pytest.raises(InputError, match=r"Line 27 has .* looks like a total\. Delete"):
        read(text, decimal=".")


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
@pytest.mark.parametrize(
    ("last", "options"),
    [
        (SUMS, {"columns": "rare"}),
        (SUMS | {"site": "Razem"}, {"columns": "mass", "counts": "n"}),
        (SUMS | {"mass": FRAME.mass.mean()}, {"columns": "mass"}),
        ({"n": SUMS["n"]}, {"columns": "n"}),
        ({"n": SUMS["n"], "mass": 1.5, "change": 0.1}, {"formula": "n ~ mass"}),
    ],
)
def test_a_total_of_some_columns_or_beside_those_in_use(tmp_path, last, options, suffix):
    write = {"csv": "to_csv", "xlsx": "to_excel", "parquet": "to_parquet"}[suffix]
    getattr(with_row(FRAME, last), write)(path := tmp_path / f"plots.{suffix}")
    with pytest.raises(InputError, match="looks like a total"):
        read_table(path, **options)


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("t,n\na,1\nb,4\n,5\n", 4),
        ("share\n33\n33\n17\n16\n100\n", 6),
        ("n\n31\n45\n28\n52\n37\n193\n38.6\n", 7),
        ("n\n2264\n412\n377\n530\n464\n481\n", 2),
    ],
    ids=["an empty label", "percentages", "above the mean", "on top"],
)
def test_other_totals(read, text, line):
    with pytest.raises(InputError, match=f"Line {line} has .* looks like a total"):
        read(text)


@pytest.mark.parametrize(
    "values",
    [
        [1, 2, 3],
        [1, 1, 2, 4],
        [100, 200, 500, 800],
        [0] * 30 + [250, 0, 250],
        [0] * 30 + [1, 0, 1, 2],
        [1, -1, 2, -2, 0],
        [[1, 5], [2, 3], [3, 9], [4, 2], [10, 1]],
    ],
)
def test_a_sum_that_could_be_chance_is_data(read, values):
    assert read(pd.DataFrame(values).add_prefix("x").to_csv(index=False)).data.tolist() == values


def test_the_noise_of_float32_is_not_precision(read):
    changes = np.diff(np.float32([5.1, 7.3, 4.2, 6.6, 3.9, 5.4, 5.7])).astype(float)
    assert len(read(pd.Series(changes, name="x").to_csv(index=False)).data) == 6


def test_such_a_sum_is_noted(read):
    assert "Line 5 equals the sum" in read("x\n1\n1\n2\n4\n").notes[0]
