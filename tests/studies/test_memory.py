import subprocess
import sys

import pytest

from tests.paths import ROOT

CHILD = """
from experiments.memory import peak_gigabytes
before = peak_gigabytes()
len(b"x" * 100_000_000)
print(before, peak_gigabytes())
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux hands a parent's peak to its child")
def test_the_peak_memory_is_that_of_the_process_alone():
    held = b"x" * 200_000_000
    printed = subprocess.check_output([sys.executable, "-c", CHILD], cwd=ROOT)
    before, after = map(float, printed.split())
    assert before < len(held) / 1e9 / 2
    assert after - before == pytest.approx(0.1, abs=0.01)
