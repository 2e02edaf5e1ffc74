"""Confidence sets that stay valid when the model is wrong and irregular.

    test = sbi_rui.split_test(data, model)    # a p-value for every θ
    region = sbi_rui.build_set(test)          # the θ that it does not reject

Each name is imported when it is first used, so that a program pays only for what it needs.
"""

import importlib
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "errors": ["InputError", "ReliabilityWarning"],
    "spaces": ["Box", "Product", "Simplex", "Union"],
    "protocol": ["ScoreTest"],
    "models": [
        "Bernoulli",
        "CausalPair",
        "GeometricMixture",
        "LinearRegression",
        "LogisticRegression",
        "MultivariateNormal",
        "NegativeBinomial",
        "Normal",
        "NormalMixture",
        "Poisson",
        "PoissonMixture",
        "PoissonRegression",
        "Simulator",
        "TorchModel",
    ],
    "divergences": [
        "KL",
        "L2",
        "MMD",
        "DensityPower",
        "Hellinger",
        "TotalVariation",
        "Wasserstein",
    ],
    "thresholds": [
        "Bentkus",
        "Bernstein",
        "Betting",
        "Chebyshev",
        "EmpiricalBentkus",
        "EmpiricalBernstein",
        "Hoeffding",
        "SplitLRT",
        "Studentized",
    ],
    "splitting.single": ["SplitTest"],
    "splitting.split": ["split_test"],
    "splitting.composite": ["composite_test"],
    "proposals": ["Round"],
    "sets.build": ["build_set"],
    "sets.confidence_set": ["ConfidenceSet"],
    "studies.coverage": ["coverage_study"],
    "io.tables": ["read_table"],
    "storage.saved_set": ["load"],
    "cli.sweeps": ["gather_sweep"],
}
_HOME_OF = {name: module for module, names in _HOMES.items() for name in names}

__all__ = sorted(_HOME_OF)


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOME_OF[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
