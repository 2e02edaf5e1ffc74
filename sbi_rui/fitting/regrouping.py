"""Moves between the local fits of a model that can lose a part: take one away, and add one.

A mixture loses a component when two merge, or one is dropped. It gains one where that lowers the
loss most, or when one splits. Going down and up again finds groupings that no start led to.
"""

import itertools
from dataclasses import replace

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.core.seeds import generator
from sbi_rui.fitting.collapse import is_narrow, is_spurious
from sbi_rui.fitting.minima import Minimum, Search
from sbi_rui.models.smooth import SmoothModel, VanishingPart
from sbi_rui.search.symmetry import permuted

__all__ = ["Regrouping"]

_MOST_FITS = 12  # that are listed
_ROUNDS, _GROWN = 3, 2  # of going down and up; the smaller fits that each round grows
_MERGES = 3  # that are followed from each fit, the likeliest first
_PLACES = 240  # that are tried for a new component, at an effort of 1
_IN_ROWS, _SHARES = 1.5, (0.03, 0.15)  # its first weights. The best two places at each go on.
_OF_A_MOVE = 0.3  # the share of those starts that a held fit's moves get
_MOST_SPLITS, _SPLIT = 6, 0.4  # that go on; how far the halves move, along the axes


class Regrouping:
    """
    Attributes:
        smaller: For each local fit, the best that it leads to without the part.
        starts: Those with a new component, by the smaller fit that they came from.
    """

    def __init__(
        self, search: Search, model: SmoothModel, effort: float, rng: np.random.Generator
    ) -> None:
        assert model.vanishing_part is not None
        self._part: VanishingPart = model.vanishing_part
        self._search, self._model, self._effort, self._rng = search, model, effort, rng
        self.smaller: dict[Minimum, Minimum] = {}
        self.starts: dict[Minimum, Array] = {}

    def completed(self, minima: list[Minimum]) -> list[Minimum]:
        """The local fits, with those that the moves lead to. One of a mixture's lacks a component,
        although the loss may fall away from it."""
        search, smaller = self._search, self._reduced(minima := self._listed(minima), [])
        if self._model.components is None:
            return minima
        for _ in range(_ROUNDS):
            if not (fresh := [fit for fit in smaller[:_GROWN] if fit not in self.starts]):
                break
            self.starts |= {fit: self._with_one_more(fit.x, fit.bounds, self._rng) for fit in fresh}
            grown = search.near(fresh[0], np.vstack([self.starts[fit] for fit in fresh]))
            minima = self._listed(search.joined(minima, grown))
            smaller = self._reduced(minima, smaller)
        return search.joined(minima, smaller[:1])

    def _listed(self, minima: list[Minimum]) -> list[Minimum]:
        others = [
            fit
            for fit in minima[1:]
            if not is_spurious(self._search.loss, self._model.components, fit.x, fit.bounds)
        ]
        return [minima[0], *others][:_MOST_FITS]

    def _reduced(self, minima: list[Minimum], known: list[Minimum]) -> list[Minimum]:
        """All the distinct fits without the part, once these too have lost it."""
        if not (fresh := [minimum for minimum in minima if minimum not in self.smaller]):
            return known
        part, bounds = self._part, np.array([minimum.bounds for minimum in fresh])
        starts = [self._without(minimum.x, minimum.bounds) for minimum in fresh]
        bounds[:, :, part.switch] = part.off
        if self._model.components is None:
            bounds[:, :, part.free] = starts[0][0, part.free]
        problem = np.arange(len(fresh)).repeat([len(x) for x in starts])
        fits = self._search.within(fresh[0], np.vstack(starts), problem, bounds)
        fits = {k: replace(fit, lacks_a_part=True) for k, fit in fits.items()}
        self.smaller |= {fresh[k]: fit for k, fit in fits.items()}
        return self._search.joined(known, list(fits.values()))

    def _without(self, fit: Array, bounds: Array) -> Array:
        """Starts in which the part is gone. A mixture's empty component is its last. It copies
        another, since the gradient in its weight would be vast where it alone explains a row."""
        if (components := self._model.components) is None:
            x = fit.copy()
            x[self._part.switch], x[self._part.free] = self._part.off, 0
            return x.clip(*bounds)[None]
        weights, parameters = components.weights, components.parameters
        starts, emptied = [], []
        for heir, gone in itertools.combinations(range(len(weights)), 2):
            x, pair = fit.copy(), weights[[heir, gone]]
            x[parameters[[heir, gone]]] = np.average(
                x[parameters[[heir, gone]]], 0, x[pair] + 1e-300
            )
            x[pair] = x[pair].sum(), 0
            starts.append(x)
            emptied.append(gone)
        for gone in np.flatnonzero(fit[weights] < 0.5).tolist():
            starts.append(x := fit.copy())
            x[weights[gone]], x[parameters[gone]] = 0, x[parameters[x[weights].argmax()]]
            emptied.append(gone)
        last = (np.arange(len(weights)) == np.c_[emptied]).argsort(axis=1, kind="stable")
        x = permuted(np.array(starts), components.columns, last)
        return self._likeliest(self._search.loss.coordinates.clip(x, bounds), _MERGES)

    def _likeliest(self, x: Array, count: int) -> Array:
        rough = self._search.rough
        with np.errstate(all="ignore"):
            return x[(rough.values(x) @ rough.counts).argsort()[:count]]

    def moved(self, x: Array, bounds: Array) -> Array:
        """Starts in which a component of x has gone, and come back elsewhere."""
        if self._model.components is None:
            return x[None][:0]
        rng = generator(0, "moved")
        grown = [
            self._with_one_more(less, bounds, rng, _OF_A_MOVE)
            for less in self._without(x, bounds)[:2]
        ]
        return np.vstack(grown)

    def _with_one_more(
        self, fit: Array, bounds: Array, rng: np.random.Generator, share: float = 1.0
    ) -> Array:
        """Starts in which the empty last component has taken a place, or half of another. `share`
        scales their number."""
        splits = self._likeliest(self._split(fit, bounds, rng), round(share * _MOST_SPLITS))
        return np.vstack([splits, *self._placed(fit, bounds, rng, share)])

    def _split(self, fit: Array, bounds: Array, rng: np.random.Generator) -> Array:
        components, coordinates = self._model.components, self._search.loss.coordinates
        assert components is not None
        weights, parameters, starts = components.weights, components.parameters, []
        for parent in np.flatnonzero(fit[weights] > 0).tolist() * max(round(2 * self._effort), 1):
            x, halves = fit.copy(), parameters[[parent, -1]]
            step = rng.standard_normal(parameters.shape[1])
            move = coordinates.moves[np.ix_(halves[0], halves[0])] @ step / np.linalg.norm(step)
            x[halves] = x[halves[0]] + np.outer([_SPLIT, -_SPLIT], move)
            x[weights[[parent, -1]]] = x[weights[parent]] / 2
            starts.append(x)
        return coordinates.clip(np.array(starts), bounds)

    def _placed(
        self, fit: Array, bounds: Array, rng: np.random.Generator, share: float
    ) -> list[Array]:
        components, rough = self._model.components, self._search.rough
        coordinates, count = rough.coordinates, max(int(_PLACES * share * self._effort), 8)
        sample = self._search.subsample
        if components is None or (places := self._model.places(sample, count, rng)) is None:
            return []
        theta = np.tile(coordinates.theta(fit), (count, 1))
        theta[:, self._part.free] = places
        x = coordinates.clip(coordinates.of(theta), bounds)
        x = x[~is_narrow(coordinates, x, bounds)[:, self._part.free].any(axis=1)]
        starts = []
        for weight in (min(_IN_ROWS / rough.sample.size, 0.5), *_SHARES) if len(x) else ():
            x[:, components.weights] = (1 - weight) * fit[components.weights]
            x[:, self._part.switch] = weight
            starts.append(self._likeliest(x, max(round(2 * share), 1)))
        return starts
