"""Whether a projection exists, and whether the rows that stand for the truth pin it down."""

import numpy as np
import torch

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError
from sbi_rui.fitting.kinds import problem_for
from sbi_rui.models import Law
from sbi_rui.studies.population import Population

__all__ = ["convergence_diagnostics"]

_EXACT_TAIL = 1e-9  # the mass left out of one tail. The nodes themselves reach to 1e-11.
_SIMULATED_TAIL = 10  # the rows left out of a pool: those that the projection explains worst
# How far the fit may then move, as the divergence between the two fits. For a normal's sd, a move
# of a share s costs about s². So these are 0.3%, 2% (a pool's own noise is near that) and 30%.
_EXACT_MOVE, _SIMULATED_MOVE, _HOPELESS_MOVE = 1e-5, 5e-4, 0.1


def convergence_diagnostics(
    population: Population, theta: Array, exact: bool, seed: int
) -> list[str]:
    """Raises if there plainly is no projection. `exact` says that the truth is a known density."""
    model, remedy = population.model, "Pass projection= if you know it."
    if model.divergences.robust and population.divergence.kind != "density_power":
        remedy = f"Use a robust divergence such as {model.divergences.robust!r}, or p{remedy[1:]}"
    if _collapsing(population, theta):
        return [
            "The fit to the truth has collapsed onto a single value, so the projection may not "
            "exist. Tied values do this to a continuous model. Bound its scale below."
        ]
    if (far := _running_off(population, theta)) is not None:
        return [
            f"The fit to the truth keeps improving as {far} runs off, so the projection may not "
            "exist. Give the model bounds."
        ]
    if not population.divergence.is_likelihood:  # the others' minimisers ignore a far tail
        return []
    move = max(
        (_move(population, kept, theta, seed) for kept in _trimmed(population, theta, exact)),
        default=0.0,
    )
    if move > _HOPELESS_MOVE:
        raise InputError(
            f"The truth seems to have no 'kl' projection onto {model!r}: its tails are so heavy "
            f"that the fit depends on where they are cut off. {remedy}"
        )
    if move > (_EXACT_MOVE if exact else _SIMULATED_MOVE):
        return [
            "The projection has not converged, and may not exist: leaving out the truth's farthest "
            f"tail moves it by about {move**0.5:.1%} of the fit's spread. {remedy}"
        ]
    return []


def _collapsing(population: Population, theta: Array) -> bool:
    """Whether a scale rests on the floor that fits are given, though the model lets it go lower."""
    space = problem_for(population.model, population.sample).window
    at = problem_for(population.model, population.sample).on_floors(theta)
    return bool((space.limits[0][at] < 0.9 * theta[at]).any())


def _running_off(population: Population, theta: Array) -> str | None:
    """What fits no worse at ten times its size, though it fits worse at a small part of it."""
    space = problem_for(population.model, population.sample).window
    here = population.distance(theta[None])[0]
    noise = 1e-9 * (1 + abs(here))
    parts = dict(zip(space.names, np.eye(len(theta), dtype=bool), strict=True))
    for name, part in (parts | {"θ": np.ones(len(theta), dtype=bool)}).items():
        trials = np.where(part, np.outer([10, 1e-2, 1e-8], theta), theta)
        if space.holds(trials, beyond_window=True).all():
            outward, *inward = population.distance(trials)
            if outward <= here + noise < max(inward) - 1e-4:
                return name
    return None


def _trimmed(population: Population, theta: Array, exact: bool) -> list[Array]:
    """Which rows to keep. One tail goes at a time, since two could cancel in a mean."""
    sample = population.sample
    tail = _EXACT_TAIL if exact else min(_SIMULATED_TAIL / sample.size, 1e-4)
    if sample.rows.ndim == 1:
        orders = [np.arange(len(sample.rows)), np.arange(len(sample.rows))[::-1]]
    else:
        with torch.no_grad():
            law = Law(population.model, torch.tensor(theta[None]))
            orders = [law.log_density(torch.tensor(sample.rows))[0].numpy().argsort()]
    masks = [np.cumsum(sample.weights[order])[order.argsort()] > tail for order in orders]
    return [kept for kept in masks if not kept.all()]


def _move(population: Population, kept: Array, theta: Array, seed: int) -> float:
    """The mean of what each fit loses on the other's rows."""
    rest = Population(population.model, population.divergence, population.sample.where(kept))
    both = np.array([theta, rest.closest(seed)])
    return float(np.ptp(rest.distance(both)) + np.ptp(population.distance(both))) / 2
