"""The bench under Hydra. Each job scores one build, and a sweep gathers them."""

import json
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import hydra
from omegaconf import DictConfig

from sbi_rui.cli.app import started
from sbi_rui.cli.console import say
from sbi_rui.cli.outputs import SUMMARY
from sbi_rui.cli.parts import entry_of, imported, make_part, path_of
from sbi_rui.cli.recording import recorded
from sbi_rui.core.errors import InputError, ReliabilityWarning
from sbi_rui.core.files import as_strict_json, replacing

if TYPE_CHECKING:
    from sbi_rui.bench.reference import Reference
    from sbi_rui.results.confidence_set import ConfidenceSet

__all__ = ["start"]

_ROUNDS = "rounds.csv"
_SHOWN = ["round", "tests", "seconds", "recall", "precision", "precision_at_99"]


def start() -> None:
    started(_command, _write_overview)


@hydra.main(version_base="1.3", config_path="pkg://sbi_rui.conf", config_name="bench")
def _command(config: DictConfig) -> None:
    recorded(_job, config)


def _job(config: DictConfig, folder: Path) -> None:
    import pandas as pd

    from sbi_rui.bench import catalogue
    from sbi_rui.bench.cache import kept_reference
    from sbi_rui.bench.running import scored_build, settings_for
    from sbi_rui.core.arrays import positive, whole

    task = catalogue.problem(_users_test(name) if "." in (name := str(config.problem)) else name)
    test = task.make(path_of(config.data_folder))
    budget = whole(config.budget or task.budget, "budget")
    options = {key: config[key] for key in ("rounds", "target", "features")}
    options |= {group: make_part(config, group) for group in ("proposal", "surrogate")}
    budget = round(positive(config.fraction, "fraction") * budget)
    settings = settings_for(test, config.seed, budget=budget, **options)
    members = whole(config.members, "members", 100)
    reference = kept_reference(task, test, path_of(config.references), members)
    region, rows = scored_build(test, settings, reference, config.every_round)
    rows = [{"problem": name} | row | _names_of_users_parts(config) for row in rows]
    if test.learning_hints.is_hard:  # the exact test then checks the surrogate
        rows[-1]["contains_recall"] = float(region.contains(reference.members).mean())  # type: ignore[union-attr]
    if config.geometry:
        rows[-1] |= _geometry(region, reference)
    (table := pd.DataFrame(rows)).to_csv(folder / _ROUNDS, index=False)
    with replacing(folder / SUMMARY) as file:
        file.write(json.dumps(as_strict_json(rows[-1]), indent=2).encode())
    say(table[_SHOWN].to_string(index=False, float_format="{:.4g}".format))
    say(f"The reference is worth {reference.worth:,.0f} independent members.")


def _users_test(name: str) -> Any:
    try:
        target = imported(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"Cannot import the problem {name}: {error}") from None
    return target() if callable(target) else target


def _names_of_users_parts(config: DictConfig) -> dict[str, str]:
    """With the arguments that the config gives them, which the objects need not show."""
    from sbi_rui.bench.running import name_with

    names = {}
    for group in ("proposal", "surrogate"):
        arguments = entry_of(config, group)
        if not (target := arguments.pop("_target_")).startswith("sbi_rui.") and arguments:
            names[group] = name_with(target, arguments)
    return names


def _geometry(region: "ConfidenceSet", reference: "Reference") -> dict[str, float]:
    from sbi_rui.bench.clock import clock_without_imports

    with warnings.catch_warnings(), clock_without_imports() as clock:
        warnings.simplefilter("ignore", ReliabilityWarning)
        start = clock()
        volume = region.volume()
        region.intervals()
        return {
            "volume_ratio": volume.fraction / reference.share,
            "volume_error": volume.standard_error / (volume.fraction or float("nan")),
            "audit_lower": region.audit.recall_lower,
            "audit_tests": region.audit.tests,
            "geometry_seconds": clock() - start,
        }


def _write_overview(sweep: Path, folder: Path) -> None:
    import pandas as pd

    from sbi_rui.bench.curves import over_seeds, plot
    from sbi_rui.cli.sweeps import jobs_in

    done = []
    for job in jobs_in(sweep):
        if (status := job.outcome["status"]) == "done":
            done.append(sweep / job.name / _ROUNDS)
        else:
            say(f"Job {job.name} is left out, as {status}: {job.outcome['error']}")
    table = pd.concat(map(pd.read_csv, done))
    table.to_csv(folder / "table.csv", index=False)
    over_seeds(table).to_csv(folder / "means.csv", index=False)
    plot(table).savefig(folder / "curves.png", dpi=100)
