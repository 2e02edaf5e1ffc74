"""The ends of focused intervals and of sets' quantities, against an independent search.

python -m experiments.sharp_ends [--seed 0] [--jobs 1] [--only "two normals"]
"""

import argparse
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from experiments.ends import QUICK_BUILD, TOLERATED, outside
from experiments.ends_problems import KINDS, Case, cases, make
from experiments.rival_search import evolve
from sbi_rui.builder.settings import Settings
from sbi_rui.core.seeds import generator
from sbi_rui.core.threads import one_thread
from sbi_rui.models.quantities.named import all_named
from sbi_rui.sets.building import built
from sbi_rui.sets.exploration import Exploration
from sbi_rui.sets.leading import Leading
from sbi_rui.sets.slabs import slabs_of
from sbi_rui.sharp.making import sharpened

_LEFT_OUT = ("torch mixture", "two normals", "simulator")  # two are too dear, and one is not served
_QUANTITIES = 3  # of each model's own list, drawn at random


def _misses(test, quantities, found, values, rng) -> list[float]:
    """For each quantity, by how many widths the rival's members pass its interval."""

    def measure(theta):
        return np.column_stack([quantity.function(theta) for quantity in quantities])

    starts = np.vstack([test.hints, *(projection.witnesses for projection in found)])
    members = evolve(test, values, starts, int(np.clip(3e5 / test.cost, 12, 100)), rng, measure)
    inside, misses = test.space.holds(members), []
    for quantity, projection in zip(quantities, found, strict=True):
        met = quantity.values(members)
        window = np.quantile(met[inside], [0, 1]) if inside.any() else (0, 1)
        misses.append(outside(projection.pieces, met, window))
    return misses


def _settings(test, seed: int) -> Settings:
    usual = {"alpha": 0.05, "proposal": "boundary", "target": "score", "features": "auto"}
    return Settings.checked(test, seed=seed, total_budget=None, effort=1.0, **usual, **QUICK_BUILD)


def check(case: Case, seed: int) -> list[dict[str, Any]]:
    rng = generator(seed, "sharp rival", *case)
    with warnings.catch_warnings(), one_thread():
        warnings.simplefilter("ignore")
        guard, values = make(case, seed)
        test = sharpened(guard, "sharp")
        listed = all_named(None, test.model, test.space)
        asked = [listed[k] for k in rng.permutation(len(listed))[:_QUANTITIES]]
        rows, start = [], time.process_time()
        for method, own in (("focused", None), ("sharp", test), ("split", guard)):
            if own is None:
                slabs = slabs_of(test, asked, test.boundary(0.05))[0]
                found = [slab.interval for slab in slabs]
                groups = [(slab.test, [slab.test.quantity], [slab.interval]) for slab in slabs]
            else:
                explored = Exploration(built(own, _settings(own, seed), 1, False, None), 1, False)
                found = Leading(explored, [quantity.asked for quantity in asked]).simultaneous[0]
                groups = [(own, asked, found)]
            seconds = time.process_time() - start
            misses = [miss for group in groups for miss in _misses(*group, values, rng)]
            rows += [
                case._asdict()
                | {"method": method, "quantity": quantity.name, "interval": str(interval)}
                | {"miss": miss, "unsettled": len(interval.unsettled), "seconds": seconds}
                for quantity, interval, miss in zip(asked, found, misses, strict=True)
            ]
            start = time.process_time()
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0, help="decides the data and the searches")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--only", default="", help="only problems whose name holds this text")
    options = parser.parse_args()
    served = [c for c in cases() if c.family not in _LEFT_OUT and c.divergence != "hellinger"]
    kinds = generator(options.seed, "kinds").integers(len(KINDS), size=len(served) // len(KINDS))
    served = [served[len(KINDS) * k + kind] for k, kind in enumerate(kinds)]  # one kind of each
    chosen = [case for case in served if options.only in " ".join(case)]
    tasks, rows = (delayed(check)(case, options.seed) for case in chosen), []
    for found in Parallel(options.jobs, return_as="generator")(tasks):
        rows += found
        for row in found:
            print(
                *(f"{v:.2g}" if isinstance(v, float) else v for v in row.values()),
                sep=" | ",
                flush=True,
            )
    table = pd.DataFrame(rows).assign(missed=lambda own: own.miss > TOLERATED)
    table["missed in silence"] = table.missed & (table.unsettled == 0)
    sums = dict.fromkeys(["missed", "missed in silence", "unsettled"], "sum")
    print(
        table.groupby("method").agg({"quantity": "size", "miss": "max", "seconds": "median"} | sums)
    )


if __name__ == "__main__":
    main()
