"""Whatever a file holds, a reader gives a result or an InputError."""

import gzip
import io
import json
import re
import zipfile
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest

import sbi_rui as rui
from tests.paths import GUARDS
from tests.saved_builds import BUILDS, OPTIONS

pytestmark = pytest.mark.filterwarnings("ignore::sbi_rui.ReliabilityWarning")

PIECES = [
    *(bytes([code]) for code in b"\0\n\r\t\"'(),;.-{}[]<>=#\\\xff\x80 09"),
    *(b"9" * 25, b"1e999", b"nan", b"\xef\xbb\xbf", b"\xff\xfe", "é∞".encode()),
]
VALUES = [None, True, -1, 0, 1e308, 10**30, "", "x", [], [[]], [None], {}, {"name": "x"}]


def mutated(content, rng, within=None):
    content = bytearray(content)
    for _ in range(rng.integers(1, 4)):
        at, piece = (
            rng.integers(min(within or len(content), len(content)) + 1),
            rng.choice(len(PIECES)),
        )
        lost = rng.choice(
            [0, 1, len(PIECES[piece]), 8, len(content)], p=[0.2, 0.3, 0.3, 0.17, 0.03]
        )
        content[at : at + lost] = [PIECES[piece], rng.bytes(1), b""][rng.integers(3)]
    return bytes(content)


def rezipped(content, change, rng, ending=""):
    """One entry is changed, under a right checksum, so that the damage reaches its reader."""
    with (
        zipfile.ZipFile(io.BytesIO(content)) as old,
        zipfile.ZipFile(out := io.BytesIO(), "w") as new,
    ):
        chosen = rng.choice([name for name in old.namelist() if name.endswith(ending)])
        for name in old.namelist():
            new.writestr(name, change(old.read(name), rng) if name == chosen else old.read(name))
    return out.getvalue()


def with_another_value(content, rng):
    node = manifest = json.loads(content)
    while True:
        keys = list(node) if isinstance(node, dict) else range(len(node))
        key = keys[rng.integers(len(keys))]
        if not (isinstance(node[key], dict | list) and node[key] and rng.random() < 0.85):
            node[key] = VALUES[rng.integers(len(VALUES))]
            return json.dumps(manifest)
        node = node[key]


DAMAGE = {
    "header": lambda file, rng: rezipped(file, lambda own, _: mutated(own, rng, 90), rng, ".npy"),
    "manifest": lambda file, rng: rezipped(file, with_another_value, rng, ".json"),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("name", ["v1_regression.rui", "v2_rounded.rui", "v2_capped.rui"])
def test_a_saved_set(name, damage, tmp_path):
    rng, whole, refused = np.random.default_rng(0), (GUARDS / name).read_bytes(), 0
    for _ in range(40):
        (path := tmp_path / name).write_bytes(DAMAGE[damage](whole, rng))
        try:
            region = rui.load(path)
            region.p_value(region.space.sample(3))
        except rui.InputError:
            refused += 1
    assert refused > 10


def test_a_file_that_was_damaged_on_its_way_never_gives_other_answers(tmp_path):
    rng, whole = np.random.default_rng(0), (GUARDS / "v1_mixture.rui").read_bytes()
    theta = (region := rui.load(GUARDS / "v1_mixture.rui")).space.sample(20)
    digits = [found.end() for found in re.finditer(rb"'shape': \((?=\d)", whole)]
    for at in [*digits, *rng.integers(len(whole), size=60)]:
        (path := tmp_path / "set.rui").write_bytes(whole[:at] + b"1" + whole[at + 1 :])
        with suppress(rui.InputError):
            np.testing.assert_allclose(
                rui.load(path).p_value(theta), region.p_value(theta), atol=1e-6
            )


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_checkpoint(damage, tmp_path):
    rng, whole = np.random.default_rng(0), (GUARDS / "v2_visits.ckpt").read_bytes()
    test, refused = BUILDS["visits"](), 0
    for _ in range(25):
        (path := tmp_path / "build.ckpt").write_bytes(DAMAGE[damage](whole, rng))
        try:
            rui.build_set(test, checkpoint=path, **OPTIONS)
        except rui.InputError:
            refused += 1
    assert refused > 5


FRAME = pd.DataFrame({"y": [1, 20, 3, 0, 7, 2], "x": np.arange(6) / 4, "arm": list("ababab")})
WRITERS = {
    "t.csv": lambda path: FRAME.to_csv(path, index=False),
    "t.txt": lambda path: FRAME.to_csv(path, sep=";", decimal=",", encoding="utf-16", quoting=1),
    "t.csv.gz": lambda path: path.write_bytes(gzip.compress(FRAME.to_csv().encode(), mtime=0)),
    "t.zip": lambda path: FRAME.to_csv(path),
    "t.xlsx": lambda path: FRAME.to_excel(path, index=False),
    "t.parquet": lambda path: FRAME.to_parquet(path),
    "t.dta": lambda path: FRAME.to_stata(path, time_stamp=pd.Timestamp(2020, 1, 1)),
    "t.npy": lambda path: np.save(path, FRAME[["y", "x"]].to_numpy()),
}
ASKED = [
    {},
    {"columns": "y"},
    {"response": "y"},
    {"columns": "x", "counts": "y", "missing": "drop"},
]


@pytest.mark.parametrize("name", WRITERS)
def test_a_table(name, tmp_path):
    WRITERS[name](path := tmp_path / name)
    rng, whole, refused = np.random.default_rng(0), path.read_bytes(), 0
    for _ in range(120):
        is_inside = name.endswith((".xlsx", ".zip")) and rng.random() < 0.7
        path.write_bytes(rezipped(whole, mutated, rng) if is_inside else mutated(whole, rng))
        try:
            assert len(rui.read_table(path, **ASKED[rng.integers(len(ASKED))]).lines)
        except rui.InputError:
            refused += 1
    assert refused > 5
