"""Why some rows cannot bound a coefficient: an absent level, collinearity, or separation."""

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.models.regression.predictors import Linear, whitening
from sbi_rui.models.sample import Sample

__all__ = ["separated", "undetermined"]

_MARGIN = 1e-6  # in units of each column's largest entry; the solver's own error is a tenth of it


def undetermined(coefficients: Linear, sample: Sample, rows: str) -> list[str]:
    """Warnings. `rows` is what to call the sample."""
    design, names = coefficients.design(sample.rows), np.array(coefficients.names)
    present = design.any(axis=0)
    cautions = []
    if not present.all():
        cautions.append(
            f"{_listed(names[~present])}: 0 in all of the {rows}, as when a rare level has no row "
            "there. These rows cannot bound such a coefficient, but the set is still valid. Merge "
            "rare levels"
            + (", or use sharp_test, which tests every row." if rows != "rows" else ".")
        )
    if present.all():
        basis, determined = coefficients.whitening(sample)
    else:
        basis, determined = whitening(design[:, present], sample.weights)
    if not determined.all():
        sizes = abs(basis[:, ~determined]).max(axis=1) * abs(design[:, present]).max(axis=0)
        cautions.append(
            f"The covariates of the {rows} are collinear, so the data may not bound "
            f"{_listed(names[present][sizes > _MARGIN * sizes.max()])}. Drop a constant or "
            "redundant column, or merge a rare level with another."
        )
    return cautions


def separated(coefficients: Linear, sample: Sample, pull: Array, rows: str) -> list[str]:
    """A warning if the likelihood rises for ever along some step, by a linear programme.

    A row's `pull` is 1 or −1 if it gains as its predictor goes to that infinity, and else 0.
    """
    from scipy.optimize import linprog

    design = coefficients.design(sample.rows)
    usable = coefficients.is_unbounded & design.any(axis=0)
    if not usable.any() or not pull.any():
        return []
    design = design[:, usable] / abs(design[:, usable]).max(axis=0)
    gains, still = (pull[:, None] * design)[pull != 0], design[pull == 0]
    step = linprog(
        -gains.sum(axis=0), -gains, np.zeros(len(gains)), still, np.zeros(len(still)), (-1, 1)
    ).x
    if step is None or not (perfect := gains @ step > _MARGIN).any():
        return []
    names = np.array(coefficients.names)[usable][abs(step) > _MARGIN]
    return [
        f"Perfect separation: {sample.counts[pull != 0][perfect].sum():,.0f} of the {rows} can be "
        f"predicted without error, so the fit only improves as {_listed(names)} run off, and an "
        "interval is open on that side. Merge a level whose responses are all 0 or all 1, or bound "
        "its coefficient by name."
    ]


def _listed(names: Array) -> str:
    shown = ", ".join(names[:6])
    return f"{shown} and {len(names) - 6} more" if len(names) > 6 else shown
