"""The ends of focused intervals and of sets' quantities, against the same two rivals.

python -m experiments.sharp_ends [--seed 0] [--jobs 1] [--only "two normals"]
"""

import argparse
import time
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from experiments.ends import QUICK_BUILD, TOLERATED, outside
from experiments.ends_problems import KINDS, Case, cases, make
from experiments.recorded_ends import recorded
from experiments.rival_search import evolve, own_starts
from sbi_rui.builder.settings import Settings
from sbi_rui.core.seeds import generator
from sbi_rui.core.threads import one_thread
from sbi_rui.models.quantities.named import all_named
from sbi_rui.results.answering import Answering
from sbi_rui.results.building import built
from sbi_rui.results.exploration import Exploration
from sbi_rui.results.slabs import slabs_of
from sbi_rui.sharp.making import sharpened

_LEFT_OUT = (
    "torch mixture",
    "two normals",
    "simulator",
)  # two are too expensive, and one is not served
_QUANTITIES = 3  # of each model's own list, drawn at random


def _misses(test, quantities, found, earlier, values, rng) -> list[dict[str, float]]:
    """For each quantity, by how many widths each rival passes its interval. The evolutionary one
    runs from starts of its own, and then from our witnesses as well."""

    def measure(theta):
        return np.column_stack([quantity.function(theta) for quantity in quantities])

    generations = int(np.clip(1.5e5 / test.cost, 8, 50))
    alone = evolve(test, values, own_starts(test, rng), generations, rng, measure)
    starts = np.vstack([alone, *(projection.witnesses for projection in found)])
    members = np.vstack([alone, evolve(test, values, starts, generations, rng, measure)])
    inside, misses = test.space.holds(members), []
    for quantity, projection in zip(quantities, found, strict=True):
        met = quantity.values(members)
        window = np.quantile(met[inside], [0, 1]) if inside.any() else (0, 1)
        rivals = {"miss": met, "against the record": earlier(quantity.name)}
        misses.append(
            {name: outside(projection.pieces, own, window) for name, own in rivals.items()}
        )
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
                found = Answering(explored, [quantity.asked for quantity in asked]).simultaneous[0]
                groups = [(own, asked, found)]
            seconds = time.process_time() - start
            earlier = partial(recorded, seed, case, method)
            misses = [miss for group in groups for miss in _misses(*group, earlier, values, rng)]
            rows += [
                case._asdict()
                | {"method": method, "quantity": quantity.name, "interval": str(interval)}
                | miss
                | {"unsettled": len(interval.unsettled), "seconds": seconds}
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
    table = pd.DataFrame(rows).assign(
        missed=lambda own: own[["miss", "against the record"]].max(axis=1) > TOLERATED
    )
    table["missed in silence"] = table.missed & (table.unsettled == 0)
    sums = dict.fromkeys(["missed", "missed in silence", "unsettled"], "sum")
    print(
        table.groupby("method")
        .agg(
            {"quantity": "size", "miss": "max", "against the record": "max", "seconds": "median"}
            | sums
        )
        .to_string()
    )


if __name__ == "__main__":
    main()
