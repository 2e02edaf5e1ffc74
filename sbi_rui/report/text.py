"""A summary as text."""

import textwrap

import pandas as pd

from sbi_rui.report.answers import answer_table, parameter_table
from sbi_rui.report.explanations import how_to_read, parameters_preface
from sbi_rui.report.facts import opening_facts, set_facts
from sbi_rui.report.findings import Findings, JointSet, heading
from sbi_rui.report.folding import folded

__all__ = ["as_text"]

Block = list[str]  # lines, with a blank one before and after


def as_text(findings: Findings) -> str:
    (left_out, sentence), facts = folded(findings), opening_facts(findings)
    joint, richness = findings.joint, findings.richness
    blocks = [
        _labelled(facts) if joint is None else [heading(findings.alpha), *_labelled(facts, "  ")],
        _aligned(answer_table(findings), left_out),
        [_paragraph(sentence)] if sentence else [],
        [_paragraph(str(richness), "Richness")] if richness else [],
        [_paragraph(text, "Warning") for text in findings.warnings + findings.cautions],
        *([_paragraph(text)] for text in how_to_read(findings)),
        *([] if joint is None else _of_set(findings, joint, left_out)),
    ]
    return "\n\n".join("\n".join(block) for block in blocks if block)


def _of_set(findings: Findings, joint: JointSet, left_out: set[str]) -> list[Block]:
    preface = parameters_preface(findings, joint)
    parameters = _aligned(parameter_table(findings, joint), left_out)
    return [
        [_paragraph(findings.guarantee, "Guarantee")],
        [_paragraph(preface), *parameters] if preface and parameters else [],
        ["Details", *_labelled(set_facts(findings, joint), "  ")],
        [_paragraph(str(joint.audit), "Audit")],
    ]


def _labelled(facts: dict[str, str], indent: str = "") -> Block:
    return [_paragraph(text, indent + name) for name, text in facts.items()]


def _paragraph(text: str, label: str = "") -> str:
    first, others = (f"{label}: ", "  ") if label else ("", "")
    return textwrap.fill(text, 100, initial_indent=first, subsequent_indent=others)


def _aligned(table: pd.DataFrame, left_out: set[str]) -> Block:
    """The rows of the other names, in the columns that those fill."""
    if not len(table := table[~table.iloc[:, 0].isin(left_out)]):
        return []
    table = table.loc[:, (table != "").any()]
    cells = [list(table.columns), *table.to_numpy().tolist()]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
