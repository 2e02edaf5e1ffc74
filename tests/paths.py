"""Where the tests find files."""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
GUARDS = ROOT / "tests" / "saved"  # files that releases wrote
REAL_DATA = ROOT.parent / "shared" / "data"  # optional: tests that read it skip without it
