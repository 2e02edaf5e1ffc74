"""A regression's numbers do not depend on how its columns are stored."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sbi_rui as rui

WIDTHS = ["int8", "uint8", "int16", "uint16", "int32", "uint32", "int64", "uint64"]
NUMPY = [*WIDTHS, "float16", "float32", "float64"]
NUMBERS = [
    *NUMPY,
    *("Int8", "UInt8", "Int16", "Int64", "UInt64", "Float32", "Float64"),
    *(f"{name}[pyarrow]" for name in [*WIDTHS, "float32", "float64"]),
    *(object, "Sparse[int8]", "decimal", "arrow decimal"),
]
FLAGS = ["bool", "boolean", "bool[pyarrow]", "truths", *NUMBERS]
WORDS = [object, "string", "string[pyarrow]", "category", "bytes", "view", "dictionary"]
FORMULA = (
    "y ~ a:b + I(a ** 5) + I(b - a) + I(-a) + np.sqrt(b) + I(1 / a) + I(f + g) + I(f & ~g)"
    " + I((a > 60) + (b > 60)) + w + I(a * (w == 'v')) + offset(a * a)"
)


def stored(values, kind):
    if kind in ("decimal", "arrow decimal"):
        column = pd.Series([Decimal(int(value)) for value in values])
        return column if kind == "decimal" else column.astype(pd.ArrowDtype(pa.decimal128(9)))
    if kind in ("view", "dictionary"):
        words = pa.array(values)
        own = words.cast(pa.string_view()) if kind == "view" else words.take(np.argsort(values))
        if kind == "dictionary":
            own = pa.DictionaryArray.from_arrays(pd.Categorical(values).codes, own.unique())
        return pd.Series(own, dtype=pd.ArrowDtype(own.type))
    if kind == "bytes":
        return pd.Series([value.encode() for value in values])
    if kind == "truths":
        return pd.Series(values > 0, dtype=object)
    return pd.Series(values).astype(kind)


def table(seed):
    rng = np.random.default_rng(seed)
    columns = {name: rng.integers(1, 128, 40) for name in ("y", "a", "b")}
    return columns | {
        "f": rng.integers(0, 2, 40),
        "g": rng.integers(0, 2, 40),
        "w": np.array(list("uv") * 20),
    }


def by_hand(columns):
    y, a, b, f, g = (columns[name].astype(float) for name in "yabfg")
    v = 1.0 * (columns["w"] == "v")
    named = {"a:b": a * b, "I(a ** 5)": a**5, "I(b - a)": b - a, "I(-a)": -a, "np.sqrt(b)": b**0.5}
    named |= {"I(1 / a)": 1 / a, "I(f + g)": f + g, "I(f & ~g)": f * (1 - g), "w[T.v]": v}
    named |= {"I((a > 60) + (b > 60))": 1.0 * (a > 60) + (b > 60), "I(a * (w == 'v'))": a * v}
    return named | {"offset(a * a)": a * a, "y": y}


def design_of(data, formula=None):
    model = rui.LinearRegression(formula=formula).bound_to(data)
    return dict(zip([*model.columns, "y"], model.read(data).T, strict=True))


def assert_same(found, wanted):
    assert found.keys() == wanted.keys()
    for name in wanted:
        np.testing.assert_allclose(found[name], wanted[name], rtol=1e-12, err_msg=name)


def kinds(numbers, flags, words):
    by_column = dict.fromkeys("yab", numbers) | dict.fromkeys("fg", flags) | {"w": words}
    return st.fixed_dictionaries({k: st.sampled_from(own) for k, own in by_column.items()})


@pytest.mark.long
@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 99), kinds(NUMBERS, FLAGS, WORDS))
def test_a_frames_types_change_nothing(seed, types):
    columns = table(seed)
    frame = pd.DataFrame({name: stored(own, types[name]) for name, own in columns.items()})
    assert_same(design_of(frame, FORMULA), by_hand(columns))
    plain = {name: columns[name] for name in "abfgy"} | {"w[T.v]": columns["w"] == "v"}
    assert_same(design_of((frame.drop(columns="y"), frame.y)), plain)


@pytest.mark.parametrize("kind", NUMPY)
def test_an_arrays_type_changes_nothing(kind):
    columns = table(0)
    x, y = np.c_[columns["a"], columns["b"]].astype(kind), columns["y"].astype(kind)
    wanted = {"coef_1": columns["a"], "coef_2": columns["b"], "y": columns["y"]}
    assert_same(design_of((x, y)), wanted)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(kinds(["int8", "int16", "float32", "Int8"], ["int8", "bool"], [object, "category"]))
@pytest.mark.long
def test_a_files_types_change_nothing(tmp_path_factory, types):
    columns, folder = table(1), tmp_path_factory.mktemp("types")
    frame = pd.DataFrame({name: stored(own, types[name]) for name, own in columns.items()})
    frame.to_parquet(folder / "a.parquet")
    frame.to_stata(folder / "a.dta", write_index=False)
    frame.to_csv(folder / "a.csv", index=False)
    read = [rui.read_table(path, formula=FORMULA).data for path in folder.iterdir()]
    for data in (*read, pd.read_stata(folder / "a.dta"), pa.Table.from_pandas(frame)):
        assert_same(design_of(data, FORMULA), by_hand(columns))


DAYS = np.arange(1, 41)
SPANS = pd.Series(pd.to_timedelta(DAYS, "D"))
TIMES = [
    *(SPANS.dt.as_unit(unit) for unit in ("s", "ms", "us", "ns")),
    SPANS.astype(pd.ArrowDtype(pa.duration("ms"))),
    pd.Series([datetime.timedelta(int(k)) for k in DAYS], dtype=object),
    *((SPANS + pd.Timestamp("2020-01-01")).dt.as_unit(unit) for unit in ("s", "ns")),
    (SPANS + pd.Timestamp("2020-01-01", tz="UTC")),
    (SPANS + pd.Timestamp("2020-01-01")).dt.date,
]


@pytest.mark.parametrize("times", TIMES, ids=lambda times: str(times.dtype))
def test_times_are_refused_by_name_and_the_advice_gives_days(times):
    frame = pd.DataFrame({"y": DAYS, "wait": times})
    for data, formula in [
        ((frame[["wait"]], frame.y), None),
        (frame, "wait ~ y"),
        (frame, "y ~ wait"),
    ]:
        with pytest.raises(rui.InputError, match=r"'wait' holds (dates|durations)") as refusal:
            design_of(data, formula)
    advice = str(refusal.value).split("as in ")[1].split(" for days")[0]
    np.testing.assert_allclose(np.diff(next(iter(design_of(frame, f"y ~ {advice}").values()))), 1)


@pytest.mark.parametrize(
    "times", [SPANS, SPANS.to_numpy(), list(SPANS.to_numpy()), SPANS.to_frame("t")]
)
def test_times_are_no_observations_either(times):
    for data, model in [
        (times, rui.Normal()),
        ((times, DAYS), rui.LinearRegression()),
        ((DAYS, times), rui.LinearRegression()),
    ]:
        with pytest.raises(rui.InputError, match="holds durations"):
            rui.split_test(data, model)


def test_labels_keep_every_digit_and_single_precision_equals_what_was_typed():
    frame = pd.DataFrame({"y": DAYS, "id": 2**60 + DAYS % 2, "dose": np.float32(0.1) * (DAYS % 2)})
    for data in (frame.astype({"dose": "float32"}), frame.astype({"dose": "float64"})):
        found = design_of(data, f"y ~ C(id) + I(id == {2**60 + 1}) + I(dose == 0.1)")
        assert f"C(id)[T.{2**60 + 1}]" in found
        assert all((found[name] == DAYS % 2).all() for name in found.keys() - {"y"})


@pytest.mark.parametrize("values", [DAYS + 1j, [[k] for k in DAYS]])
def test_any_other_type_is_refused_by_name(values):
    with pytest.raises(rui.InputError, match="Column 'z' holds"):
        design_of(pd.DataFrame({"y": DAYS, "z": values}), "y ~ z")
