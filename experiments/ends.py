"""Ends against two rivals, an evolutionary search and the recorded ends of an earlier one: does any
member lie outside a reported interval?

python -m experiments.ends [--seed 0] [--jobs 1] [--quick] [--only "two normals"]
"""

import argparse
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import sbi_rui as rui
from experiments.ends_problems import Case, cases, make
from experiments.recorded_ends import recorded
from experiments.rival_search import evolve, own_starts
from sbi_rui.core.arrays import Array
from sbi_rui.core.seeds import generator
from sbi_rui.core.threads import one_thread

TOLERATED = 0.005  # of an interval's width
QUICK_BUILD = {"surrogate": "knn", "budget": 800, "rounds": 4, "audit_budget": 20_000}


def outside(pieces: list[tuple[float, float]], values: Array, window: tuple[float, float]) -> float:
    """How far the worst value lies from the nearest piece, in widths of the interval.

    An infinite end would excuse any miss, so it counts only as far as the window.
    """
    if not len(values) or not pieces:
        return np.inf if len(values) else 0.0
    lower, upper = np.array(pieces).T
    with np.errstate(invalid="ignore"):  # an infinite value at an infinite end is no miss
        misses = np.fmax(np.fmax(lower - values[:, None], values[:, None] - upper), 0).min(axis=1)
    ends = np.where(np.isfinite([lower[0], upper[-1]]), [lower[0], upper[-1]], window)
    return float(misses.max() / max(abs(ends[1] - ends[0]), 1e-300))


def check(case: Case, seed: int, quick: bool = False, generations: int = 250) -> dict[str, Any]:
    """The rival runs twice: from starts of its own, and then from our witnesses as well."""
    with warnings.catch_warnings(), one_thread():
        warnings.simplefilter("ignore", rui.ReliabilityWarning)
        test, values = make(case, seed)
        region = rui.build_set(test, seed=seed, progress=False, **QUICK_BUILD if quick else {})
        region.audit  # noqa: B018  (so that only the search is timed)
        start = time.process_time()
        found = [region.project(name) for name in test.space.names]
        seconds = time.process_time() - start
        witnesses = np.vstack([projection.witnesses for projection in found])
        rng = generator(seed, "rival", *case)
        generations = int(min(generations, max(10, 4e6 / test.cost)))
        alone = evolve(test, values, own_starts(test, rng), generations, rng)
        members = np.vstack(
            [alone, evolve(test, values, np.vstack([witnesses, alone]), generations // 2, rng)]
        )
        held = bool(region.contains(witnesses).all() and test.contains(witnesses).all())

    ends = np.array([[projection.lower, projection.upper] for projection in found]).T
    free = np.isfinite(ends) & (ends != test.space.limits)  # those that the test itself sets
    window = np.array([test.space.lower, test.space.upper])
    widths = np.ptp(np.where(np.isfinite(ends), ends, window), axis=0)
    reached = np.array([alone.min(axis=0, initial=np.inf), alone.max(axis=0, initial=-np.inf)])
    earlier = [recorded(seed, case, "parameters", name) for name in test.space.names]
    misses = [outside(p.pieces, members[:, j], window[:, j]) for j, p in enumerate(found)]
    behind = [outside(p.pieces, earlier[j], window[:, j]) for j, p in enumerate(found)]
    is_flagged = np.array([bool(projection.unsettled) for projection in found])
    return case._asdict() | {
        "rows": test.n_rows,
        "ends": ends.size,
        "set by the test": int(free.sum()),
        "matched by the rival": int(
            (abs(np.where(free, ends, 0) - reached) <= TOLERATED * widths)[free].sum()
        ),
        "unsettled": sum(len(projection.unsettled) for projection in found),
        "gaps": sum(len(projection.pieces) - 1 for projection in found),
        "worst miss": max(misses),
        "worst against the record": max(behind),
        "worst unflagged": np.maximum(misses, behind)[~is_flagged].max(initial=0),
        "in": test.space.names[np.argmax(np.maximum(misses, behind))],
        "witnesses held": held,
        "seconds": seconds,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0, help="decides the data and the searches")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--quick", action="store_true", help="small builds in place of the default")
    parser.add_argument("--only", default="", help="only problems whose name holds this text")
    options = parser.parse_args()
    chosen = [case for case in cases() if options.only in " ".join(case)]
    tasks = (delayed(check)(case, options.seed, options.quick) for case in chosen)
    rows = []
    for row in Parallel(options.jobs, return_as="generator")(tasks):
        rows.append(row)
        print(
            *(f"{v:.2g}" if isinstance(v, float) else v for v in row.values()),
            sep=" | ",
            flush=True,
        )
    table, path = pd.DataFrame(rows), Path("results/ends") / f"seed_{options.seed}.csv"
    path.parent.mkdir(parents=True, exist_ok=True)
    table.to_csv(path, index=False)
    totals = table[["ends", "set by the test", "matched by the rival", "unsettled", "gaps"]].sum()
    print(f"\n{len(table)} problems\n{totals.to_string()}")
    for column in ("worst miss", "worst against the record", "worst unflagged"):
        over = (table[column] > TOLERATED).sum()
        print(f"{column}: {table[column].max():.3%} of a width; over {TOLERATED:.1%} in {over}")
    print(f"Problems with all witnesses held: {table['witnesses held'].sum()}")
    print(f"Seconds to search: median {table.seconds.median():.1f}, most {table.seconds.max():.0f}")
    print(f"Wrote {path}")


if __name__ == "__main__":
    main()
