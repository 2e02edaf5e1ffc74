"""The causal pair: a simulation from the model, and three real pairs that it does not fit."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from omegaconf import MISSING

import sbi_rui as rui
from experiments import causal_sets
from experiments.figures import Panels
from experiments.runner import Experiment, Plan, Run, settings_of
from sbi_rui.core.arrays import Array
from sbi_rui.core.seeds import generator
from sbi_rui.studies.replicates import Design
from sbi_rui.studies.sources import Source

__all__ = ["EXPERIMENT"]

EFFECTS = ("effect_12", "effect_21")
Pieces = list[tuple[float, float]]


@dataclass
class CausalPlan(Plan):
    effects: list[float] = MISSING
    betas: list[float] = MISSING
    pairs: list[int] = MISSING
    crossfit_pairs: bool = MISSING
    other_splits: int = MISSING  # of each pair, over which the profile set is summarised too
    surrogate: str = MISSING
    budget: int | None = MISSING
    audit_budget: int | None = MISSING


def main(run: Run) -> None:
    folder, plan = run.config.data_folder, run.plan
    names = {} if folder is None else {k: Path(folder) / f"pair{k}.csv" for k in plan.pairs}
    pairs = {k: rui.read_table(path, columns=[1, 2]).data for k, path in names.items()}
    betas = {"split LRT": 0.0, "KL": 0.0} | {f"DP {beta:g}": beta for beta in plan.betas}
    if plan.effects:
        rows = [row for effect in plan.effects for row in _simulation(run, effect, betas)]
        _draw_simulation(run, run.table("simulation", rows))
    if pairs:
        rows = [row for k, data in pairs.items() for row in _real_pair(run, k, data, list(betas))]
        run.table("pairs", [pd.DataFrame(rows).drop(columns="pieces")])
        _draw_pairs(run, pairs, pd.DataFrame(rows))
    else:
        print("\nThe real pairs were left out. Give their folder as data_folder=PATH.")


def _simulate(effect: float, n: int, rng: np.random.Generator) -> Array:
    return rng.standard_normal((n, 2)) @ np.array([[1, effect], [0, 1]])


def _simulation(run: Run, effect: float, betas: dict[str, float]) -> Iterator[Any]:
    """Coverage is of the whole θ for a projected set, and of the effect for the other two forms."""
    simulate = partial(_simulate, effect)
    for method, beta in betas.items():
        for name in (method, f"{method} crossfit"):
            yield run.study(
                {"effect": effect, "method": name, "form": "projected"},
                simulate,
                rui.CausalPair(),
                projection=[effect, 0, 1],
                pilot=partial(causal_sets.fixed_point_pilot, beta),
            ).filter(regex="^(?!target_)")
    grid = np.union1d(np.arange(-120, 171) / 100, [effect])
    for n in run.plan.n:
        rngs = (generator(run.seed, "classical", n, k) for k in range(run.plan.replicates))
        data = (simulate(n, rng) for rng in rngs)
        holds = {
            ("LRT", "classical"): [
                causal_sets.likelihood_ratio_holds(rows, 0, grid, run.alpha) for rows in data
            ]
        }
        for method, beta in betas.items() if run.plan.sizes else ():
            settings = settings_of(method) | {"pilot": partial(causal_sets.fixed_point_pilot, beta)}
            design = Design(Source(simulate), rui.CausalPair(), n, settings, run.seed)
            holds[method, "profile"] = [  # of the very tests whose projected sets were measured
                causal_sets.profile_holds(test, 0, grid, run.alpha)
                for test in design.tests(range(min(run.plan.sizes, run.plan.replicates)))
            ]
        for (method, form), own in holds.items():
            widths = [_span(causal_sets.pieces_of(grid, inside)) for inside in own]
            yield {"effect": effect, "method": method, "form": form, "n": n} | {
                "replicates": len(own),
                "coverage": np.mean(np.array(own)[:, grid == effect]),
                "width_effect_12": np.median(widths),
            }


def _real_pair(run: Run, pair: int, data: Array, methods: list[str]) -> Iterator[dict[str, Any]]:
    def row(method: str, form: str, sets: list[Pieces]) -> dict[str, Any]:
        shown = {name: _in_words(pieces) for name, pieces in zip(EFFECTS, sets, strict=True)}
        labels = {"pair": pair, "method": method, "form": form}
        return labels | shown | {"width": _span(sets[0]), "pieces": sets[0]}

    def on_grids(holds: Any, subject: Any, causes: tuple[int, ...] = (0, 1)) -> list[Pieces]:
        return [
            causal_sets.pieces_of(grids[k], holds(subject, k, grids[k], run.alpha)) for k in causes
        ]

    names = methods + [f"{method} crossfit" for method in methods] * run.plan.crossfit_pairs
    regions = {m: run.region({"pair": pair, "method": m}, data, rui.CausalPair()) for m in names}
    projected = {m: [own.project(name).pieces for name in EFFECTS] for m, own in regions.items()}
    grids = [_grid([piece for own in projected.values() for piece in own[k]]) for k in (0, 1)]
    yield row("LRT", "classical", on_grids(causal_sets.likelihood_ratio_holds, data))
    for method in names:
        yield row(method, "projected", projected[method])
        if method in methods:
            others = (
                rui.split_test(data, rui.CausalPair(), seed=run.seed + k, **settings_of(method))
                for k in range(run.plan.other_splits)
            )
            spread = [on_grids(causal_sets.profile_holds, own, (0,))[0] for own in others]
            sets = on_grids(causal_sets.profile_holds, regions[method].test)
            yield row(method, "profile", sets) | {
                "median_width": pd.Series(map(_span, spread)).median(),
                "splits_holding_0": sum(any(a <= 0 <= b for a, b in own) for own in spread),
            }


def _grid(pieces: Pieces) -> Array:
    """Effects that reach well past all the pieces, and 0."""
    low, high = np.min(pieces), np.max(pieces)
    margin = (high - low) / 2
    sides = [-1e-9, 0, 1e-9]  # they keep {0} apart from an interval that starts close by
    return np.union1d(np.linspace(low - margin, high + margin, 801 if margin else 1), sides)


def _span(pieces: Pieces) -> float:
    return float(np.ptp(pieces)) if pieces else 0.0


def _in_words(pieces: Pieces) -> str:
    shown = ["{0}" if max(-a, b) < 1e-8 else f"[{a:.3g}, {b:.3g}]" for a, b in pieces]
    return " ∪ ".join(shown) or "empty"


def _draw_simulation(run: Run, table: pd.DataFrame) -> None:
    panels = Panels(2, table.effect.nunique())
    groups = table[table.form != "profile"].groupby("effect")
    for (top, bottom), (effect, own) in zip(panels.axes.T, groups, strict=True):
        panels.curves(top, own, "n", "coverage", level=1 - run.alpha, title=f"effect {effect:g}")
        panels.curves(bottom, own, "n", "width_effect_12", ylabel="median width", ylim=(0, None))
    run.figure("simulation", panels.finished())


def _draw_pairs(run: Run, pairs: dict[int, Array], table: pd.DataFrame) -> None:
    panels = Panels(2, len(pairs))
    forms = {"projected": ("0.65", 7), "profile": ("black", 2), "classical": ("#D55E00", 2)}
    for (top, bottom), (pair, data) in zip(panels.axes.T, pairs.items(), strict=True):
        top.plot(*(data - data.mean(axis=0)).T, "k.", markersize=2, alpha=0.5)
        top.set(title=f"pair {pair}", xlabel="column 1, centred", ylabel="column 2, centred")
        own = table[table.pair == pair]
        methods = list(own.method.unique())
        for row in own.itertuples():
            (colour, thickness), y = forms[row.form], methods.index(row.method)
            if row.effect_12 == "empty":
                bottom.text(0.5, y, "empty", transform=bottom.get_yaxis_transform(), va="center")
            for piece in row.pieces:
                style = {"color": colour, "linewidth": thickness, "solid_capstyle": "butt"}
                bottom.plot(
                    piece, [y, y], "o" if piece[0] == piece[1] else "-", **style, label=row.form
                )
        bottom.set_yticks(range(len(methods)), methods if bottom is panels.axes[1, 0] else [])
        bottom.set(xlabel="effect of 1 on 2", ylim=(len(methods) - 0.5, -0.5))
    run.figure("pairs", panels.finished())


EXPERIMENT = Experiment("causal", CausalPlan, main)

if __name__ == "__main__":
    EXPERIMENT.main()
