"""A simulator's emulator as plain arrays. With it, a saved set answers without the simulator."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.models.custom.emulated import Emulated, Simulations
from sbi_rui.simulation.emulator import Emulator
from sbi_rui.simulation.process import Process
from sbi_rui.simulation.summaries import GivenSummaries, LearnedSummaries
from sbi_rui.spaces import Space
from sbi_rui.storage.state import under

__all__ = ["decode_emulated", "encode_emulated"]

_OF_THE_EMULATOR = "axes", "centre", "whitening"


def encode_emulated(model: Emulated, arrays: dict[str, Array]) -> dict[str, Any]:
    """All the folds of a test share one."""
    emulator, summaries = model.emulator, model.summaries
    assert isinstance(emulator, Emulator)
    groups = {
        "emulator": {name: getattr(emulator, name) for name in _OF_THE_EMULATOR},
        "simulations": model.simulations._asdict(),
        "summaries": summaries.arrays() if isinstance(summaries, LearnedSummaries) else {},
    }
    for k, process in enumerate(emulator.processes):
        groups[f"emulator/{k}"] = {
            each.name: getattr(process, each.name) for each in fields(process)
        }
    for prefix, group in groups.items():
        arrays |= {f"{prefix}/{name}": np.asarray(value) for name, value in group.items()}
    return {"emulated": repr(model), "processes": len(emulator.processes)}


def decode_emulated(spec: Mapping[str, Any], arrays: Mapping[str, Array], space: Space) -> Emulated:
    saved = under("summaries/", arrays)
    summaries = LearnedSummaries.of(saved) if saved else None
    emulator = Emulator(
        [Process(**under(f"emulator/{k}/", arrays)) for k in range(spec["processes"])],
        (summaries or GivenSummaries).guess,
        *(arrays[f"emulator/{name}"] for name in _OF_THE_EMULATOR),
    )
    shown: dict[str, Any] = {
        name: value if value.ndim else value.item()
        for name, value in under("simulations/", arrays).items()
    }
    return Emulated(None, summaries, emulator, Simulations(**shown), space, spec["emulated"])
