"""What the benchmark's rows share."""

import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

Row = tuple[str, float, str, str]  # the work, its figure, the target, and details


def seconds(work: Callable[[], Any], repeats: int = 3) -> float:
    """The best of a few runs."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def require(condition: Any, what: str) -> None:
    if not condition:
        raise SystemExit(f"The answers differ: {what}.")


def printed_by(code: str) -> list[float]:
    """The numbers that a fresh process prints."""
    output = subprocess.check_output([sys.executable, "-Wignore", "-c", code])
    return list(map(float, output.split()))
