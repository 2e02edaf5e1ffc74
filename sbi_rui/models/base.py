"""What every model provides, and a model at given parameters."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError
from sbi_rui.models.components import Components, ExponentialFamily
from sbi_rui.models.functionals import Functional
from sbi_rui.models.sample import Sample, as_rows
from sbi_rui.models.spikes import Spikes
from sbi_rui.models.tags import Divergences, Work
from sbi_rui.spaces import Space

__all__ = ["Excess", "Law", "Model", "as_model"]

Excess = Callable[[Array], Array]  # θ, (B, P), to how far each score lies above a set's boundary

# A row is outlying if an entry lies this many typical distances from its column's median. A few
# leverage points can trap a fit to several columns. One column's starts are quantiles, and only a
# window too wide for an optimiser's digits harms them, so long tails are left alone.
_OUTLYING_IN_SEVERAL_COLUMNS, _OUTLYING_IN_ONE_COLUMN = 6.0, 200.0
_MOST_DEFAULTS = 30  # quantities. Each may take a second or so.


class Model(ABC):
    """A family of distributions P_θ.

    Methods take θ as a float64 tensor, (B, P), and rows x as (n,) or (n, D). They return new
    tensors, which callers may overwrite. A closed form that a model lacks is None. What only some
    models can do is in a class of its own: `SmoothModel`, `Univariate`, `ConditionalModel` or
    `Mixture`.
    """

    # What its rows are
    discrete = False
    is_univariate = False  # if so, it has a `mean`
    has_density = True  # if not, minus a loss stands for its log density
    reads_column_names = False  # and takes its parameters' names from the first data that it meets

    # What it is like
    components: Components | None = None  # a mixture's exchangeable parts
    exponential_family: ExponentialFamily | None = None  # that of those parts, if they have one
    has_one_minimum = False  # under `kl`, in each piece of its space. Nothing else is assumed to.
    has_fingerprint = False  # whether a surrogate learns better from its densities than from θ
    is_users_code = False  # and so may be slow to run for even one θ
    plausible: Array | None = None  # θ all over the set, if the model has found some itself
    divergences = Divergences(("kl",))
    work = Work()
    spikes = Spikes()
    note = ""  # what a summary must say of anything that the model took from the data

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

    def moves(self, sample: Sample, fits: Array, effort: float, rng: np.random.Generator) -> Array:
        """Starts toward other local fits than these, to which its `starts` may not lead."""
        return fits[:0]

    def trimmed(self, sample: Sample) -> Sample:
        """The sample without its outliers, such as miscoded rows, unless they are most of it."""
        distance = (
            _OUTLYING_IN_ONE_COLUMN if sample.rows.ndim == 1 else _OUTLYING_IN_SEVERAL_COLUMNS
        )
        return sample.where(~sample.is_remote(distance))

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

    def diagnostics(
        self, sample: Sample, members: Array, space: Space, excess: Excess, is_likelihood: bool
    ) -> list[str]:
        """Warnings of members that are accepted only because a few rows outweigh all the others."""
        return []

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

    def tallies(self, sample: Sample) -> dict[str, int]:
        """What a summary must say of the rows besides their number, by key."""
        return {}

    def functionals(self) -> dict[str, Functional]:
        """The quantities that it knows by name, besides its parameters."""
        return {}

    def default_quantities(self) -> list[str]:
        """The names of those to report. With none, its parameters are."""
        if self.components is None:
            return []
        names = [name for name, functional in self.functionals().items() if functional.is_default]
        return names[:_MOST_DEFAULTS]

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
