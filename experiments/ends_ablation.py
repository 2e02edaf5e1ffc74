"""Which generators of starts does the search need? Each is taken out in turn.

python -m experiments.ends_ablation [--seed 0] [--only PATTERN] [--without NAME ...] [--focused]

A problem needs a generator if, without it, an end falls short of the whole search's under both of
two seeds of the search. A generator is tried until the first such problem.
"""

import argparse
import re
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any
from unittest import mock

import numpy as np

import sbi_rui as rui
from experiments.ends import QUICK_BUILD, TOLERATED, outside
from experiments.ends_problems import Case, cases, make
from sbi_rui.core.arrays import Array
from sbi_rui.core.seeds import generator
from sbi_rui.core.threads import one_thread
from sbi_rui.models.quantities.named import all_named
from sbi_rui.results.quantities import searchable
from sbi_rui.results.slabs import slabs_of
from sbi_rui.search.endpoints.projection import Projection
from sbi_rui.search.geometry import Geometry
from sbi_rui.sharp.making import sharpened

_HOME = "sbi_rui.search.endpoints"
GENERATORS = {
    "islands": "starts._on_islands",
    "ahead": "starts._ahead",
    "near": "starts._near",
    "merged": "starts._merged_ahead",
    "swaps": "multistart.at_swaps",
    "limits": "multistart.at_limits",
    "borrowed": "multistart.borrowed",
}
Searching = Callable[[int], dict[str, Projection]]  # from a seed to the intervals by name


def _split(test: Any, seed: int) -> Searching:
    members = rui.build_set(test, seed=seed, progress=False, **QUICK_BUILD).sample(1000)
    asked = [own for own in all_named(None, test.model, test.space) if own.column is None]
    boundary = test.boundary(0.05)
    sought = [searchable(own, test, boundary, lambda _: None) for own in asked]

    def search(own_seed: int) -> dict[str, Projection]:
        geometry = Geometry(test, boundary, np.asarray(members), seed=own_seed, test_budget=20_000)
        found = geometry.projections + geometry.project(sought, pieces=False)
        return dict(zip([*test.space.names, *(own.name for own in asked)], found, strict=True))

    return search


def _focused(test: Any, seed: int) -> Searching:
    sharp = sharpened(test, "sharp")
    listed = all_named(None, sharp.model, sharp.space)
    asked = [listed[k] for k in generator(seed, "quantities").permutation(len(listed))[:3]]

    def search(own_seed: int) -> dict[str, Projection]:
        with mock.patch("sbi_rui.results.slabs.generator", lambda *_: generator(own_seed, "slabs")):
            slabs = slabs_of(sharp, asked, sharp.boundary(0.05))[0]
        return {own.test.quantity.name: own.interval for own in slabs}

    return search


def _shortfalls(found: dict[str, Projection], whole: dict[str, Projection]) -> dict[str, float]:
    def short(own: Projection, other: Projection) -> float:
        finite = [end for end in np.ravel(own.pieces + other.pieces) if np.isfinite(end)] or [0]
        size = max(map(abs, finite)) or 1  # stands for the width of an open interval
        ends: Array = np.array([other.lower, other.upper])
        window = min(finite) - size, max(finite) + size
        return outside([(own.lower, own.upper)], ends[~np.isnan(ends)], window)

    return {name: short(found[name], own) for name, own in whole.items()}


def needs(case: Case, seed: int, names: list[str], is_focused: bool) -> dict[str, str]:
    """For each generator that the problem needs, the end that shows it."""
    test, _ = make(case, seed)
    search = (_focused if is_focused else _split)(test, seed)
    whole, none, found = cache(search), np.empty((0, len(test.space.names))), {}
    for name in names:
        misses = []
        for own_seed in (0, 1):
            with mock.patch(f"{_HOME}.{GENERATORS[name]}", return_value=none):
                without = search(own_seed)
            short = _shortfalls(without, whole(own_seed))
            if short[worst := max(short, key=short.__getitem__)] <= TOLERATED:
                break
            misses.append(
                f"{worst} by {short[worst]:.1%}" + " (flagged)" * bool(without[worst].unsettled)
            )
        if misses:
            print(*case, name, *misses, sep=" | ", flush=True)
        if len(misses) == 2:
            found[name] = f"{' '.join(case)}: {' and '.join(misses)}"
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0, help="decides the data")
    parser.add_argument("--only", default="", help="only problems whose name matches this pattern")
    parser.add_argument("--without", nargs="+", choices=GENERATORS, default=list(GENERATORS))
    parser.add_argument("--focused", action="store_true", help="focused sets in place of split")
    options, found = parser.parse_args(), dict[str, str]()
    with warnings.catch_warnings(), one_thread():
        warnings.simplefilter("ignore")
        for case in [own for own in cases() if re.search(options.only, " ".join(own))]:
            if left := [name for name in options.without if name not in found]:
                found |= needs(case, options.seed, left, options.focused)
                print(*case, "done", flush=True)
    for name in options.without:
        print(f"{name}: {found.get(name, 'no problem needed it')}")


if __name__ == "__main__":
    main()
