"""The command `sbi-rui-bench`."""

from sbi_rui.cli.interrupts import exiting_on_interrupt

__all__ = ["main"]


def main() -> None:
    with exiting_on_interrupt():  # from before the imports, which take a while
        from sbi_rui.cli.bench_app import start

        start()
