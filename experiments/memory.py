"""This process's peak memory."""

import math
import sys
from pathlib import Path


def peak_gigabytes() -> float:
    if sys.platform == "win32":
        return math.nan
    if sys.platform == "linux":  # where `getrusage` would count the parent process's peak too
        status = Path("/proc/self/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
