"""A `Simulator` from the keys of `conf/model/simulator.yaml`."""

from typing import Any

from sbi_rui.cli.parts import imported, path_of
from sbi_rui.core.errors import InputError
from sbi_rui.models import Simulator
from sbi_rui.simulation.summaries import LearnedSummaries
from sbi_rui.spaces import Box

__all__ = ["simulator"]


def simulator(
    draw: str | None, space: Any, batched: bool, summaries: str | None, **options: Any
) -> Simulator:
    if not isinstance(draw, str) or not isinstance(space, dict):
        raise InputError(
            "Name its function and its space, as in model.draw=your_module.draw "
            "'model.space={rate:[0,2],size:[1,9]}'."
        )
    if (file := path_of(summaries)) is not None:
        is_a_file = file.exists() or file.suffix == ".rui"
        options["summaries"] = (
            LearnedSummaries.read(file) if is_a_file else imported(str(summaries))
        )
    return (Simulator.batched if batched else Simulator)(imported(draw), Box(**space), **options)
