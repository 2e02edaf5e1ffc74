"""What a picture of a mixture of several variables shows."""

import numpy as np

from sbi_rui.core.seeds import generator
from sbi_rui.models.multivariate.mixture import Mixture
from sbi_rui.report.pictures import ClustersPicture
from sbi_rui.results.exploration import Exploration
from sbi_rui.splitting.base import ModelTest

__all__ = ["clusters_picture"]

_TYPICAL, _EXTREME, _ROWS = 30, 30, 3000


def clusters_picture(explored: Exploration) -> ClustersPicture | None:
    """The fit, some typical members, and some that attain the ends of the parameters' intervals."""
    test, rng = explored.test, generator(0, "clusters")
    if not isinstance(test, ModelTest) or not isinstance(test.model, Mixture):
        return None
    geometry = explored.geometry
    explored.projections()
    some = (
        rng.permutation(geometry.members)[:_TYPICAL],
        rng.permutation(geometry.witnesses)[:_EXTREME],
    )
    clusters = test.model.clusters(test.all_rows, np.vstack([test.fits[:1], *some]))
    rows = test.all_rows.thinned(_ROWS, rng).rows
    return ClustersPicture(clusters.names, rows, *clusters[1:])
