"""Short lines on the data, the model, and how a set was made."""

import math

from sbi_rui.report.findings import Findings, JointSet
from sbi_rui.spaces import Cell

__all__ = ["opening_facts", "set_facts"]

_OPENING = ("model", "note")  # the details that stand above the answers, as they are
_COUNTS = ("n_rows", "n_groups", "n_events", "n_censored", "n_simulations")


def opening_facts(findings: Findings) -> dict[str, str]:
    """Those that stand above the answers."""
    details = findings.details
    lines = {"data": f"{details['n_rows']:,} rows"} if "n_rows" in details else {}
    if "n_groups" in details:
        lines["data"] += f" in {details['n_groups']:,} groups"
    if "n_events" in details:
        events, censored = details["n_events"], details["n_censored"]
        lines["events"] = f"{events:,} rows had the event, and {censored:,} were censored"
    if "n_simulations" in details:
        lines["simulations"] = f"{details['n_simulations']:,} rows"
    if "misfit" in details:
        lines["simulations"] += (
            f". The test that the simulator is right gives p = {details['misfit']:.2g}."
        )
    return lines | {name: str(details[name]) for name in _OPENING if name in details}


def set_facts(findings: Findings, joint: JointSet) -> dict[str, str]:
    """Those that follow the answers."""
    window, shown_above = joint.window, (*_OPENING, *_COUNTS, "nu")
    lines = {
        name: str(value) for name, value in findings.details.items() if name not in shown_above
    }
    if is_window := any(map(_leaves_out_some_of_the_model, window.cells)):
        lines["search window"] = f"{window!r}. The intervals are not confined to it."
    if len(window.points):
        held = "; ".join(map(window.describe, joint.points)) or "none"
        lines["single points"] = f"in the set, of {len(window.points)} tested exactly: {held}"
    fraction, error = joint.volume
    if window.continuous_cells and not math.isnan(fraction):
        lines["volume"] = (
            f"{fraction:.3g} ± {error:.1g} of the {'window' if is_window else 'space'}"
        )
    if findings.is_learned and "volume" in lines:
        lines["volume"] += ", as learned"
    spent = joint.exact_tests
    lines["exact tests"] = f"{spent['training']:,} to train, in {joint.rounds} rounds; " + (
        f"{spent['total']:,} in all, of a total budget of {joint.settings['total_budget']:,}"
        if findings.is_learned
        else f"{spent['intervals']:,} for the intervals; {spent['volume']:,} for the volume"
    )
    if joint.is_exact_faster:
        lines["speed"] = (
            "The exact test is at least as fast as the surrogate here: use test.contains."
        )
    return lines


def _leaves_out_some_of_the_model(cell: Cell) -> bool:
    """A sliver beside a limit, as between 0 and a probability of 10⁻⁹, is not worth a line."""
    sliver = 1e-8 * (cell.upper - cell.lower)
    return bool((cell.floor < cell.lower - sliver).any() or (cell.ceiling > cell.upper).any())
