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
_SHOWN += ["simulations", "width", "distance", "shortfall"]


def start() -> None:
    started(_command, _write_overview)


@hydra.main(version_base="1.3", config_path="pkg://sbi_rui.conf", config_name="bench")
def _command(config: DictConfig) -> None:
    recorded(_job, config)


def _job(config: DictConfig, folder: Path) -> None:
    import pandas as pd

    from sbi_rui.bench.emulating import is_a_simulators

    problem = _users_problem(name) if "." in (name := str(config.problem)) else name
    rows, note = (_of_a_simulator if is_a_simulators(problem) else _of_a_set)(config, problem)
    rows = [{"problem": name} | row | _names_of_users_parts(config) for row in rows]
    (table := pd.DataFrame(rows)).to_csv(folder / _ROUNDS, index=False)
    with replacing(folder / SUMMARY) as file:
        file.write(json.dumps(as_strict_json(rows[-1]), indent=2).encode())
    say(table.filter(_SHOWN).to_string(index=False, float_format="{:.4g}".format))
    say(note)


def _budget(config: DictConfig, usual: int) -> int:
    from sbi_rui.core.arrays import positive, whole

    return round(positive(config.fraction, "fraction") * whole(config.budget or usual, "budget"))


def _of_a_simulator(config: DictConfig, problem: Any) -> tuple[list[dict[str, Any]], str]:
    from sbi_rui.bench.emulating import scored_fit, task_for, with_reference
    from sbi_rui.proposals import Boundary

    proposal, task = make_part(config, "proposal"), task_for(problem)
    proposal, budget = (
        "spread" if proposal == Boundary() else proposal,
        _budget(config, task.budget),
    )
    row = scored_fit(
        with_reference(task, path_of(config.references)), proposal, budget, config.seed
    )
    return [row], "The scores are in widths of the reference's intervals."


def _of_a_set(config: DictConfig, problem: Any) -> tuple[list[dict[str, Any]], str]:
    from sbi_rui.bench import catalogue
    from sbi_rui.bench.cache import kept_reference
    from sbi_rui.bench.running import scored_build, settings_for
    from sbi_rui.core.arrays import whole

    task = catalogue.problem(problem)
    test = task.make(path_of(config.data_folder))
    options = {key: config[key] for key in ("rounds", "target", "features")}
    options |= {group: make_part(config, group) for group in ("proposal", "surrogate")}
    settings = settings_for(test, config.seed, budget=_budget(config, task.budget), **options)
    members = whole(config.members, "members", 100)
    reference = kept_reference(task, test, path_of(config.references), members)
    region, rows = scored_build(test, settings, reference, config.every_round)
    if test.learning_hints.is_hard:  # the exact test then checks the surrogate
        rows[-1]["contains_recall"] = float(region.contains(reference.members).mean())  # type: ignore[union-attr]
    if config.geometry:
        rows[-1] |= _geometry(region, reference)
    return rows, f"The reference is worth {reference.worth:,.0f} independent members."


def _users_problem(name: str) -> Any:
    try:
        target = imported(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"Cannot import the problem {name}: {error}") from None
    return target() if callable(target) else target


def _names_of_users_parts(config: DictConfig) -> dict[str, str]:
    """With the arguments that the config gives them, which the objects need not show."""
    from sbi_rui.bench.naming import name_with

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

    from sbi_rui.bench.curves import over_seeds, paired, plot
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
    paired(table).to_csv(folder / "pairs.csv", index=False)
    plot(table).savefig(folder / "curves.png", dpi=100)
