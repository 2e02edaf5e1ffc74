"""What a picture of a mixture of several variables shows."""

import numpy as np
import torch

from sbi_rui.core.seeds import generator
from sbi_rui.models.gaussian_mixture import GaussianMixture
from sbi_rui.models.mixture import Mixture
from sbi_rui.report.findings import ClustersPicture
from sbi_rui.search.labelling import nearest_to
from sbi_rui.sets.exploration import Exploration
from sbi_rui.splitting.base import ModelTest

__all__ = ["clusters_picture"]

_TYPICAL, _EXTREME, _ROWS = 30, 30, 3000


def clusters_picture(explored: Exploration) -> ClustersPicture | None:
    """The fit, some typical members, and some that attain the ends of the parameters' intervals."""
    test, rng = explored.test, generator(0, "clusters")
    if not isinstance(test, ModelTest) or not isinstance(model := test.model, Mixture):
        return None
    geometry = explored.geometry
    explored.projections()
    some = (
        rng.permutation(geometry.members)[:_TYPICAL],
        rng.permutation(geometry.witnesses)[:_EXTREME],
    )
    theta = np.vstack([test.fits[:1], *some])
    weights, own = model.in_order(torch.tensor(theta[:1]))
    if model.components is not None:  # each component is drawn with the fit's that it is most like
        fit, units = (
            torch.cat([weights, own.flatten(1)], 1)[0].numpy(),
            model.axes(test.all_rows).diagonal(),
        )
        theta = nearest_to(theta, model.components.columns, fit, units)
    weights, own = model.parts(torch.tensor(theta))
    roots = model.roots(own).numpy() if isinstance(model, GaussianMixture) else None
    return ClustersPicture(
        variables=model.variables,
        rows=test.all_rows.thinned(_ROWS, rng).rows,
        weights=weights.numpy(),
        means=model.part_means(own).numpy(),
        covariances=None if roots is None else roots @ roots.mT,
    )
