"""Finding the size and shape of the set around a known member, on the exact test."""

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.proposals.round import Round

__all__ = ["grow"]


def grow(round: Round, member: Array, tests: int) -> None:
    """Kjellström's Gaussian adaptation: widen a Gaussian until about a third of it stays inside.

    It needs no slope in the score, and so works where the score levels off away from the set.
    """
    space, rng, dim = round.space, round.rng, round.space.dim
    centre, shape = space.to_unit(member[None])[0], np.eye(dim)

    def probe(steps: Array) -> tuple[Array, Array]:
        unit = 1 - abs(1 - abs(centre + steps) % 2)  # folded back into the cube
        return unit, round.label(space.from_unit(unit)) <= round.boundary

    if tests < 4:
        return
    radii = np.geomspace(1e-7, 0.5, min(40, tests // 2))
    inside = probe(radii[:, None] * rng.standard_normal((len(radii), dim)))[1]
    radius = radii[min(inside.sum(), len(radii) - 1)]
    batch = max(16, dim)
    for _ in range((tests - len(radii)) // batch):
        unit, inside = probe(
            radius * rng.standard_normal((batch, dim)) @ np.linalg.cholesky(shape).T
        )
        if hits := int(inside.sum()):
            steps = (unit[inside] - centre) / radius
            rate = min(0.3, 3 * hits / (dim + 2) ** 2)
            shape = (1 - rate) * shape + rate * steps.T @ steps / hits
            shape += 1e-13 * np.trace(shape) * np.eye(dim)
            shape /= np.exp(np.linalg.slogdet(shape)[1] / dim)
            centre = centre + min(0.5, hits / (dim + 2)) * radius * steps.mean(axis=0)
        radius = min(radius * np.exp((inside.mean() - 0.35) * min(1, 3 / np.sqrt(dim))), 0.5)
