"""Gathering the warnings of each step of a plan, for its report."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator

from jaxcausal.engine.runtime import CACHE_WARNING
from jaxcausal.shared_state import filters_restored

FOR_PROGRAMMERS = (DeprecationWarning, PendingDeprecationWarning, FutureWarning, ResourceWarning)


@contextlib.contextmanager
def collecting(found: list[Warning]) -> Iterator[None]:
    """Add to `found` the warnings that bear on the analysis, and show none."""
    with filters_restored(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for category in FOR_PROGRAMMERS:
            warnings.simplefilter("ignore", category)
        warnings.filterwarnings("ignore", CACHE_WARNING)
        try:
            yield
        finally:
            found += [x.message for x in caught if isinstance(x.message, Warning)]
