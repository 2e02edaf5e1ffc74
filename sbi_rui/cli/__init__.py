"""The `sbi-rui` command: the only part of the package that knows Hydra."""

from sbi_rui.cli.interrupts import exiting_on_interrupt

__all__ = ["main"]


def main() -> None:
    with exiting_on_interrupt():  # from before the imports, which take a while
        from sbi_rui.cli.app import start

        start()
