"""Tables of samples by taxa, as mothur and QIIME 2 write them."""

import numpy as np
import pandas as pd
import pytest

import sbi_rui as rui

RNG = np.random.default_rng(0)
COUNTS = {
    (cut_off, site): RNG.geometric(0.3, width).tolist()
    for cut_off, width in [("unique", 30), ("0.03", 12), ("0.10", 5)]
    for site in ("pond", "lake")
}


def shared_file(folder, repeats_header=False, cut=0):
    lines = []
    for (cut_off, site), counts in COUNTS.items():
        if not lines or (repeats_header and site == "pond"):
            lines.append(["label", "Group", "numOtus", *(f"Otu{k}" for k in range(len(counts)))])
        lines.append([cut_off, site, len(counts), *counts[: len(counts) - cut]])
    (path := folder / "a.shared").write_text(
        "".join("\t".join(map(str, own)) + "\n" for own in lines)
    )
    return path


@pytest.mark.parametrize("repeats_header", [False, True])
def test_each_row_of_several_cut_offs_is_read_by_position_or_as_advised(repeats_header, tmp_path):
    path = shared_file(tmp_path, repeats_header)
    for k, ((cut_off, _), counts) in enumerate(COUNTS.items(), 1):
        table = rui.read_table(path, row=k)
        assert table.data.tolist() == counts and f"cut-off {cut_off!r}" in str(table.notes)
    with pytest.raises(rui.InputError, match="once for each cut-off") as refusal:
        rui.read_table(path, row="lake")
    names = str(refusal.value).split("one of: ")[1].rstrip(".").split(", ")
    found = [rui.read_table(path, row=name).data.tolist() for name in names]
    assert found == [counts for (_, site), counts in COUNTS.items() if site == "lake"]


def test_a_row_that_was_cut_short_is_refused(tmp_path):
    with pytest.raises(rui.InputError, match="11 counts, but its numOtus says 12"):
        rui.read_table(shared_file(tmp_path, cut=1), row=3)


@pytest.mark.parametrize(
    "taxa",
    [
        [f"d__Bacteria;p__P{k}" for k in range(8)] + ["Unassigned;__"],
        ["Unassigned", "k__Bacteria", "k__Archaea"],
        ["D_0__Bacteria", "Unassigned"],
        [f"Bacteria;Firmicutes;G{k}" for k in range(5)],
    ],
)
@pytest.mark.parametrize(
    "metadata", [{"year": 2021, "depth": 3.0, "ph": np.nan}, {"site": "a", "year": 1}]
)
def test_metadata_after_lineages_are_no_taxa(taxa, metadata, tmp_path):
    counts = pd.DataFrame(
        RNG.geometric(0.1, (3, len(taxa))), pd.Index(list("uvw"), name="index"), taxa
    )
    counts.assign(**metadata).to_csv(tmp_path / "level.csv")
    table = rui.read_table(tmp_path / "level.csv", row="v")
    assert table.data.tolist() == counts.loc["v"].tolist() and "'year'" in str(table.notes)


def test_numbers_that_words_set_apart_are_named(tmp_path):
    (tmp_path / "a.csv").write_text(
        "sample,oak,ash,elm,soil,year\nu,1,2,3,clay,2021\nv,4,5,6,peat,2022\n"
    )
    assert "set 'year' apart" in str(rui.read_table(tmp_path / "a.csv", row="u").notes)
