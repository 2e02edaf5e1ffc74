"""Running a study's rows, and keeping them as a table."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd
from joblib import Parallel


def tabulate(tasks: Iterable[Any], jobs: int, path: Path) -> None:
    """Each of joblib's `tasks` gives a row as a dict, which is printed as soon as it is known."""
    rows = []
    for row in Parallel(jobs, return_as="generator")(tasks):
        rows.append(row)
        print(*row.values(), sep=" | ", flush=True)
    path.parent.mkdir(parents=True, exist_ok=True)
    pd.DataFrame(rows).to_csv(path, index=False)
    print(f"The columns are {', '.join(rows[0])}. Wrote {path}")
