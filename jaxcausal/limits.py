"""The largest sizes that jaxcausal takes on, checked before any work begins."""

from __future__ import annotations

from jaxcausal.errors import SpecificationError

ARMS = 100
REGIMES = 200
PERIODS = 10_000  # or planned visits
REPEATED_VISITS = 100  # of a nested model, whose work grows with the square of their number
DRAWS = 1_000_000  # of a bootstrap, a posterior or a band
LEFT_OUT = 100_000  # units of a jackknife, whose work grows with the square of their number
GRID_POINTS = 100_000  # values of a sensitivity parameter, or times of a curve


def require_at_most(count: int, limit: int, what: str, remedy: str) -> None:
    """Refuse an oversized request. `what` is the plural noun that follows the count."""
    if count > limit:
        raise SpecificationError(f"{count:,} {what} are too many: the limit is {limit:,}. {remedy}")
