"""Running a study's rows, and keeping them as a table."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd
from joblib import Parallel


def tabulate(tasks: Iterable[Any], jobs: int, path: Path) -> None:
    """Each of joblib's `tasks` gives a dict or a list of them: rows, which are printed at once."""
    rows = []
    for found in Parallel(jobs, return_as="generator")(tasks):
        for row in found if isinstance(found, list) else [found]:
            rows.append(row)
            print(*row.values(), sep=" | ", flush=True)
    path.parent.mkdir(parents=True, exist_ok=True)
    pd.DataFrame(rows).to_csv(path, index=False)
    print(f"The columns are {', '.join(rows[0])}. Wrote {path}")
