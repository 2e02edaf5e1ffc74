"""What the paper's experiments share: their settings, their command and their output folder."""

import hashlib
import json
import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Any

import hydra
import pandas as pd
from hydra.core.config_store import ConfigStore
from omegaconf import MISSING, DictConfig, OmegaConf

import sbi_rui as rui
from sbi_rui.cli.app import launch, recorded
from sbi_rui.cli.outputs import SUMMARY
from sbi_rui.cli.recording import output_folder

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["Experiment", "Plan", "Run", "settings_of"]


class Size(StrEnum):
    quick = "quick"
    full = "full"


@dataclass
class Plan:
    """What differs between the sizes of an experiment. `sizes` sets are measured in each study."""

    n: list[int] = MISSING
    replicates: int = MISSING
    sizes: int = MISSING


@dataclass
class Config:
    name: str = MISSING
    size: Size = Size.full
    quick: Any = MISSING
    full: Any = MISSING
    alpha: float = 0.05
    seed: int = 0
    n_jobs: int = 1
    data_folder: str | None = None  # of the real data
    resume: bool = False  # keep finished replicates in the output folder, and reuse them
    progress: bool = False


def settings_of(method: str) -> dict[str, Any]:
    """The settings of `split_test` for a name such as "KL", "DP 0.5" or "split LRT crossfit"."""
    base = method.removesuffix(" crossfit")
    named = {
        "split LRT": {"threshold": "split_lrt"},
        "KL": {"divergence": "kl", "threshold": rui.Studentized(ceiling=None)},  # the paper's rule
        "KL ceiling": {"divergence": "kl"},
        "L2": {"divergence": "l2"},
        "Hellinger": {"divergence": "hellinger"},
        "TV": {"divergence": "total_variation"},
    }
    own = named.get(base) or {"divergence": rui.DensityPower(float(base.removeprefix("DP ")))}
    if base != "KL ceiling":  # the paper has no floor for rare events
        own = {"threshold": rui.Studentized(floor=False)} | own
    return own | {"crossfit": base != method}


class Run:
    """One job. It prints each table, and writes it and each figure to `folder`."""

    def __init__(self, config: Config, folder: Path) -> None:
        self.config, self.folder = config, folder
        self.plan: Any = getattr(config, config.size.name)
        self.alpha, self.seed = config.alpha, config.seed
        self.tables: list[str] = []
        self.warnings: list[str] = []
        self._studies = 0

    def study(
        self,
        labels: Mapping[str, Any],
        simulate: Any,
        model: Any,
        mean_widths: bool = False,
        **options: Any,
    ) -> pd.DataFrame:
        """The summary of a coverage study of `labels["method"]`, with the labels as columns.

        `mean_widths` puts means for medians, which suits widths that take few values.
        """
        config, plan = self.config, self.plan
        self._studies += 1
        key = hashlib.sha256(repr((self._studies, plan, self.alpha, self.seed)).encode())
        checkpoint = output_folder() / "kept" / key.hexdigest()[:16] if config.resume else None
        shared = {"n": plan.n, "replicates": plan.replicates, "sizes": plan.sizes}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rui.ReliabilityWarning)
            study = rui.coverage_study(
                simulate,
                model,
                alpha=self.alpha,
                seed=self.seed,
                n_jobs=config.n_jobs,
                progress=config.progress,
                checkpoint=checkpoint,
                **shared | settings_of(labels["method"]) | options,
            )
        self.warnings += [f"{dict(labels)}: {text}" for text in study.warnings]
        table = study.summary.join(study.projection.add_prefix("target_"))
        if mean_widths:
            table.update(study.replicates.set_index("n").filter(like="width_").groupby("n").mean())
        table = table.reset_index()
        return pd.concat([pd.DataFrame(labels, index=table.index), table], axis=1)

    def region(self, labels: Mapping[str, Any], data: Any, model: Any) -> Any:
        """The set of `labels["method"]` on one data set, by the plan's surrogate and budgets."""
        test = rui.split_test(data, model, seed=self.seed, **settings_of(labels["method"]))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", rui.ReliabilityWarning)
            region = rui.build_set(
                test,
                alpha=self.alpha,
                surrogate=self.plan.surrogate,
                budget=self.plan.budget,
                audit_budget=self.plan.audit_budget,
                seed=self.seed,
                n_jobs=self.config.n_jobs,
                progress=self.config.progress,
            )
        self.warnings += [f"{dict(labels)}: {warning.message}" for warning in caught]
        return region

    def table(self, name: str, parts: list[Any]) -> pd.DataFrame:
        """Join DataFrames, and dicts that each stand for a row."""
        frames = [pd.DataFrame([part]) if isinstance(part, dict) else part for part in parts]
        table = pd.concat(frames, ignore_index=True)
        table.to_csv(self.folder / f"{name}.csv", index=False)
        self.tables.append(name)
        shown = table.to_string(index=False, na_rep="", float_format="{:.4g}".format)
        print(f"\n{name}\n{shown}", flush=True)
        return table

    def figure(self, name: str, figure: "Figure") -> None:
        figure.savefig(self.folder / f"{name}.png", dpi=100)


@dataclass
class Experiment:
    """`body` runs with the settings in conf/experiment/`name`.yaml, whose sizes are `plan`s."""

    name: str
    plan: type
    body: Callable[[Run], None]

    def main(self) -> None:
        schema = Config(self.name, quick=self.plan(), full=self.plan())
        store = ConfigStore.instance()
        store.store("experiment_schema", schema, package="_global_")
        # A primary config at the root of conf/ lets an override such as +cluster= find its group.
        store.store("experiment_root", {"defaults": [f"experiment/{self.name}", "_self_"]})

        @hydra.main("pkg://sbi_rui.conf", "experiment_root", version_base="1.3")
        def command(config: DictConfig) -> None:
            recorded(self._job, config)

        launch(command)

    def _job(self, config: DictConfig, folder: Path) -> None:
        run, start = Run(OmegaConf.to_object(config), folder), time.process_time()
        self.body(run)
        summary = {
            "experiment": self.name,
            "cpu_seconds": round(time.process_time() - start, 1),
            "tables": run.tables,
            "warnings": run.warnings,
        }
        (folder / SUMMARY).write_text(json.dumps(summary, indent=1))
        print(f"\n{SUMMARY} lists {len(run.warnings)} warning(s).")
