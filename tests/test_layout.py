import ast
import subprocess
import sys
import tomllib
from pathlib import Path

import sbi_rui as rui

ROOT = Path(__file__).parents[1]
LAYERS = [
    {"errors", "limits", "arrays", "registry", "threads", "minimise", "archive", "__init__"},
    {"spaces", "sampling"},
    {"protocol"},
    {"search"},
    {"models"},
    {"divergences", "thresholds"},
    {"splitting"},
    {"proposals", "surrogates"},
    {"builder"},
    {"sets", "storage", "io", "report"},
    {"studies"},
    {"cli"},
]
STATISTICS = {"models", "divergences", "thresholds", "splitting"}


def imports():
    """The package's own parts that each module imports when it is loaded."""
    for path in (ROOT / "sbi_rui").rglob("*.py"):
        part = path.relative_to(ROOT / "sbi_rui").parts[0].removesuffix(".py")
        for node in ast.parse(path.read_text("utf-8")).body:
            if isinstance(node, ast.ImportFrom) and node.module.startswith("sbi_rui."):
                yield path, part, node.module.split(".")[1]


def test_imports_point_one_way():
    rank = {part: k for k, layer in enumerate(LAYERS) for part in layer}
    assert [(path, used) for path, part, used in imports() if rank[used] > rank[part]] == []


def test_the_builder_knows_nothing_of_models_or_divergences():
    builder = {"proposals", "surrogates", "builder", "sets"}
    assert [path for path, part, used in imports() if part in builder and used in STATISTICS] == []


def test_every_package_ships():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
    found = {f"sbi_rui.{path.parent.name}" for path in ROOT.glob("sbi_rui/*/__init__.py")}
    assert found | {"sbi_rui", "sbi_rui.conf"} == set(project["tool"]["setuptools"]["packages"])
    assert project["project"]["version"] == rui.__version__


def test_no_public_name_imports_lightning_or_matplotlib():
    code = (
        "from sbi_rui import *; import sys; print({'lightning', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
