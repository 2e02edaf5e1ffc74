"""What mothur and QIIME 2 put in a table of samples by taxa, beside the counts."""

import re
from collections.abc import Sequence

import numpy as np

from sbi_rui.core.errors import InputError
from sbi_rui.tables.grid import Cells, name_key

__all__ = ["MOTHUR_COLUMNS", "beside_lineages", "is_mothur", "mothur_names", "mothur_taxa"]

MOTHUR_COLUMNS = ["label", "group", "numotus"]  # the cut-off, the sample, and the number of taxa
_LINEAGE = re.compile(r"(?:[a-z]{1,2}|D_\d+)__.*|.+;.*")
_UNNAMED_TAXA = re.compile(r"unassigned|unclassified|unknown|others?|bacteria|archaea|eukaryota")


def is_mothur(names: Sequence[str]) -> bool:
    """Whether it is the header of a shared file, whose rows are as long as their cut-off needs."""
    return [name_key(name).replace("asv", "otu") for name in names[:3]] == MOTHUR_COLUMNS


def mothur_names(grid: Cells) -> list[str]:
    """Each row's cut-off and sample, as in 0.03/pond."""
    pairs = zip(grid.columns[0].to_pylist(), grid.columns[1].to_pylist(), strict=True)
    return [f"{cut_off}/{sample}" for cut_off, sample in pairs]


def mothur_taxa(grid: Cells, i: int, cells: list[str], notes: list[str]) -> list[int]:
    """The columns that row i fills. With several cut-offs, the row must say rightly how many."""
    if len(cut_offs := grid.columns[0].unique().to_pylist()) == 1:
        return list(range(len(MOTHUR_COLUMNS), len(cells)))
    filled = int(np.flatnonzero([cell != "" for cell in cells]).max()) + 1 - len(MOTHUR_COLUMNS)
    if not re.fullmatch(r"\d+\.?\d*(?:[eE]\+?\d+)?", cells[2]) or float(cells[2]) != filled:
        raise InputError(
            f"{grid.unit.title()} {grid.lines[i]} has {filled:,} counts, but its {grid.name(2)} "
            f"says {cells[2]}. The file may be cut off or damaged."
        )
    notes.append(
        f"Read {cells[1]!r} at the cut-off {cells[0]!r}. The file has the cut-offs "
        f"{', '.join(map(str, cut_offs[:10]))}."
    )
    return list(range(len(MOTHUR_COLUMNS), len(MOTHUR_COLUMNS) + filled))


def beside_lineages(names: Sequence[str]) -> list[int]:
    """Where the taxa are named by lineages, the columns before and after them are metadata."""
    lineages = [j for j, name in enumerate(names) if _LINEAGE.fullmatch(name)]
    taxa = [j for j, name in enumerate(names) if _UNNAMED_TAXA.fullmatch(name.casefold())]
    if not lineages or (min(lineages + taxa) > 0 and 2 * len(lineages) <= len(names)):
        return []
    first, last = min(lineages + taxa), max(lineages + taxa)
    return [j for j in range(len(names)) if not first <= j <= last]
