"""The rows of a summary that say next to nothing, which its text folds into a sentence."""

from typing import NamedTuple

from sbi_rui.report.findings import Answer, Findings

__all__ = ["Folded", "folded"]

_MOST_LISTED = 12


class Folded(NamedTuple):
    """The `names` of the quantities and parameters that the `sentence` stands for."""

    names: set[str]
    sentence: str


def folded(findings: Findings) -> Folded:
    """Those that span their whole range; and where a component may be empty, its one-sided ones."""
    if (joint := findings.joint) is None:
        return Folded(set(), "")
    answers = findings.answers
    lost = [answer.name for answer in answers if answer.is_undetermined]
    may_be_empty = any(name.startswith("sorted_weight") for name in lost)
    one_sided = {
        answer.name: side
        for answer in answers
        if may_be_empty and answer.name.startswith("sorted_") and (side := _only_side(answer))
    }
    ranges = zip(joint.projections.items(), *joint.window.limits, strict=True)
    asked = {answer.name for answer in answers}
    lost += [
        name
        for (name, projection), *limits in ranges
        if name not in asked and projection.pieces == [(*limits,)]
    ]
    if not lost:
        return Folded(set(), "")
    sentence = f"The data do not determine {_listed(lost, 'or')}"
    if one_sided:
        sides = [f"{name} {side}" for name, side in one_sided.items()]
        sentence += f"; they show only that {_listed(sides, 'and')}"
    return Folded({*lost, *one_sided}, f"{sentence}.")


def _only_side(answer: Answer) -> str | None:
    intervals, (least, greatest) = answer.intervals, answer.limits
    widest = intervals[-1]
    if answer.is_undetermined or any(
        interval.unsettled or interval.active_bounds for interval in intervals
    ):
        return None
    if all(interval.lower == least for interval in intervals) and widest.upper < greatest:
        return f"≤ {widest.upper:.{widest.digits}g}"
    if all(interval.upper == greatest for interval in intervals) and widest.lower > least:
        return f"≥ {widest.lower:.{widest.digits}g}"
    return None


def _listed(items: list[str], word: str) -> str:
    if len(items) > _MOST_LISTED + 1:
        items = [*items[:_MOST_LISTED], f"{len(items) - _MOST_LISTED} more"]
    return f" {word} ".join(filter(None, [", ".join(items[:-1]), items[-1]]))
