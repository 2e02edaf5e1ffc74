"""The keys of a set, in a run with `build=false`, which makes none."""

from omegaconf import DictConfig

from sbi_rui.builder.settings import Settings
from sbi_rui.cli.parts import make_part
from sbi_rui.core.arrays import fraction, workers
from sbi_rui.core.errors import InputError, unknown_name
from sbi_rui.protocol import ScoreTest
from sbi_rui.spaces import Box
from sbi_rui.thresholds import Studentized

__all__ = ["check_unused_keys"]

_OF_A_SET = {"crossfit": False, "splits": 1, "epsilon": None, "total_budget": None}
_OF_A_BUILD = ("budget", "rounds", "target", "features", "audit_budget", "total_budget")
_METHODS = ("split", "sharp")


def check_unused_keys(config: DictConfig) -> None:
    """Refuse what a fit cannot honour, and any value that a build would refuse.

    Sound settings of a build may stay, so that one config serves with and without it.
    """
    for key in [key for key, unset in _OF_A_SET.items() if config[key] != unset]:
        raise InputError(f"{key} belongs to a set, and build=false makes none. Leave it out.")
    if make_part(config, "threshold") != Studentized():
        raise InputError("A fit has its own rule. With build=false, leave out threshold.")
    if config.method not in _METHODS:
        raise unknown_name("method", config.method, _METHODS)
    fraction(config.test_fraction, "test_fraction")
    workers(config.n_jobs)
    any_test = ScoreTest(lambda theta: theta[:, 0], Box(theta=(0, 1)))
    Settings.checked(
        any_test,
        **{key: config[key] for key in (*_OF_A_BUILD, "alpha", "seed", "effort")},
        **{group: make_part(config, group) for group in ("proposal", "surrogate")},
    )
