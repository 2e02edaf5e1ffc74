"""The summary as HTML. All text is escaped."""

from typing import Any

from jinja2 import Environment, PackageLoader

from sbi_rui.report.findings import Findings, heading
from sbi_rui.report.summary import facts, interval_table

__all__ = ["as_table", "render"]


def as_table(found: Findings) -> str:
    return render("summary.html", found)


def render(template: str, found: Findings, **more: Any) -> str:
    loader = PackageLoader("sbi_rui.report", "")
    page = Environment(loader=loader, autoescape=True, trim_blocks=True).get_template(template)
    shown = {"heading": heading(found.alpha), "table": interval_table(found), "facts": facts(found)}
    return page.render(found=found, **shown, **more)
