"""Which files are ours in a folder from release 0.1, which kept no list of them."""

from pathlib import Path

from sbi_rui.cli.outputs import HYDRA_CONFIG, IDENTITY, OVERRIDES, PLAN, RUN, SUMMARY, SWEEP_CONFIG

__all__ = ["files_of_release_0_1"]

_OF_ANY_RUN = [SUMMARY, IDENTITY, OVERRIDES, HYDRA_CONFIG, ".hydra/config.yaml"]
_OF_A_SET = ["set.rui", "set.png", "report.html"]


def files_of_release_0_1(folder: Path, kind: str) -> list[str]:
    """Hydra's saved config tells which command wrote there. Some of the files may not exist."""
    config = folder / (HYDRA_CONFIG if kind == RUN else SWEEP_CONFIG)
    if not config.is_file():
        return []
    is_bench = "app_name: sbi-rui-bench" in config.read_text("utf-8")
    if kind != RUN:
        if not (folder / PLAN).is_file():
            return []
        if is_bench:
            return [PLAN, SWEEP_CONFIG, "table.csv", "means.csv", "curves.png"]
        return [PLAN, SWEEP_CONFIG, "quantities.csv", "forest.png"]
    if is_bench:
        return [*_OF_ANY_RUN, "rounds.csv"]
    return [*_OF_ANY_RUN, *_OF_A_SET] if (folder / "set.rui").is_file() else _OF_ANY_RUN
