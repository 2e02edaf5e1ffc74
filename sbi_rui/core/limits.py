"""Sizes past which a request is refused at once, before it can exhaust the machine."""

from sbi_rui.core.errors import InputError

MIN_ROWS = 4  # two for the pilot, two for a variance
MAX_ROWS = 20_000_000  # also the most test rows that a rule reading them in order will expand
MAX_TOTAL_FREQUENCY = 10**9 - 1  # NumPy's multivariate hypergeometric draw stops here
MAX_DENSE = 500_000_000  # entries of a sparse matrix, which is used in full: 4 GB
MAX_DIMENSION = 500
MAX_BUDGET = 10_000_000
MAX_SPLITS = 1_000


def refuse_above(limit: int, size: float, what: str) -> None:
    if size > limit:
        raise InputError(f"{what} is {size:,.0f}, above the limit of {limit:,}.")
