"""Installed as `hydra_plugins.sbi_rui_sweeper`, since Hydra takes sweepers only from there."""

from sbi_rui.cli.sweeper import PatientSweeper


class Sweeper(PatientSweeper):
    pass
