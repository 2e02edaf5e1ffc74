"""What every model provides, and a model at given parameters."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError
from sbi_rui.models.components import Components
from sbi_rui.models.functionals import Functional
from sbi_rui.models.moments import Moments
from sbi_rui.models.sample import Sample, as_rows
from sbi_rui.spaces import Space

__all__ = ["Clusters", "Excess", "Law", "Model", "Whitener", "as_model"]

Excess = Callable[[Array], Array]  # θ, (B, P), to how far each score lies above a set's boundary

# A row is outlying if an entry lies this many typical distances from its column's median. A few
# leverage points can trap a fit to several columns. One column's starts are quantiles, and only a
# window too wide for an optimiser's digits harms them, so long tails are left alone.
_OUTLYING_IN_SEVERAL_COLUMNS, _OUTLYING_IN_ONE_COLUMN = 6.0, 200.0
_MOST_DEFAULTS = 30  # quantities. Each may take a second or so.


class Whitener(NamedTuple):
    """A change of the rows that eases a fit, and the way back for θ."""

    whiten: Callable[[Sample], Sample]
    restore: Callable[[Array], Array]


class Clusters(NamedTuple):
    """The components of some θ, for a picture."""

    names: list[str]  # of the D variables
    weights: Array  # (B, K)
    means: Array  # (B, K, D)
    covariances: Array | None  # (B, K, D, D)


class Model(ABC):
    """A family of distributions P_θ.

    Methods take θ as a float64 tensor, (B, P), and rows x as (n,) or (n, D). They return new
    tensors, which callers may overwrite. A closed form that a model lacks is None. What only one
    kind of model can do is in its own class: `Univariate`, `ConditionalModel` or `Mixture`.
    """

    # What its rows are
    discrete = False
    start = 0  # the least count
    support: tuple[int, int] | None = None  # the ends of a finite support that must hold the data
    is_univariate = False  # if so, it has a `mean`
    has_density = True  # if not, minus a loss stands for its log density
    reads_column_names = False  # and takes its parameters' names from the first data that it meets
    variables: Sequence[str] = ()

    # What it is like
    components: Components | None = None  # a mixture's exchangeable parts
    ordered_by = "mean"  # what its components are sorted by, in words
    has_one_minimum = False  # under `kl`, in each piece of its space. Nothing else is assumed to.
    has_fingerprint = False  # whether a surrogate learns better from its densities than from θ
    symmetric = False  # a location family that is symmetric about its centre
    integrals_vary = False  # whether ∫p^(1+β) depends on a row's covariates
    ends_with_an_sd = False  # of normal errors, which a sample with heavy tails understates
    is_users_code = False  # and so may be slow to run for even one θ
    draws = 0  # rows that stand in for each θ, if it has no density
    divergences: tuple[str, ...] = ("kl",)  # the names of those that the model can serve
    why_no_others = ""  # the reason why it serves no other, where that is not plain
    only_power: float | None = None  # the one β for which it has ∫p^(1+β), if it lacks others
    note = ""  # what a summary must say of anything that the model took from the data

    # What it costs
    width = 1  # numbers held for each θ and row, such as a mixture's components; it sizes chunks
    chunks_itself = False  # whether its density holds only some of those at a time
    row_work = 1  # how many times the usual work its density takes, for each of those numbers
    integral_cost = 1  # how many times the usual work its integrals take; it sizes the audit
    moment_nodes = 0  # that the integrals of its gradients take, in several variables
    fits_in_batches = False  # whether each θ of a batch may have rows of its own

    def __init__(self, **settings: Any) -> None:
        self.settings = settings  # the constructor's arguments: shown, and kept in saved sets

    @abstractmethod
    def space_for(self, sample: Sample | None) -> Space:
        """The space to search. Parameters without bounds get a wide window from the sample."""

    @abstractmethod
    def log_density(self, theta: Tensor, x: Tensor) -> Tensor:
        """(B, n), with −∞ where the density is 0."""

    @property
    def space(self) -> Space:
        return self.space_for(None)

    @property
    def given_bounds(self) -> dict[str, tuple[float, float]]:
        """By name, the natural range of each parameter that the user has bounded."""
        return {}

    def density(self, theta: Tensor, x: Tensor) -> Tensor:
        return self.log_density(theta, x).exp_()

    def bound_to(self, data: Any, counts: Any = None) -> "Model":
        """The model with whatever it takes from the data's layout, such as column names."""
        return self

    def bound_to_all(self, data: Any, counts: Any = None) -> "Model":
        """The same, for data that are all there will be, so that what they lack can be left out."""
        return self.bound_to(data, counts)

    def state(self) -> dict[str, Any]:
        """What it took from the data, for a saved set. The `settings` are kept too."""
        return {}

    def restored(self, state: Mapping[str, Any]) -> "Model":
        """A model that was made from saved settings, with its saved state."""
        return self

    @property
    def robust_divergence(self) -> str | None:
        """The name of one that gives outliers little say, if the model serves any."""
        if "density_power" not in self.divergences:
            return None
        return "density_power" if self.only_power is None else "l2"

    def unrounded(self) -> "Model":
        """The model without any floor that it would take from the rounding of the data."""
        return self

    def read(self, data: Any) -> Array:
        """The data as checked rows."""
        return as_rows(data, None)

    @property
    def table_options(self) -> dict[str, Any]:
        """Those of `read_table` that read its data from a file."""
        return {}

    def keeps_column(self, name: str) -> bool:
        """Whether a table's column of counts or groups is to stay among the data."""
        return False

    def present(self, rows: Array) -> Any:
        """Checked rows in the form in which users give them."""
        return rows

    def prepare(self, rows: Array, counts: Array | None) -> Array:
        """Whatever is done to the whole of the data before it is split."""
        return rows

    def outcomes(self, sample: Sample) -> Sample:
        """The part of the rows whose distribution is modelled."""
        return sample

    def cautions(self, sample: Sample, rows: str) -> list[str]:
        """Warnings about using this model on a sample, which they call by the words `rows`."""
        return []

    def as_pilot(self, sample: Sample, fit: Array) -> Array:
        """The fit of greatest likelihood, or a θ that will predict other rows better."""
        return fit

    def starts(self, sample: Sample, rng: np.random.Generator) -> Array:
        """Where to start looking for a pilot, the most robust guess first."""
        return self.space_for(sample).sample(256, rng)

    def local_fits(self, sample: Sample, effort: float, rng: np.random.Generator) -> Array | None:
        """Rough local minima under `kl`, if it has a search of its own. The first wins a tie."""
        return None

    def remote_starts(
        self, sample: Sample, fit: Array, effort: float, rng: np.random.Generator
    ) -> Array:
        """Starts toward poorer local fits far from this good one, which an interval must allow."""
        return fit[None][:0]

    def regrouped(self, sample: Sample, fits: Array, rng: np.random.Generator) -> Array:
        """Starts toward other groupings of a mixture's clusters, if its `starts` lead to none."""
        return fits[:0]

    def trimmed(self, sample: Sample) -> Sample:
        """The sample without its outliers, such as miscoded rows, unless they are most of it."""
        distance = (
            _OUTLYING_IN_ONE_COLUMN if sample.rows.ndim == 1 else _OUTLYING_IN_SEVERAL_COLUMNS
        )
        return sample.where(~sample.is_remote(distance))

    def whitener(self, sample: Sample) -> Whitener | None:
        return None

    def cores(self, sample: Sample, rng: np.random.Generator) -> list[Sample]:
        """Parts of the sample that may be free of bad rows. Each gives a fit further starts."""
        rest = self.trimmed(sample)
        return [] if rest is sample else [rest]

    def candidates(
        self, sample: Sample, near: Array, count: int, rng: np.random.Generator
    ) -> Array:
        """About `count` θ where members may lie that a walk from the θ `near` would not reach.

        They need not respect the bounds. The search clips them, and tests each.
        """
        return near[:0]

    def fixed_entries(self, sample: Sample, theta: Array) -> Array:
        """Which entries of θ, (B, P), hold a spike on a row, and so must keep every digit."""
        return np.zeros(theta.shape, dtype=bool)

    def with_narrowest_spikes(self, sample: Sample, theta: Array) -> Array:
        """θ with each spike as narrow as float64 allows, where it gains most under `kl`."""
        return theta

    def diagnostics(
        self, sample: Sample, members: Array, space: Space, excess: Excess, divergence: str
    ) -> list[str]:
        """Warnings of members that are accepted only because a few rows outweigh all the others."""
        return []

    def lost_parts(self, fits: Array, sample: Sample) -> list[str]:
        """What has vanished from the local fits that cannot be rejected, the best first."""
        return []

    def cautions_at(self, witnesses: Array, sample: Sample) -> list[str]:
        """Warnings about the θ at the ends of intervals."""
        return []

    def resolvable(self, theta: Tensor) -> Tensor:
        """θ, with anything too narrow for numerical integrals to see widened until they can."""
        return theta

    def maximum_likelihood(self, sample: Sample) -> Array | None:
        """The estimate without regard to bounds, in closed form."""
        return None

    def scale_floors(self, sample: Sample) -> dict[str, float]:
        """Least values, by name, that keep a pilot from collapsing onto one point."""
        return {}

    def power_integral(self, theta: Tensor, beta: float, x: Tensor) -> Tensor | None:
        """∫p^(1+β): (B, 1), or (B, n) where it depends on the covariates in x."""
        return None

    def peak(self, theta: Tensor) -> Tensor | None:
        """An upper bound on the density, (B, 1)."""
        return torch.ones_like(theta[:, :1]) if self.discrete else None

    def why_not_smooth(self, theta: Tensor) -> str | None:
        """What keeps the sharp tests from serving this model, judged at one θ; None if nothing."""
        return (
            f"{type(self).__name__} gives no gradients"
            if type(self).gradients is Model.gradients
            else None
        )

    def has_local_test(self, theta: Array, sample: Sample, beta: float, unit: float) -> bool:
        """Whether the sharp tests may use its gradients, judged at a fit under that loss."""
        return True

    def loss_unit(self, theta: Array, sample: Sample) -> float:
        """Near θ, minus the log density over this is on the scale of a log likelihood."""
        return 1.0

    def tallies(self, sample: Sample) -> dict[str, int]:
        """What a summary must say of the rows besides their number, by key."""
        return {}

    def axes(self, sample: Sample) -> Array:
        """(P, P): the columns are steps in θ of a natural size. By default, the box's widths."""
        space = self.space_for(sample)
        return np.diag(np.where(space.upper > space.lower, space.upper - space.lower, 1.0))

    def gradients(self, theta: Tensor, x: Tensor, power: float, axes: Tensor) -> Tensor:
        """p^power ∇log p along the axes, (B, n, P)."""
        raise NotImplementedError

    def moments(self, theta: Tensor, power: float, axes: Tensor) -> Moments:
        """The integrals of those gradients."""
        raise NotImplementedError

    def fragile_entries(self, is_grouped: bool) -> Array | bool:
        """Which entries of θ have a gradient under `kl` whose variance heavy tails would void."""
        return False

    def log_p_at_overflow(self, theta: Tensor, sample: Sample) -> Tensor:
        """(B,): a valid log p-value under `kl`, for θ whose gradients are too large to use."""
        return theta.new_zeros(len(theta))

    def by_reach(self, theta: Tensor) -> Tensor:
        """An order of the θ in which neighbours need about as many nodes for their integrals."""
        return torch.arange(len(theta))

    def kernel_mean(self, theta: Tensor, x: Tensor, bandwidth: float) -> Tensor | None:
        """E k(x, Y) for Y from P_θ and the Gaussian kernel, (B, n)."""
        return None

    def kernel_product(self, theta: Tensor, other: "Law", bandwidth: float) -> Tensor | None:
        """E k(Y, Z) for independent Y from P_θ and Z from `other`, (B, 1)."""
        return None

    def typical_rows(self, theta: Tensor, n: int, rng: np.random.Generator) -> Array:
        """n rows spread as P_θ is, for one θ."""
        raise InputError(f"{self} cannot draw rows. Pass pilot_rows, or give a bandwidth.")

    def functionals(self) -> dict[str, Functional]:
        """The quantities that it knows by name, besides its parameters."""
        return {}

    def default_quantities(self) -> list[str]:
        """The names of those to report. With none, its parameters are."""
        if self.components is None:
            return []
        names = [name for name, functional in self.functionals().items() if functional.is_default]
        return names[:_MOST_DEFAULTS]

    def smaller_mixtures(self) -> list["Model"]:
        """The same model with 1, 2, … components, up to one fewer than its own."""
        return []

    def clusters(self, sample: Sample, theta: Array) -> Clusters | None:
        """Of a mixture of several variables, each labelled as the first θ is."""
        return None

    def __repr__(self) -> str:
        shown = {
            name: getattr(value, "__name__", None) or repr(value)
            for name, value in self.settings.items()
            if value is not None
        }
        return f"{type(self).__name__}({', '.join(f'{k}={v}' for k, v in shown.items())})"


class Law(NamedTuple):
    """P_θ for a batch of θ. A batch of one broadcasts against any other."""

    model: Any
    theta: Tensor

    def log_density(self, x: Tensor) -> Tensor:
        return self.model.log_density(self.theta, x)

    def density(self, x: Tensor) -> Tensor:
        return self.model.density(self.theta, x)

    def take(self, which: Tensor | slice) -> "Law":
        return self if len(self.theta) == 1 else Law(self.model, self.theta[which])


def as_model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise InputError(
            f"The model must be an instance such as Normal(), not {model!r}. "
            "For a model of your own, use TorchModel, TorchRegression, LossModel or Simulator."
        )
    return model
