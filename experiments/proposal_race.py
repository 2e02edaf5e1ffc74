"""Is the default proposal the best, or within two standard errors of it?

python -m experiments.proposal_race [--only PATTERN] [--fractions 0.1 0.33 1] [--first 10]

The score is the precision at a recall of 0.99. The default runs on ten seeds. Unless it is all but
perfect, each rival runs on two, and goes on to ten for as long as it is within reach of the leader.
Once it is all but perfect, larger budgets are skipped, unless `--all-budgets` is given.
Finished builds are kept in `--table`, and are not run again.
"""

import re
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from sbi_rui import bench
from sbi_rui.bench.catalogue import PROBLEMS, problem

_DEFAULT, _SCORE = "boundary", "precision_at_99"
_RIVALS = "sobol", "rays", "straddle", "gp_straddle", "lse", "look_ahead"
_SEEDS, _PERFECT = (2, 4, 10), 0.997


def scores(
    name: str, budget: int, proposal: str, seeds: Iterable[int], given: Namespace
) -> pd.Series:
    path = given.table

    def kept() -> pd.DataFrame:
        table = pd.read_csv(path) if path.exists() else pd.DataFrame(columns=["problem", "seed"])
        own = table[table.problem == name]
        return own[(own.budget == budget) & (own.proposal == proposal)] if len(own) else own

    for seed in sorted(set(seeds) - set(kept().seed)):
        members = 1000 if name.startswith("sharp") else 2000
        options = {"proposal": proposal, "budget": budget, "seeds": [seed], "members": members}
        row = bench.run(name, every_round=False, data_folder=given.data, **options)
        row.to_csv(path, mode="a", header=not path.exists(), index=False)
    return kept().set_index("seed")[_SCORE].fillna(0)[list(seeds)]


def race(name: str, budget: int, ours: pd.Series, given: Namespace) -> str:
    if ours.mean() >= _PERFECT:
        return f"{name} | {budget} | {ours.mean():.3f} ± {ours.sem():.3f}"
    found, going = {}, list(_RIVALS)
    for count in _SEEDS:
        seeds = ours.index[:count]
        found |= {own: scores(name, budget, own, seeds, given) for own in going}
        leader = max(ours.mean(), *(own.mean() for own in found.values()))
        going = [own for own in going if found[own].mean() + ours.std() / count**0.5 > leader]
    while True:  # one that was dropped may lead in the end, and then needs all its seeds
        rival = max(found, key=lambda own: found[own].mean())
        theirs = found[rival]
        if theirs.mean() <= ours.mean() or len(theirs) == len(ours):
            break
        found[rival] = scores(name, budget, rival, ours.index, given)
    loses = theirs.mean() - ours.mean() > 2 * (ours.sem() ** 2 + theirs.sem() ** 2) ** 0.5
    shown = [f"{own.mean():.3f} ± {own.sem():.3f}" for own in (ours, theirs)]
    return (
        f"{name} | {budget} | {shown[0]} | {rival}, {len(theirs)} seeds | {shown[1]}"
        + " | LOSES" * bool(loses)
    )


def main() -> None:
    parser = ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", default="^(?!apples|hawaii)", help="a pattern of problems")
    parser.add_argument("--fractions", nargs="+", type=float, default=[0.1, 1 / 3, 1])
    parser.add_argument(
        "--first", type=int, default=10, help="the first seed; 0 to 9 were for tuning"
    )
    parser.add_argument("--table", type=Path, default=Path("results/race.csv"))
    parser.add_argument("--data", help="the folder of apples.csv and hawaii.csv")
    parser.add_argument("--all-budgets", action="store_true")
    options = parser.parse_args()
    seeds = range(options.first, options.first + _SEEDS[-1])
    options.table.parent.mkdir(parents=True, exist_ok=True)
    for name in filter(re.compile(options.only).search, PROBLEMS):
        for fraction in options.fractions:
            budget = round(fraction * problem(name).budget)
            ours = scores(name, budget, _DEFAULT, seeds, options)
            print(race(name, budget, ours, options), flush=True)
            if ours.mean() >= _PERFECT and not options.all_budgets:
                break


if __name__ == "__main__":
    main()
