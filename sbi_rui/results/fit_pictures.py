"""What the picture of a fit shows. Each kind of model has the one that its field knows."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError, unknown_name
from sbi_rui.core.seeds import generator
from sbi_rui.models.conditional import ConditionalModel, Picture
from sbi_rui.models.custom.emulated import Emulated
from sbi_rui.models.design.columns import with_column
from sbi_rui.models.functionals import sorted_functional
from sbi_rui.models.multivariate.mixture import Mixture
from sbi_rui.models.quantities.averages import average
from sbi_rui.models.quantities.named import Named, Probability
from sbi_rui.models.quantities.responses import Responses
from sbi_rui.models.regression.base import Regression
from sbi_rui.models.univariate.base import Univariate
from sbi_rui.report.clusters import plot_clusters
from sbi_rui.report.curve import CurvePicture, Series, plot_curve
from sbi_rui.report.pictures import ClustersPicture, MixingPicture
from sbi_rui.report.rootogram import plot_rootogram
from sbi_rui.report.simulated import plot_simulated
from sbi_rui.results.fitted import Fitted
from sbi_rui.results.mixing import NEEDS_A_MIXTURE, drawn_means
from sbi_rui.results.observations import Observations
from sbi_rui.results.posterior import posterior_at

__all__ = ["Pictures"]

Draw = Callable[..., Any]  # from `ax` to a figure

_MOST_CURVES, _POINTS, _MOST_BARS, _MOST_ROWS = 6, 300, 41, 3000
_BAND_POINTS = 24  # in all, and at least half as many for each curve. Each takes a profile.
_DECADES = 2  # a covariate that spans so many, about evenly, gets a logarithmic axis


class Pictures:
    """`ends` gives the intervals of some quantities, (any, 2)."""

    def __init__(
        self,
        fitted: Fitted,
        data: Observations,
        responses: Callable[[], Responses],
        ends: Callable[[list[Named]], Array] | None,
        alpha: float,
    ) -> None:
        self._sample, self._data, self._responses, self._ends = fitted.sample, data, responses, ends
        self._counts, self._named = data.counts, fitted.named
        self._model: Any = fitted.model
        self._estimate = fitted.estimate[None]
        self._theta, self._alpha = torch.tensor(self._estimate), alpha

    def chosen(self, along: str | None) -> Draw:
        model = self._model
        if not model.has_density:
            raise InputError("A loss has no curve to draw. Plot your own at the table's estimates.")
        with torch.no_grad():
            if isinstance(model, ConditionalModel):
                if along is not None or model.picture is Picture.CURVE:
                    return partial(plot_curve, self._curves(along))
                if model.picture is Picture.SURVIVAL:
                    return partial(plot_curve, self._survival())
                return self._rootogram()
            if along is not None:
                raise InputError("This model has no covariates, so leave out along.")
            if isinstance(model, Emulated):
                rows = self._data.responses
                return partial(plot_simulated, rows, self._counts, model.simulations.examples)
            if not model.is_univariate:
                return self._clusters()
            return self._rootogram() if model.discrete else partial(plot_curve, self._density())

    def mixing(self) -> MixingPicture:
        """The band is drawn in steps that hold its ends between the places where they are known."""
        model = self._model
        if not (isinstance(model, Univariate) and model.components and model.mixing(self._theta)):
            raise InputError(NEEDS_A_MIXTURE)
        assert self._ends is not None
        places = drawn_means(model, self._sample, _BAND_POINTS)
        means = np.union1d(places, drawn_means(model, self._sample, _POINTS))
        lower, upper = self._ends(self._named([f"weight_below({mean})" for mean in places])).T
        weights, at = (part[0].numpy() for part in model.mixing(self._theta) or ())
        columns = {
            "lower": lower[places.searchsorted(means, "right") - 1],
            "upper": upper[places.searchsorted(means)],
            "estimate": (at <= means[:, None]) @ weights,
        }
        band = pd.DataFrame(columns, pd.Index(means, name="mean"))
        return MixingPicture(band, model.discrete, f"pointwise {100 * (1 - self._alpha):g}% band")

    def _rootogram(self) -> Draw:
        sample, outcomes = self._sample, self._model.outcomes(self._sample)
        low, high = outcomes.quantiles([0.001, 0.99])
        least = self._model.start if self._model.is_univariate else 0
        low = least if high < _MOST_BARS else low
        values = np.arange(low, low + max(high - low + 1, 4), 1 + (high - low) // _MOST_BARS)
        expected = []
        for value in values:
            rows = sample.rows.copy()
            rows.reshape(len(rows), -1)[:, -1] = value
            expected.append(self._model.density(self._theta, torch.tensor(rows))[0].numpy())
        seen = (outcomes.rows == values[:, None]) @ outcomes.counts
        name = getattr(self._model, "response_name", "count")
        band = (
            self._band(values, lambda k: self._named(list(map(Probability, values[k]))), 1)
            if self._model.is_univariate
            else None
        )
        band = None if band is None else band * [1, sample.size, sample.size]
        drawn = name, values, seen, np.array(expected) @ sample.counts, band, self._alpha
        return partial(plot_rootogram, *drawn)

    def _densities(self, values: Array) -> list[Named]:
        def density(x: torch.Tensor, theta: Array) -> Array:
            with torch.no_grad():
                return self._model.density(torch.tensor(theta), x)[:, 0].numpy()

        functions = [
            partial(density, x) for x in torch.tensor(values, dtype=torch.float64)[:, None]
        ]
        return [
            Named(f"the density at {x:g}", None, function, (0, np.inf), is_of_the_law=True)
            for x, function in zip(values, functions, strict=True)
        ]

    def _density_band(self, grid: Array, density: Array) -> Array | None:
        """Its places follow the density. Between them it keeps its distance, in square roots."""
        if self._ends is None:
            return None
        root = np.sqrt(density)
        lengths = np.cumsum(np.hypot(np.gradient(root) / (root.max() or 1), 2 / len(grid)))
        places = np.unique(lengths.searchsorted(np.linspace(lengths[0], lengths[-1], _BAND_POINTS)))
        gaps = (
            np.sqrt(self._ends(self._densities(grid[places])).clip(0, 1e6 * density.max()))
            - root[places, None]
        )
        ends = [(root + np.interp(grid, grid[places], gap)).clip(0) ** 2 for gap in gaps.T]
        return np.column_stack([grid, *ends])

    def _density(self) -> CurvePicture:
        sample = self._sample
        low, high = sample.quantiles([0.002, 0.998])
        bins = int(np.clip(min(sample.size**0.5, len(sample.rows) / 2), 5, 50))
        seen, edges = np.histogram(sample.rows, bins, (low, high), weights=sample.counts)
        grid, heights = np.linspace(low, high, _POINTS), seen / np.diff(edges) / sample.size
        density = self._model.density(self._theta, torch.tensor(grid))[0].numpy()
        series = Series(
            "fit",
            edges,
            np.r_[heights, heights[-1]],
            None,
            grid,
            density,
            self._density_band(grid, density),
        )
        return CurvePicture("value", "density", [series], alpha=self._alpha)

    def _clusters(self) -> Draw:
        sample = self._sample
        if not isinstance(self._model, Mixture):
            raise InputError("There is no picture of this model's fit. Use plot_profile.")
        clusters = self._model.clusters(sample, self._estimate)
        rows = sample.thinned(_MOST_ROWS, generator(0, "clusters")).rows
        return partial(plot_clusters, ClustersPicture(clusters.names, rows, *clusters[1:]))

    def _kinds(self, table: pd.DataFrame) -> dict[str, Array]:
        """The rows of each combination of these columns' values; or none, if those are many."""
        if not table.shape[1]:
            return {"fit": np.arange(len(table))}
        if (groups := table.groupby(list(table), observed=True)).ngroups > _MOST_CURVES:
            return {}
        return {
            ", ".join(
                f"{name}: {value}" for name, value in alike.iloc[:1].to_dict("records")[0].items()
            ): alike.index.to_numpy()
            for _, alike in groups
        }

    def _band(
        self, x: Array, quantities: Callable[[Array], list[Named]], curves: int
    ) -> Array | None:
        if self._ends is None:
            return None
        places = np.unique(np.linspace(0, len(x) - 1, _BAND_POINTS // min(curves, 2)).astype(int))
        return np.column_stack([x[places], self._ends(quantities(places))])

    def _survival(self) -> CurvePicture:
        """Kaplan and Meier's curves. Rows with many kinds of covariates are taken in thirds."""
        from scipy import stats

        table, rows, series = self._data.table(), self._data.rows, []

        def chance(time: float, which: Array) -> Named:
            weights = self._counts[which] / self._counts[which].sum()
            return average(f"{time:g}", self._model.mean_response(time), rows[which], weights)

        if not (kinds := self._kinds(table)):
            chances = self._model.mean_response(np.median(rows[:, -1])).function
            order = chances(self._theta, torch.tensor(rows))[0].numpy().argsort(kind="stable")
            names = (f"the third of {risk} fitted risk" for risk in ("highest", "middle", "lowest"))
            kinds = dict(zip(names, np.array_split(order, 3), strict=True))
        for label, members in kinds.items():
            events, times = rows[members, -2:].repeat(self._counts[members], axis=0).T
            seen = stats.ecdf(stats.CensoredData.right_censored(times, events == 0)).sf
            grid = np.linspace(0, times.max(), _POINTS // 3)[1:]
            fitted = np.array([chance(time, members).function(self._estimate)[0] for time in grid])
            band = self._band(grid, lambda at: [chance(t, members) for t in grid[at]], len(kinds))  # noqa: B023
            steps = np.r_[0, seen.quantiles], np.r_[1, seen.probabilities]
            series.append(Series(label, *steps, None, grid, fitted, band))
        name, title = self._model.response_name, "Kaplan–Meier curves (steps) and the fit"
        return CurvePicture(name, "chance of no event yet", series, title, self._alpha)

    def _curves(self, along: str | None) -> CurvePicture:
        """One for each combination of the other covariates, or else one at their typical values."""
        model, table, responses = self._model, self._data.table(), self._responses()
        inputs = responses.inputs
        if not (usable := [name for name, role in inputs.items() if role != "offset"]):
            raise InputError("This model has no covariate to draw it against. Use plot_profile.")
        if along is not None and along not in inputs:
            raise unknown_name("covariate", along, inputs)
        along = along or model.along
        if along not in inputs:
            along = max(usable, key=lambda name: (inputs[name] == "number", table[name].nunique()))
        others, rows = table.drop(columns=along), self._data.rows
        is_mixed = model.components is not None and isinstance(model, Regression)
        if not (kinds := self._kinds(others)) or (is_mixed and len(kinds) > 1):
            kinds = {"fit, with the other covariates at typical values": np.arange(len(table))}
            for name in others:
                typical = _typical(table[name], inputs[name], self._data.cases)
                others = with_column(others, name, table[name].iloc[np.full(len(table), typical)])
        if inputs[along] != "factor" and table[along].dtype.kind in "mM":
            raise InputError(f"Column {along!r} holds times. Draw along a column of numbers.")
        levels = responses.levels(along) if inputs[along] == "factor" else None
        ticks = [] if levels is None else [str(level) for level in levels.tolist()]
        if levels is None:
            x = table[along].to_numpy(float)
        else:
            x = pd.Index(levels.tolist()).get_indexer(table[along].tolist())
        log_from, series = None if ticks else _log_from(x), []
        y = model.observed(rows)
        for label, members in kinds.items():
            grid = np.arange(len(ticks)) if ticks else _grid(x[members], log_from)
            new = others.iloc[np.full(len(grid), members[0])]
            new = with_column(new, along, grid if levels is None else levels)
            at = torch.tensor(responses.coded(new))
            if is_mixed:
                series += self._components(at, grid, x, y, rows)
                continue
            mean = model.response_mean(self._theta, at)[0].numpy()
            band = self._band(grid, lambda k: responses.predictions(new.iloc[k]), len(kinds))  # noqa: B023
            series.append(
                Series(label, x[members], y[members], self._counts[members], grid, mean, band)
            )
        title = "The data and the fit"
        return CurvePicture(along, model.response_name, series, title, self._alpha, log_from, ticks)

    def _components(
        self, at: torch.Tensor, grid: Array, x: Array, y: Array, rows: Array
    ) -> list[Series]:
        """Each row is marked as its likeliest component."""
        model, theta = self._model, self._estimate[0]
        chances, order = posterior_at(model, theta, rows)
        means = model.component_means_and_sds(model.predictors.at(self._theta, at), at)[0][:, 0]
        weights, memberships = (
            theta[model.components.weights],
            chances.argmax(axis=1) == np.c_[: len(order)],
        )
        return [
            Series(
                f"component {k + 1}, weight {weights[j]:.2f}",
                x[members],
                y[members],
                self._counts[members],
                grid,
                means[j].numpy(),
                self._band(grid, partial(self._means_of, k, at), len(order)),
            )
            for k, (j, members) in enumerate(zip(order, memberships, strict=True))
        ]

    def _means_of(self, rank: int, rows: torch.Tensor, places: Array) -> list[Named]:
        """Of the component of that rank, at some of these rows."""
        model, quantities = self._model, []

        def keys_and_means(row: torch.Tensor, theta: torch.Tensor) -> tuple[torch.Tensor, ...]:
            means = model.component_means_and_sds(model.predictors.at(theta, row), row)[0]
            return model.keys(theta), means[..., 0].T

        for k in places:
            mean = sorted_functional(
                partial(keys_and_means, rows[[k]]), rank, (model.least, np.inf)
            )
            function = partial(_on_arrays, mean.function)
            quantities.append(Named(f"row {k}", None, function, mean.limits, sorting=mean.sorting))
        return quantities


def _on_arrays(function: Callable[[torch.Tensor], torch.Tensor], theta: Array) -> Array:
    return function(torch.tensor(theta)).numpy()


def _typical(column: pd.Series, role: str, cases: Array) -> int:
    """A row that has the commonest level, or the median number."""
    codes = column.factorize(sort=True)[0]
    weights = np.bincount(codes, cases)
    middle = weights.cumsum().searchsorted(weights.sum() / 2)
    return int(np.argmax(codes == (weights.argmax() if role == "factor" else middle)))


def _log_from(x: Array) -> float | None:
    if x.min() < 0 or len(values := np.unique(x[x > 0])) < 4:
        return None
    is_even = np.median(values) < values[-1] / 5 and (np.diff(np.log(values)) > 0.2).mean() > 0.5
    is_wide = np.quantile(values, 0.1) < values[-1] / 10**_DECADES
    return float(values[0]) if is_even or is_wide else None


def _grid(x: Array, log_from: float | None) -> Array:
    if log_from is None:
        return np.linspace(x.min(), x.max(), _POINTS)
    low, high = np.arcsinh([x.min() / log_from, x.max() / log_from])
    return (log_from * np.sinh(np.linspace(low, high, _POINTS))).clip(x.min(), x.max())
