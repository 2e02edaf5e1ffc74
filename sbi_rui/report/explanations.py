"""What a reader must know before quoting a figure of a summary."""

import math

from sbi_rui.report.answers import has_pilot
from sbi_rui.report.findings import Findings, JointSet

__all__ = ["for_a_newcomer", "how_to_read", "parameters_preface"]

_PILOTS = "The estimates are the pilot's, since another fit would run the model many more times."
_LEARNED = (
    "The exact tests were capped, so the intervals and pictures are those of a surrogate's set, "
    "which is made to err outward. Each true end lies between the learned one and the confirmed "
    "one, unless the surrogate is wrong. The confidence level holds only as far as it is right."
)
_FAR_OUT = (
    "An end is infinite where a light component could lie as far out as one likes. The median and "
    "the chance of a given value hardly depend on such a component."
)


def how_to_read(findings: Findings) -> list[str]:
    """Short paragraphs."""
    sentences = _of_a_fit(findings) if findings.joint is None else _of_a_set(findings)
    noun = "interval" if findings.joint is None else "focused interval"
    paragraphs = [
        findings.other_fits,
        *_widenings(findings, noun),
        " ".join(filter(None, sentences)),
    ]
    return list(filter(None, [*paragraphs, _LEARNED if findings.is_learned else ""]))


def _of_a_fit(findings: Findings) -> list[str]:
    sentences = [findings.guarantee, *_meanings(findings)]
    focuses = [answer.focus for answer in findings.answers if answer.focus is not None]
    if not all(math.isnan(focus.p_value) for focus in focuses):
        sentences.append("Each p-value is against 0.")
    if not all(math.isnan(focus.usual[0]) for focus in focuses):
        sentences.append("The usual interval is the sandwich's, for comparison.")
    return sentences


def _of_a_set(findings: Findings) -> list[str]:
    if findings.divergence is None:
        return ["Each interval is the range of one quantity over the set."]
    kinds = f"The simultaneous intervals hold all at once, with {findings.level} confidence."
    if not findings.covers_the_closest:
        kinds = "The intervals are ranges over a set that holds a near-best fit: see the guarantee."
    elif findings.has_focused:
        kinds = (
            "Quote the focused interval for one quantity that you chose beforehand: it has "
            f"{findings.level} confidence by itself, by a large-sample argument and simulation. "
            f"Quote the simultaneous ones otherwise: they have {findings.level} confidence all at "
            "once. Do not pick whichever is narrower."
        )
    sentences = [kinds, findings.why_not_focused]
    return [*sentences, _PILOTS] if findings.is_unfitted else sentences


def _widenings(findings: Findings, noun: str) -> list[str]:
    """A line for each reason why some focused intervals were widened."""
    reasons = {a.name: a.focus.why_widened for a in findings.answers if a.focus is not None}
    lines = []
    for reason in dict.fromkeys(filter(None, reasons.values())):
        names = [name for name in reasons if reasons[name] == reason]
        whose = (
            f"Each {noun} is"
            if len(names) == len(reasons) > 1
            else f"For {', '.join(names)}, the {noun} is"
        )
        lines.append(f"{whose} widened, since {reason}.")
    return lines


def _meanings(findings: Findings) -> list[str]:
    return list(dict.fromkeys(answer.meaning for answer in findings.answers if answer.meaning))


def for_a_newcomer(findings: Findings) -> list[str]:
    """The further paragraphs of a set's page, for a reader who knows nothing of the method."""
    if findings.divergence is None or findings.joint is None:
        return []
    target = (
        f"These describe the model's closest fit to the truth (in {findings.divergence}), so the "
        "model itself may be wrong."
    )
    if not findings.is_unfitted:
        target += " The estimates use all the rows."
    paragraphs = [" ".join([target, *_meanings(findings)])]
    widest = (answer.intervals[-1] for answer in findings.answers)
    if findings.labels_can_swap and any(math.inf in (-ends.lower, ends.upper) for ends in widest):
        paragraphs.append(_FAR_OUT)
    return paragraphs


def parameters_preface(findings: Findings, joint: JointSet) -> str | None:
    """What stands above the parameters' own table. None if the quantities include them all."""
    if set(joint.projections) <= {answer.name for answer in findings.answers}:
        return None
    text = "The parameters, with simultaneous intervals"
    text += ", as learned." if findings.is_learned else "."
    if findings.labels_can_swap:
        text += (
            " These are wide because the components can swap labels, and one with little weight "
            "can lie almost anywhere."
        )
    if has_pilot(findings):
        text += " The pilot is the fit to the rows that were not tested."
    return text
