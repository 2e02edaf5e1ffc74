"""One job of the proposal bench: build a set and compare it with the reference. Sweep with -m."""

import dataclasses
import json
import time
import warnings
from pathlib import Path
from typing import Any

import hydra
import numpy as np
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

import sbi_rui as rui
from experiments.memory import peak_gigabytes
from sbi_rui.cli.app import launch, recorded
from sbi_rui.cli.outputs import SUMMARY
from sbi_rui.cli.parts import make_part
from sbi_rui.core.files import as_strict_json, replacing
from sbi_rui.studies.problems import problem
from sbi_rui.studies.reference import Reference, precision_of, reference_for


def kept_reference(name: str, test: Any, folder: str, members: int) -> Reference:
    """The reference from `folder`, drawn anew if it is missing or no longer fits the test."""
    path = Path(folder) / f"{name}-{members}.npz"
    if path.exists():
        with np.load(path) as kept:
            reference = Reference(kept["members"], *kept["numbers"].tolist())
        if test.contains(reference.members).mean() > 0.999:
            return reference
    reference = reference_for(problem(name), test, members)
    with replacing(path) as file:
        np.savez(file, members=reference.members, numbers=dataclasses.astuple(reference)[1:])
    return reference


def run(config: DictConfig, folder: Path) -> None:
    task = problem(config.problem)
    test = task.make(config.data_folder)
    reference = kept_reference(config.problem, test, config.references, config.members)
    settings = {key: config[key] for key in ("rounds", "target", "features", "seed")}
    parts = {group: make_part(config, group) for group in ("proposal", "surrogate")}
    budget, start = round(config.fraction * task.budget), time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rui.ReliabilityWarning)
        region = rui.build_set(test, budget=budget, progress=False, **settings, **parts)
    result = {
        "problem": config.problem,
        **{group: _name(config, group) for group in parts},
        **settings,
        "budget": budget,
        "seconds": time.process_time() - start,
        "recall": (region.surrogate_score(reference.members) <= test.boundary(region.alpha)).mean(),
        "precision": precision_of(region, reference),
        "share": reference.share,
        "share_error": reference.relative_error,
        "reference_worth": reference.worth,
    }
    if test.learning_hints.is_hard:  # the surrogate then only screens
        result["contains_recall"] = region.contains(reference.members).mean()
    if config.geometry:
        start, volume = time.process_time(), region.volume()
        region.intervals()
        geometry = time.process_time() - start
        if test.search_hints.is_large:
            result["summary_seconds"] = _seconds_to_print(region) + geometry + result["seconds"]
        result |= {
            "volume_ratio": volume.fraction / reference.share,
            "volume_error": volume.standard_error / volume.fraction,
            "audit_lower": region.audit.recall_lower,
            "audit_tests": region.audit.tests,
            "geometry_seconds": geometry,
            "gigabytes": peak_gigabytes(),
        }
    text = json.dumps(as_strict_json(result))
    (folder / SUMMARY).write_text(text)
    print(text, flush=True)


def _seconds_to_print(region: rui.ConfidenceSet) -> float:
    start = time.process_time()
    str(region)
    return time.process_time() - start


def _name(config: DictConfig, group: str) -> str:
    target = config[group]._target_
    return HydraConfig.get().runtime.choices[group] if target.startswith("sbi_rui.") else target


@hydra.main(version_base="1.3", config_path="pkg://sbi_rui.conf", config_name="experiment/bench")
def command(config: DictConfig) -> None:
    recorded(run, config)


if __name__ == "__main__":
    launch(command)
