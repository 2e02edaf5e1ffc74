"""The `sbi-rui` command: the only part of the package that knows Hydra."""

from sbi_rui.cli.app import main

__all__ = ["main"]
