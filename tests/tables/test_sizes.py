"""A file past a limit is refused while it is being read."""

import gzip
import tracemalloc
from contextlib import nullcontext

import pytest

import sbi_rui as rui
from sbi_rui.tables import formats

MILLION = 1_000_000


@pytest.mark.parametrize(
    ("block", "message"),
    [
        (b"1\n" * MILLION, "number of lines"),
        (b"1\r" * MILLION, "number of lines"),
        (b"1," * MILLION, "number of fields"),
        (b"1 " * MILLION, "number of fields"),
        (b"1" * 2 * MILLION, "One line's size"),
    ],
    ids=range(5),
)
def test_an_archive_is_refused_long_before_its_end(block, message, tmp_path):
    """Its end is damaged, so a reader that got there would say that instead."""
    (path := tmp_path / "a.csv.gz").write_bytes(gzip.compress(block) * 60 + b"\x1f\x8b broken")
    with pytest.raises(rui.InputError, match=message):
        rui.read_table(path)


def test_a_plain_file_is_refused_without_being_held(tmp_path):
    (path := tmp_path / "a.csv").write_bytes(b"1\n" * 21 * MILLION)
    tracemalloc.start()
    with pytest.raises(rui.InputError, match="number of lines"):
        rui.read_table(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * MILLION


def test_the_limit_on_fields_holds_under_any_delimiter(tmp_path):
    (path := tmp_path / "a.csv").write_text("1:" * MILLION + "1\n")
    with pytest.raises(rui.InputError, match="fields in line 1 is 1,000,001"):
        rui.read_table(path, delimiter=":")


def test_a_full_disk_is_not_called_a_damaged_file(tmp_path, monkeypatch):
    (path := tmp_path / "a.csv.gz").write_bytes(gzip.compress(b"1\n2\n"))
    (full := tmp_path / "full").mkdir()
    (full / "table.csv").symlink_to("/dev/full")
    if not (full / "table.csv").exists():
        pytest.skip("this system has no /dev/full")
    monkeypatch.setattr(formats.tempfile, "TemporaryDirectory", lambda: nullcontext(full))
    with pytest.raises(rui.InputError, match=r"Cannot unpack .* No space left"):
        rui.read_table(path)
