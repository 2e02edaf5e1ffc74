import subprocess
import sys
import tomllib

import pytest

import sbi_rui as rui
from tests.paths import ROOT


def test_every_package_ships():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
    folders = {path.parent.relative_to(ROOT) for path in ROOT.glob("sbi_rui/**/__init__.py")}
    found = {".".join(folder.parts) for folder in folders if folder.name != "plugin"}
    tool = project["tool"]["setuptools"]
    assert all((ROOT / folder).is_dir() for folder in tool["package-dir"].values())
    assert found | set(tool["package-dir"]) == set(tool["packages"])
    assert project["project"]["version"] == rui.__version__


def test_no_public_name_imports_lightning_or_matplotlib():
    code = (
        "from sbi_rui import *; import sys; print({'lightning', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


@pytest.mark.long
def test_a_type_checker_sees_real_signatures(tmp_path):
    (tmp_path / "use.py").write_text(
        "import sbi_rui as rui\n"
        "test = rui.split_test([1, 2, 3, 4], rui.Poisson())\n"
        "reveal_type(test)\n"
        "reveal_type(rui.build_set(test).project('rate').lower)\n"
        "rui.build_set(test, budgte=9)\n"
        + "".join(f"reveal_type(rui.{name})\n" for name in rui.__all__)
    )
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", tmp_path / "use.py"]
    lines = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout.splitlines()
    assert lines[0].endswith('SplitTest"') and lines[1].endswith('float"') and "budgte" in lines[2]
    assert sum("Revealed" in line for line in lines) == len(rui.__all__) + 2
    revealed = zip(rui.__all__, [line for line in lines if "Revealed" in line][2:], strict=True)
    vague = {name for name, line in revealed if line.endswith(('is "Any"', '-> Any"'))}
    assert vague <= {
        "compare",
        "confint",
        "gather_quantities",
        "gather_sweep",
    }  # they return DataFrames, and pandas ships no types
