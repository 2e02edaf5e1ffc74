"""Where should a simulator's runs go? The default rule beside three others, in pairs.

python -m experiments.simulator_race [--only PATTERN] [--first 100] [--seeds 10]

Each runs on the problem's usual budget, and the uniform prior on twice that as well.
"""

import argparse
import re
from pathlib import Path

import pandas as pd

from sbi_rui import bench
from sbi_rui.bench.curves import over_seeds
from sbi_rui.bench.emulating import task_for

_PROBLEMS = "g_and_k", "epidemic", "two_normals_apart", "slcp"
_RUNS = ("spread", 1), ("truncated", 1), ("largest_variance", 1), ("uniform", 1), ("uniform", 2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", default="")
    parser.add_argument("--first", type=int, default=100, help="the first seed")
    parser.add_argument("--seeds", type=int, default=10)
    options = parser.parse_args()
    seeds, tables = range(options.first, options.first + options.seeds), []
    path = Path("results/simulator_race.csv")
    path.parent.mkdir(parents=True, exist_ok=True)
    for name in filter(re.compile(options.only).search, _PROBLEMS):
        usual = task_for(name).budget
        table = pd.concat(
            bench.run(name, proposal=proposal, budget=times * usual, seeds=seeds)
            for proposal, times in _RUNS
        )
        for shown in (over_seeds(table), bench.paired(table)):
            print(shown.round(3).to_string(index=False), flush=True)
        tables.append(table)
        pd.concat(tables).round(4).to_csv(path, index=False)


if __name__ == "__main__":
    main()
