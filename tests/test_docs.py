"""Every page's examples run, in order, in an empty folder.

A `python` block is executed, or saved if its first line is `# file: NAME`. A `bash` block is run by
the shell. An `sh` block needs something that a test lacks, such as a cluster.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import sbi_rui as rui
from sbi_rui.cli.schema import Command, Data
from tests.paths import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(python|bash)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.filterwarnings("ignore::sbi_rui.ReliabilityWarning")
@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    names = {"__name__": "example"}
    for language, code in blocks(page):
        if language == "bash":
            done = subprocess.run(["bash", "-ec", code], capture_output=True, text=True)
            assert done.returncode == 0, done.stderr
        elif named := re.match(r"# file: (\S+)", code):
            Path(named[1]).write_text(code, "utf-8")
        else:
            exec(compile(code, page.name, "exec"), names)
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_references_are_complete():
    interface = (ROOT / "docs" / "interface.md").read_text("utf-8")
    methods = [name for name in vars(rui.ConfidenceSet) if not name.startswith("_")]
    assert [name for name in (*rui.__all__, *methods) if f"`{name}" not in interface] == []
    command = "".join(
        (ROOT / "docs" / name).read_text("utf-8") for name in ("command.md", "files.md")
    )
    keys = [*Command.__annotations__, *Data.__annotations__]
    assert [key for key in keys if not re.search(rf"`(data\.)?{key}\b", command)] == []
