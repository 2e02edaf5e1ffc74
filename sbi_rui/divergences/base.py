"""What every divergence provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError
from sbi_rui.models import Law, Model, Sample

__all__ = ["Divergence", "Parts", "RowWise", "difference", "gap", "log_ratio"]

_TIE = 1e-12  # relabelled θ give log densities that differ by rounding alone


class Parts(NamedTuple):
    """T(x) = constant + rows, of shapes (B, 1) and (B, n). `noise` is simulation variance in T̄."""

    constant: Tensor
    rows: Tensor
    noise: Tensor | None = None


class Divergence(ABC):
    """Compares candidates p with a pilot q, row by row. A positive mean says that q fits better."""

    name: ClassVar[str]
    title: ClassVar[str]
    nu: ClassVar[float] = 1.0
    kind: ClassVar[str | None] = None  # its entry in `Model.divergences`; None asks for any density
    is_likelihood: ClassVar[bool] = False  # whether its terms are log likelihood ratios
    work: ClassVar[int] = 0  # nodes that one θ's integrals take, for each component
    passes: ClassVar[int] = 20  # the work at each node, in density evaluations

    @abstractmethod
    def terms(self, p: Law, q: Law, x: Tensor, prepared: Any) -> Parts: ...

    @abstractmethod
    def loss(self, p: Law, x: Tensor, weights: Tensor, *extra: Tensor) -> Tensor:
        """What a pilot minimises, (B,). The arrays come from `evidence`: (m,), or (B, m)."""

    @property
    def closest(self) -> str:
        """What marks out the target among the θ, in words."""
        return f"whose distribution is nearest to the truth in {self.title}"

    def evidence(self, model: Model, sample: Sample) -> list[Array]:
        return [sample.rows, sample.weights]

    def nodes_for(self, q: Law, x: Tensor) -> int:
        """`work`, for a divergence whose integrals only some models have in closed form."""
        return self.work

    def check(self, model: Model) -> None:
        """Refuse a model for which the test has no guarantee."""
        if not model.has_density and self.kind != "kl":
            raise InputError(
                f"A {type(model).__name__}'s target is the least expected loss. Give no divergence."
            )
        if (self.kind or "kl") not in (served := model.divergences).names:
            names = [served.robust if name == "density_power" else name for name in served.names]
            usable = " or ".join(map(repr, names))
            reason = f": {served.why_no_others}" if served.why_no_others else ""
            raise InputError(
                f"The divergence {self.name!r} has no valid test for a {type(model).__name__} "
                f"like this one{reason}. Use {usable}."
            )

    def settled(self, model: Model, pilot: Sample | Law, stream: int) -> "Divergence":
        """This divergence with its defaults filled in from the pilot rows, or else the pilot."""
        return self

    def prepare(self, q: Law, x: Tensor, weights: Tensor) -> Any:
        """Whatever `terms` needs of the pilot, computed once."""
        return q.log_density(x)

    def is_bounded(self, q: Law) -> bool:
        return False

    def bounds(self, p: Law, q: Law, constant: Tensor) -> tuple[Tensor, Tensor]:
        """The least and greatest possible T, each (B, 1), where `is_bounded`."""
        raise NotImplementedError

    def scale(self, q: Law, sample: Sample) -> float:
        """The unit of T and of the loss."""
        return 1.0

    def unit(self, q: Law, sample: Sample) -> float:
        """Near q, terms over this are about a log likelihood ratio, or less. A rare count moves a
        term by about 1, however narrow q is."""
        with torch.no_grad():
            return max(self.scale(q, sample), float(q.model.discrete)) or 1.0

    def fingerprint(self, p: Law, probes: Tensor, pilot_log_density: Tensor) -> Tensor:
        """The density at the probes, in a form in which T̄ is close to linear."""
        return log_ratio(p, probes, pilot_log_density).clamp_(-1e6, 1e6).asinh_()

    def distance(self, p: Law, q: Law) -> Tensor:
        """ρ(p, q), (B,), for a divergence that is a metric."""
        raise InputError(
            f"{self.name!r} is not a metric. Use 'hellinger', 'total_variation', 'wasserstein' "
            "or 'mmd'."
        )


class RowWise(Divergence):
    """A divergence that is the mean of a loss of each row, up to a constant. β is 0 under `kl`."""

    beta: float

    @abstractmethod
    def row_losses(self, p: Law, x: Tensor) -> Tensor:
        """(B, n)."""

    @abstractmethod
    def losses_from(self, log_p: Tensor, integral: Callable[[], Tensor]) -> Tensor:
        """The same, in place, from the log densities and from what gives ∫p^(1+β)."""

    def losses_beside(self, p: Law, q: Law, x: Tensor, weights: Tensor) -> Parts:
        """The rows' losses, for a comparison with a fit near q. Simulation may add to its noise."""
        return Parts(p.theta.new_zeros(len(p.theta), 1), self.row_losses(p, x))

    def unit(self, q: Law, sample: Sample) -> float:
        """Near q, the loss over this is on the scale of a log likelihood."""
        with torch.no_grad():
            return (1 + self.beta) * self.scale(q, sample) or 1.0


def gap(larger: Tensor, smaller: Tensor) -> Tensor:
    """A difference of logarithms that is exactly 0 where they agree to rounding, or are both −∞."""
    excess = larger - smaller
    tied = excess.abs() <= _TIE * (1 + larger.abs().clamp_(max=1e9))
    return excess.masked_fill_(tied | (larger == smaller), 0)


def log_ratio(p: Law, x: Tensor, pilot_log_density: Tensor) -> Tensor:
    """ℓ = log q − log p."""
    return gap(pilot_log_density, p.log_density(x))


def difference(p: Law, q: Law, x: Tensor) -> tuple[Tensor, Tensor]:
    """ℓ and (p + q)/2 at quadrature nodes."""
    log_p, log_q = p.log_density(x), q.log_density(x)
    ratio = gap(log_q, log_p)
    middle = torch.add(log_p.clamp_(-700, 700).exp_(), log_q.clamp_(-700, 700).exp_())
    return ratio, middle.mul_(0.5)
