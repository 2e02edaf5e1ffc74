"""One run of the command: read the data, fit or build the set, write the results."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from hydra.core.hydra_config import HydraConfig
from joblib import parallel_config
from omegaconf import DictConfig, OmegaConf

from sbi_rui.cli.console import say
from sbi_rui.cli.outputs import SUMMARY
from sbi_rui.cli.parts import make_part, path_of
from sbi_rui.cli.recording import output_folder
from sbi_rui.cli.targets import key_of
from sbi_rui.cli.unused import check_unused_keys
from sbi_rui.core import limits
from sbi_rui.core.arrays import fraction, whole, workers
from sbi_rui.core.errors import InputError, RowError, collecting
from sbi_rui.core.files import replacing
from sbi_rui.divergences import KL
from sbi_rui.divergences.density_power import L2
from sbi_rui.models import Simulator
from sbi_rui.models.base import as_model
from sbi_rui.proposals import Boundary
from sbi_rui.report.json_summary import as_json
from sbi_rui.report.page import write_set_page
from sbi_rui.report.text import as_text
from sbi_rui.results.answering import quantities_for
from sbi_rui.results.confidence_set import ConfidenceSet, answering_for, build_set
from sbi_rui.results.fit_result import findings_of_fit, fit
from sbi_rui.results.gathering import findings_of, illustrated
from sbi_rui.sharp.making import sharpened
from sbi_rui.splitting.split import split_test
from sbi_rui.studies.example import example_counts
from sbi_rui.surrogates import MLP
from sbi_rui.tables.reading import Table, read_table

__all__ = ["run"]

_SPLIT = ("test_fraction", "crossfit", "splits", "seed")
_OF_A_FILE = ("columns", "counts", "response", "formula", "groups", "row")
_BUILD = (
    "budget",
    "rounds",
    "target",
    "features",
    "seed",
    "n_jobs",
    "progress",
    "audit_budget",
    "total_budget",
    "effort",
)


def run(config: DictConfig, folder: Path) -> None:
    fraction(config.alpha, "alpha")
    table = _read(config.data, _table_options(config))
    for note in table.notes:
        say(f"Note: {note}")
    summary = _written_set(config, table, folder) if config.build else _fit(config, table)
    with replacing(folder / SUMMARY) as file:
        file.write(json.dumps(summary | {"notes": table.notes}, indent=2, allow_nan=False).encode())


def _fit(config: DictConfig, table: Table) -> dict[str, Any]:
    check_unused_keys(config)
    divergence = _divergence(config, model := _model(config, table), table)
    options = {key: config[key] for key in ("alpha", "seed", "effort", "n_jobs", "progress")}
    if isinstance(model, Simulator):
        options["checkpoint"] = _checkpoint(config)
        if (proposal := make_part(config, "proposal")) != Boundary():
            options["proposal"] = proposal
    with collecting():  # the summary has them
        with _in_the_files_words(config, table):
            result = fit(
                _data(table, model),
                model,
                divergence=divergence,
                counts=table.counts,
                groups=table.groups,
                **options,
            )
        findings = findings_of_fit(result, _quantities(config))
    say(f"\n{as_text(findings)}\n")
    return as_json(findings) | {"seed": config.seed}


def _written_set(config: DictConfig, table: Table, folder: Path) -> dict[str, Any]:
    with collecting():  # the summary has them
        region = _build(config, table)
        region.save(folder / "set.rui")
        asked = answering_for(region, _quantities(config))
        say(f"\n{as_text(findings_of(*asked))}\n")
        findings, pictures = illustrated(*asked)
    notes = "".join(f"# {note}\n" for note in table.notes)
    picture = write_set_page(
        findings, pictures, folder / "report.html", notes + OmegaConf.to_yaml(config, resolve=True)
    )
    with replacing(folder / "set.png") as file:
        file.write(picture)
    return as_json(findings)


def _quantities(config: DictConfig) -> Any:
    asked = config.quantities
    return OmegaConf.to_container(asked, resolve=True) if OmegaConf.is_config(asked) else asked


def _table_options(config: DictConfig) -> dict[str, Any]:
    """Those that the model needs. One that takes its dimension from the table needs none."""
    if not OmegaConf.is_dict(config.model) or "dim" in config.model:
        return {}
    return getattr(make_part(config, "model"), "table_options", {})


def _read(data: DictConfig, of_the_model: dict[str, Any]) -> Table:
    options: Any = OmegaConf.to_container(data, resolve=True)
    path, rows, seed = (options.pop(key) for key in ("path", "rows", "seed"))
    options |= {"formula": None} | of_the_model
    if path == "" or (path is None and any(options[key] for key in _OF_A_FILE)):
        raise InputError("data.path is not set. Give the file to read.")
    if (file := path_of(path)) is not None:
        return read_table(file, **options)
    limits.refuse_above(limits.MAX_ROWS, whole(rows, "data.rows"), "data.rows")
    counts = example_counts(rows, np.random.default_rng(whole(seed, "data.seed", 0)))
    note = f"No data.path was given, so these are {rows:,} simulated Negative Binomial counts."
    return Table(counts, None, ["count"], np.arange(1, rows + 1), [note])


def _model(config: DictConfig, table: Table) -> Any:
    return make_part(config, "model", dim=len(table.columns))


def _chosen() -> set[str]:
    """The groups and keys that the command line names."""
    return {key_of(line).split(".")[0] for line in HydraConfig.get().overrides.task}


def _divergence(config: DictConfig, model: Any, table: Table) -> Any:
    """The default gives way to the model's own, where that serves a simulator or `kl` alone."""
    divergence = make_part(config, "divergence")
    if "divergence" in _chosen() or divergence != L2():
        return divergence
    if isinstance(model, Simulator):
        return None
    with _in_the_files_words(config, table):
        bound = as_model(model).bound_to(_data(table, model))
    return KL() if bound.divergences.names == ("kl",) else divergence


def _data(table: Table, model: Any) -> Any:
    """A mixture of several variables takes their names from the columns."""
    if not (model.reads_column_names and isinstance(table.data, np.ndarray)):
        return table.data
    return pd.DataFrame(
        table.data, columns=[name.removeprefix("column_") for name in table.columns]
    )


def _checkpoint(config: DictConfig) -> Path | None:
    return None if config.checkpoint is None else output_folder() / config.checkpoint


def _build(config: DictConfig, table: Table) -> ConfidenceSet:
    model = _model(config, table)
    divergence = _divergence(config, model, table)
    rules = {"divergence": divergence, "threshold": make_part(config, "threshold")}
    options = {group: make_part(config, group) for group in ("proposal", "surrogate")}
    if config.total_budget is not None:  # the parts that nobody chose then suit the budget
        usual = {"proposal": Boundary(), "surrogate": MLP()}
        options |= {k: "auto" for k in usual if k not in _chosen() and options[k] == usual[k]}
    options |= {key: config[key] for key in _BUILD}
    with _in_the_files_words(config, table), parallel_config(n_jobs=workers(config.n_jobs)):
        split = split_test(
            _data(table, model),
            model,
            counts=table.counts,
            groups=table.groups,
            **rules,
            **{k: config[k] for k in _SPLIT},
        )
        test = sharpened(split, config.method)
    quantities_for(test, _quantities(config))  # so that a misspelt name costs no build
    region = build_set(test, alpha=config.alpha, checkpoint=_checkpoint(config), **options)
    return region if config.epsilon is None else region.enlarge(config.epsilon, **options)


@contextmanager
def _in_the_files_words(config: DictConfig, table: Table) -> Iterator[None]:
    try:
        yield
    except RowError as error:
        unit = "Row" if config.data.row is None else "Column"
        raise InputError(f"{unit} {table.lines[error.row]} of the data {error.problem}") from None
    except InputError as error:
        if str(error).startswith("The data have shape"):
            raise InputError(
                f"{error} Choose among {table.columns} with data.columns and data.counts."
            ) from None
        raise
