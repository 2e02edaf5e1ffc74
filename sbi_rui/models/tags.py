"""Two small records that describe a model: the divergences that it serves, and what it costs."""

from typing import NamedTuple

__all__ = ["Divergences", "Work"]


class Divergences(NamedTuple):
    names: tuple[str, ...] = ("kl", "density_power")
    why_no_others: str = ""  # where that is not plain
    only_power: float | None = None  # the one β for which it has ∫p^(1+β), if it lacks others
    integrals_vary: bool = False  # whether ∫p^(1+β) depends on a row's covariates
    is_symmetric: bool = False  # a location family that is symmetric about its centre

    @property
    def robust(self) -> str | None:
        """The name of one that gives outliers little say, if there is any."""
        if "density_power" not in self.names:
            return None
        return "density_power" if self.only_power is None else "l2"


class Work(NamedTuple):
    """It sizes chunks, searches and the audit, and changes no answer."""

    width: int = 1  # numbers held for each θ and row, such as a mixture's components
    chunks_itself: bool = False  # whether its density holds only some of those at a time
    row_work: int = 1  # how many times the usual work its density takes, for each of those numbers
    integral_cost: int = 1  # how many times the usual work its integrals take
    moment_nodes: int = 0  # that the integrals of its gradients take, in several variables
    has_closed_moments: bool = False  # whether those integrals need no nodes under l2
    fits_in_batches: bool = False  # whether each θ of a batch may have rows of its own
    fixed: int = 0  # density evaluations that one θ costs, whatever the rows
    draws: int = 0  # rows that stand in for each θ, if it has no density

    @property
    def held(self) -> int:
        """The numbers that are held at once, for each θ and row."""
        return 1 if self.chunks_itself else self.width
