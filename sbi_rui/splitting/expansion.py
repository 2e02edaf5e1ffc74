"""The Taylor expansion of a mixture's mean loss, in the natural parameters of its components.

A row's log density is log Σ_k exp(η_k · f), for its features f. Around a centre, the derivatives
in η are the cumulants of f under the row's chances of coming from each component. Where the
components are well apart, the second and third are small, and the rest are negligible.
"""

from collections.abc import Mapping

import torch
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.models import Sample
from sbi_rui.models.components import ExponentialFamily

__all__ = ["Expansion", "expansions_of"]

_WIDEST = {"second": 256, "third": 64}  # the most contrasts between components, for each derivative
_CACHED = 2**17  # numbers that a core's cache holds
_AT_ONCE, _FAR = 512, 1e3  # rows; and a step in η that keeps its cube finite


class Expansion:
    """For each η: its step from the centre, and the terms of higher order along that step."""

    def __init__(self, arrays: Mapping[str, Array], like: Tensor) -> None:
        self._centre, self._root = (like.new_tensor(arrays[k]) for k in ("centre", "root"))
        self._derivatives = [like.new_tensor(arrays[k]).float() for k in _WIDEST if k in arrays]

    def __call__(self, natural: Tensor) -> Tensor:
        steps = _steps(natural @ self._root, self._centre)
        contrasts = (steps[:, 1:] - steps[:, :1]).flatten(1).float()
        columns = [steps.flatten(1)]
        for derivative in self._derivatives:
            chunks = contrasts.split(max(1, _CACHED // derivative[0].numel()))
            columns.append(
                torch.cat([_along(derivative, chunk.T.contiguous()) for chunk in chunks])
            )
        return torch.cat(columns, dim=1)


def _along(derivative: Tensor, steps: Tensor) -> Tensor:
    """(B, 1). The steps are (m, B), since torch is slow along a short last axis."""
    term = derivative.view(-1, len(steps)) @ steps
    for _ in range(derivative.ndim - 1):
        term = term.view(-1, *steps.shape).mul_(steps).sum(dim=1)
    return term.T


def expansions_of(
    model: ExponentialFamily, sample: Sample, theta: Tensor
) -> list[dict[str, Array]]:
    """The arrays of those of the second and of the third order, around the mean of the θ."""
    weights = theta.new_tensor(sample.weights)
    features, root = _whitened(model.features(theta.new_tensor(sample.rows)).T, weights)
    natural = model.natural(theta) @ root
    centre = natural[0] + _steps(natural, natural[0]).mean(dim=0)
    if (size := centre[1:].numel()) > _WIDEST["second"]:
        return []
    has_third = size <= _WIDEST["third"]
    second = theta.new_zeros(size, size)
    third = theta.new_zeros(size, size**2 if has_third else 0)
    for chunk, shares in zip(features.split(_AT_ONCE), weights.split(_AT_ONCE), strict=True):
        chances = (chunk @ centre.T).softmax(dim=1)
        departures = (torch.eye(len(centre)).to(theta) - chances[:, None])[..., 1:]
        v = (departures[..., None] * chunk[:, None, None]).reshape(-1, size)
        weighted = v.T * (chances * shares[:, None]).flatten()
        second += weighted @ v
        if has_third:
            third += weighted @ (v[:, :, None] * v[:, None]).flatten(1)
    expansions = [{"centre": centre, "root": root, "second": second}]
    if has_third:
        expansions.append(expansions[0] | {"third": third.view(size, size, size).float()})
    return [{name: tensor.numpy() for name, tensor in arrays.items()} for arrays in expansions]


def _whitened(features: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Features g with unit second moments, and the R for which f = R g. Then ηR has no units."""
    sizes = (weights @ features.square()).sqrt().clamp(min=1e-300)
    variances, axes = torch.linalg.eigh((features / sizes).T * weights @ (features / sizes))
    sds = variances.clamp(min=1e-12).sqrt()
    return features / sizes @ axes / sds, sizes[:, None] * axes * sds


def _steps(natural: Tensor, centre: Tensor) -> Tensor:
    """From each of the centre's components to the nearest of each θ's, which may serve twice."""
    natural = natural.nan_to_num(0).clamp_(-1e100, 1e100)
    distances = natural.square().sum(dim=2, keepdim=True) - 2 * natural @ centre.T
    firsts = len(centre) * torch.arange(len(natural))
    which = distances.min(dim=1).indices + firsts[:, None]
    nearest = natural.flatten(0, 1).index_select(0, which.flatten()).view_as(natural)
    return nearest.sub_(centre).clamp_(-_FAR, _FAR)
