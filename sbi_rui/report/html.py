"""A summary as HTML. All text is escaped."""

from typing import Any

from jinja2 import Environment, PackageLoader

from sbi_rui.report.answers import answer_table, parameter_table
from sbi_rui.report.explanations import for_a_newcomer, how_to_read, parameters_preface
from sbi_rui.report.facts import opening_facts, set_facts
from sbi_rui.report.findings import Findings, heading

__all__ = ["as_html"]


def as_html(findings: Findings, template: str = "summary.html", **more: Any) -> str:
    """By default, the part that a notebook shows."""
    shown: dict[str, Any] = {
        "heading": f"A fit, with {findings.level} intervals",
        "opening": opening_facts(findings),
        "quantities": answer_table(findings),
        "how_to_read": for_a_newcomer(findings) + how_to_read(findings),
    }
    if (joint := findings.joint) is not None:
        shown |= {
            "heading": heading(findings.alpha),
            "preface": parameters_preface(findings, joint),
            "parameters": parameter_table(findings, joint),
            "facts": set_facts(findings, joint),
        }
    loader = PackageLoader("sbi_rui.report", "")
    page = Environment(loader=loader, autoescape=True, trim_blocks=True).get_template(template)
    return page.render(findings=findings, **shown, **more)
