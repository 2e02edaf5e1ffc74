"""Tests as plain values and arrays. A name in a file picks from a registry and imports nothing."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError
from sbi_rui.divergences import DIVERGENCES, KL, MMD
from sbi_rui.divergences.loss import ExpectedLoss
from sbi_rui.fitting.local_fits import LocalFits
from sbi_rui.models import MODELS, Model, Sample
from sbi_rui.models.conditional import ConditionalModel
from sbi_rui.models.custom.emulated import Emulated
from sbi_rui.models.quantities.named import Probability, Quantile
from sbi_rui.protocol import InvertibleTest, ScoreTest
from sbi_rui.sharp.focused import FocusedTest
from sbi_rui.sharp.guard import FoldTest, SavedGuard
from sbi_rui.sharp.making import focus
from sbi_rui.sharp.tests import SharpTest
from sbi_rui.spaces import Cell, Space
from sbi_rui.splitting.base import ModelTest
from sbi_rui.splitting.combined import CrossfitTest, VoteTest
from sbi_rui.splitting.enlargement import EnlargedTest
from sbi_rui.splitting.single import SplitTest
from sbi_rui.storage.emulated import decode_emulated, encode_emulated
from sbi_rui.storage.migrations import as_in_format
from sbi_rui.storage.state import spec_of
from sbi_rui.thresholds import THRESHOLDS

__all__ = ["Supplied", "decode_space", "decode_test", "encode_space", "encode_test", "part_from"]

_COMBINED = {"crossfit": CrossfitTest, "vote": VoteTest}
_QUANTITIES = {"probability": Probability, "quantile": Quantile}
_PILOT_PART = ("pilot_rows", "pilot_counts", "pilot_groups")
_BOUNDS = ("lower", "upper", "floor", "ceiling")


@dataclass(frozen=True)
class Supplied:
    """The user's own code, which a file never holds."""

    model: Model | None
    score: Any
    test: InvertibleTest | None


def encode_test(test: InvertibleTest, arrays: dict[str, Array]) -> dict[str, Any]:
    """The manifest's entry. The data go into `arrays`, and the entry has their names."""

    def keep(array: Array | None) -> str | None:
        if array is None:
            return None
        arrays[name := f"test/{len(arrays)}"] = array
        return name

    def encode(test: Any) -> dict[str, Any]:
        if type(test) is ScoreTest:
            return {"kind": "score", "hints": keep(test.hints)}
        if type(test) is EnlargedTest:
            numbers = {"radius": test.radius, "epsilon": test.epsilon, "alpha": test.only_alpha}
            return {
                "kind": "enlarged",
                "base": encode(test.base),
                "centres": keep(test.centres),
                **numbers,
            }
        if type(test) is FoldTest:
            return {
                "kind": "folds",
                "model": _encode_model(test.model, arrays),
                "divergence": _encode_divergence(test.divergence),
                "threshold": spec_of(test.threshold, THRESHOLDS),
                "seed": test.seed,
                "sample": list(map(keep, test.sample.untallied())),
                "fitted": list(map(keep, test.fitted.arrays())),
            }
        if type(test) is SharpTest:
            return {"kind": "sharp", "guard": encode(test.guard)}
        if type(test) is FocusedTest and not callable(asked := test.quantity.asked):
            quantity = asked if isinstance(asked, str) else spec_of(asked, _QUANTITIES)
            return {"kind": "focused", "guard": encode(test.guard), "quantity": quantity}
        for kind, combined in _COMBINED.items():
            if type(test) is combined:
                return {"kind": kind, "parts": [encode(part) for part in test.parts]}
        if isinstance(test, SharpTest) and type(test.guard) is FoldTest:
            return {"kind": "custom", "fitted": list(map(keep, test.guard.fitted.arrays()))}
        if type(test) is not SplitTest:
            return {"kind": "custom"}
        pilot_part = test.pilot_sample.untallied() if test.pilot_sample else (None,) * 3
        return {
            "kind": "split",
            "model": _encode_model(test.model, arrays),
            "divergence": _encode_divergence(test.divergence),
            "threshold": spec_of(test.threshold, THRESHOLDS),
            "seed": test.seed,
            "pilot": keep(test.pilot),
            "rows": keep(test.model.read(test.test_rows)),
            "counts": keep(test.test_counts),
            "groups": keep(test.test_groups),
            **{name: keep(array) for name, array in zip(_PILOT_PART, pilot_part, strict=True)},
        }

    probes = test.probes if isinstance(test, ModelTest) else None
    entry = encode(test) | {"space": encode_space(test.space), "probes": keep(probes)}
    return entry | {"summarised": isinstance(test, ModelTest) and test.is_summarised}


def decode_test(
    entry: Mapping[str, Any], arrays: Mapping[str, Array], supplied: Supplied
) -> InvertibleTest:
    space = decode_space(entry["space"])

    def decode(entry: Mapping[str, Any]) -> Any:
        kind = entry["kind"]
        if kind == "score":
            return ScoreTest(
                _needed(supplied.score, "score", "function"), space, hint=arrays[entry["hints"]]
            )
        if kind == "enlarged":
            numbers = (entry[key] for key in ("radius", "epsilon", "alpha"))
            return EnlargedTest(decode(entry["base"]), arrays[entry["centres"]], *numbers)
        if kind == "sharp":
            return SharpTest(decode(entry["guard"]))
        if kind == "focused":
            asked = entry["quantity"]
            asked = asked if isinstance(asked, str) else part_from(asked, _QUANTITIES)
            return focus(SharpTest(decode(entry["guard"])), asked)
        if kind in _COMBINED:
            return _COMBINED[kind]([decode(part) for part in entry["parts"]])
        if kind == "custom" or "custom" in entry["divergence"] or "custom" in entry["threshold"]:
            return _needed(None, "test", "test")
        model, pilot_part = _decode_model(entry["model"], arrays, supplied.model), None
        if kind == "folds":
            rows, counts, codes = entry["sample"]
            sample = Sample.tally(arrays[rows], arrays.get(counts), arrays.get(codes))
            divergence: Any = part_from(entry["divergence"], DIVERGENCES)
            rule: Any = _decode_threshold(entry["threshold"])
            saved = SavedGuard.of([arrays[name] for name in entry["fitted"]])
            fits = LocalFits(model, divergence, sample, saved.fit)
            return FoldTest(fits, rule, entry["seed"], saved=saved)
        if entry["pilot_rows"]:
            rows, counts, codes = (entry.get(name) or "" for name in _PILOT_PART)
            pilot_part = Sample.tally(arrays[rows], arrays[counts], arrays.get(codes))
        return SplitTest(
            model,
            model.present(arrays[entry["rows"]]),
            arrays[entry["pilot"]],
            divergence=part_from(entry["divergence"], DIVERGENCES),
            threshold=_decode_threshold(entry["threshold"]),
            counts=arrays.get(entry["counts"]),
            groups=arrays.get(entry.get("groups") or ""),
            pilot_rows=pilot_part,
            seed=entry["seed"],
        )

    if supplied.test is not None:
        return supplied.test
    test = decode(entry)
    if test.space.names != space.names:
        raise InputError(
            f"The saved set has the parameters {', '.join(space.names)}; the model does not."
        )
    test.space = space  # the window and the probes stay as saved, whatever today's defaults are
    if entry["probes"]:
        test.probes = arrays[entry["probes"]]
    return test


def part_from(spec: Mapping[str, Any], registry: Mapping[str, Any]) -> Any:
    return registry[spec["name"]](**spec["options"])


def _encode_divergence(divergence: Any) -> dict[str, Any]:
    if isinstance(divergence, MMD):
        return spec_of(MMD(divergence.h), DIVERGENCES)
    return spec_of(KL() if type(divergence) is ExpectedLoss else divergence, DIVERGENCES)


def _decode_threshold(spec: Mapping[str, Any]) -> Any:
    """An option that the file lacks came with a later format."""
    threshold, options = part_from(spec, THRESHOLDS), spec["options"]
    if "floor" in options:
        return threshold
    return as_in_format(2 if "ceiling" in options else 1, threshold)


def _needed(value: Any, argument: str, what: str) -> Any:
    if value is None:
        raise InputError(
            f"This set was built on your own {what}, and a file holds no code. "
            f"Pass it again: load(path, {argument}=...)."
        )
    return value


def _encode_model(model: Model, arrays: dict[str, Array]) -> dict[str, Any]:
    if isinstance(model, Emulated):
        return encode_emulated(model, arrays) | {"space": encode_space(model.space_for(None))}
    for name, kind in MODELS.items():
        if type(model) is kind:
            options = {key: _encode_option(value) for key, value in model.settings.items()}
            return {"name": name, "options": options, **model.state()}
    return {"custom": repr(model), "state": model.state()}


def _decode_model(
    spec: Mapping[str, Any], arrays: Mapping[str, Array], supplied: Model | None
) -> Model:
    if "emulated" in spec:
        return decode_emulated(spec, arrays, decode_space(spec["space"]))
    if "custom" in spec:
        model = _needed(supplied, "model", f"model, {spec['custom']}")
        return (
            model.restored(spec["state"])
            if spec.get("state") and isinstance(model, ConditionalModel)
            else model
        )
    options = {key: _decode_option(value) for key, value in spec["options"].items()}
    return MODELS[spec["name"]](**options).restored(spec)


def _encode_option(value: Any) -> Any:
    if isinstance(value, dict):
        return {"by_name": {name: _encode_option(option) for name, option in value.items()}}
    return {"space": encode_space(value)} if isinstance(value, Space) else value


def _decode_option(value: Any) -> Any:
    if isinstance(value, dict) and "by_name" in value:
        return {name: _decode_option(option) for name, option in value["by_name"].items()}
    return decode_space(value["space"]) if isinstance(value, dict) else value


def encode_space(space: Space) -> dict[str, Any]:
    cells = [
        {name: getattr(cell, name) for name in _BOUNDS}
        | {"simplices": [[block.start, block.stop] for block in cell.simplices]}
        for cell in space.cells
    ]
    return {"names": space.names, "cells": cells}


def decode_space(spec: Mapping[str, Any]) -> Space:
    cells = [
        Cell(
            **{name: np.array(cell[name], dtype=float) for name in _BOUNDS},
            simplices=tuple(slice(*ends) for ends in cell["simplices"]),
        )
        for cell in spec["cells"]
    ]
    return Space(spec["names"], cells)
