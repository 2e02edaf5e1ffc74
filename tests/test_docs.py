"""Every page's examples run, in order, in an empty folder.

A `python` block is executed, or saved if its first line is `# file: NAME`. A `bash` block is run by
the shell. An `sh` block needs something that a test lacks, such as a cluster. Each line of a `text`
block must begin one that was printed, and a `console` block holds figures that vary, such as times.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import sbi_rui as rui
from sbi_rui.cli.schema import Command, Data
from tests.paths import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
SLOW = {"README", "tutorial", "simulators", "examples", "mixtures", "own-models", "sets"}
SLOW |= {"coverage", "proposals", "architecture"}
NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?")


def blocks(page):
    return re.findall(r"^```(python|bash|text)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def is_printed(line, printed):
    """With the same words, and nearly the same numbers: a search's ends vary with the processor."""

    def parts(text):
        return " ".join(NUMBER.sub("#", text).split()), [*map(float, NUMBER.findall(text))]

    words, numbers = parts(line)
    return any(
        begins.startswith(words) and values[: len(numbers)] == pytest.approx(numbers, rel=0.03)
        for begins, values in map(parts, printed.splitlines())
    )


def test_a_line_with_another_number_or_word_is_not_taken_as_printed():
    printed = "quantity  estimate\nb_1   0.501  [0.4, 0.6]  note"
    lines = ["b_1 0.5 [0.4, 0.6]", "b_1 0.5 [0.4, 0.7]", "b_2 0.5", "c_1 0.5", "quantity value"]
    assert [is_printed(line, printed) for line in lines] == [True, False, False, False, False]


@pytest.mark.filterwarnings("ignore::sbi_rui.ReliabilityWarning")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.long] * (page.stem in SLOW))
        for page in filter(blocks, PAGES)
    ],
    ids=lambda page: str(page.relative_to(ROOT)),
)
def test_the_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    names, printed = {"__name__": "example"}, ""
    for language, code in blocks(page):
        printed += capsys.readouterr().out
        if language == "text":
            shown = [line for line in code.splitlines() if line != "…"]
            assert [line for line in shown if not is_printed(line, printed)] == [], printed
        elif language == "bash":
            done = subprocess.run(["bash", "-ec", code], capture_output=True, text=True)
            assert done.returncode == 0, done.stderr
            printed += done.stdout
        elif named := re.match(r"# file: (\S+)", code):
            Path(named[1]).write_text(code, "utf-8")
        else:
            exec(compile(code, page.name, "exec"), names)
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_to_files(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_commands_keys_are_all_in_the_manual():
    command = "".join(
        (ROOT / "docs" / name).read_text("utf-8") for name in ("command.md", "files.md")
    )
    keys = [*Command.__annotations__, *Data.__annotations__]
    assert [key for key in keys if not re.search(rf"`(data\.)?{key}\b", command)] == []


def test_the_site_builds_and_a_broken_link_stops_it(tmp_path):
    for name in ("docs", "sbi_rui"):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("mkdocs.yml", "README.md"):
        shutil.copy(ROOT / name, tmp_path)

    def built():
        command = [sys.executable, "-m", "zensical", "build", "--strict", "--clean"]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    assert (done := built()).returncode == 0, done.stderr
    reference = (tmp_path / "site" / "reference.html").read_text("utf-8")
    assert [name for name in rui.__all__ if f'.{name}"' not in reference] == []
    assert "total_budget" in (tmp_path / "site" / "search.json").read_text("utf-8")
    (tmp_path / "docs" / "reference.md").write_text("[Gone](models.md#no-such-heading)")
    assert (done := built()).returncode != 0 and "anchor does not exist" in done.stderr
