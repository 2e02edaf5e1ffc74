"""The extent of a ν-approximate set, which a Hellinger or TV confidence set promises to meet."""

from typing import Any

import sbi_rui as rui
from sbi_rui.core.seeds import generator
from sbi_rui.search.endpoints.projection import parameters_of
from sbi_rui.studies.outline import outline
from sbi_rui.studies.population import Population
from sbi_rui.studies.sources import Source

__all__ = ["METRICS", "approximate_set"]

METRICS = {"Hellinger": rui.Hellinger(), "TV": rui.TotalVariation()}


def approximate_set(truth: Any, model: Any, method: str) -> dict[str, Any]:
    """The least distance from a SciPy distribution, and each parameter's range within ν times."""
    metric = METRICS[method]
    population = Population(model, metric, *Source(truth).exact())
    closest, space = population.closest(0)[None], model.space_for(population.sample)
    least = population.distance(closest)[0]
    near = rui.ScoreTest(
        lambda theta: population.distance(theta.numpy()) - metric.nu * least, space
    )
    objectives = [
        objective for parameter in parameters_of(space) for objective in parameter.objectives
    ]
    _, ends = outline(
        near, 0.5, closest, objectives, generator(0)
    )  # at α = ½ the boundary is score 0
    row = {"method": method, "distance": least}
    for name, lower, upper in zip(space.names, ends[::2], ends[1::2], strict=True):
        row |= {f"{name}_lower": lower.value, f"{name}_upper": -upper.value}
    return row
