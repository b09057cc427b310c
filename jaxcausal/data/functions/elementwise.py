"""Whether a user's JAX function works element by element, read from the program that it traces to.

No values are tried, so no branch can hide. The arrays have lengths that are large primes, by which
their axes can be told from any others.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

from jax.extend.core import ClosedJaxpr, Jaxpr

SHAPE = (1009, 1013)
ALONG_AN_AXIS = ("cumsum", "cumprod", "cummax", "cummin", "cumlogsumexp", "sort", "rev")


def mixes_elements(program: Jaxpr | ClosedJaxpr) -> bool:
    """Whether any step sums over, picks from or runs along an axis of `SHAPE`."""
    return any(map(_mixes, program.eqns))


def _mixes(step: Any) -> bool:
    name, inner = step.primitive.name, list(_programs_in(step.params.values()))
    if name != "while" and any(map(mixes_elements, inner)):  # a loop may ask if all are done
        return True
    if name in ALONG_AN_AXIS:
        axis = step.params.get("axis", step.params.get("dimension"))
        sizes = [step.invars[0].aval.shape[i] for i in step.params.get("dimensions", [axis])]
        return any(size % length == 0 for size in sizes for length in SHAPE)
    only_calls = inner and name != "scan" and not name.startswith("scatter")
    if only_calls or not step.outvars:
        return False
    return any(_copies(step.invars, x) > _copies(step.outvars, x) for x in SHAPE)


def _programs_in(parameters: Iterable[Any]) -> Iterable[Jaxpr | ClosedJaxpr]:
    for value in parameters:
        if isinstance(value, Jaxpr | ClosedJaxpr):
            yield value
        elif isinstance(value, tuple):
            yield from _programs_in(value)


def _copies(variables: Iterable[Any], length: int) -> int:
    """The most axes of this length that any of the arrays has, even if it is flattened."""
    sizes = [math.prod(getattr(x.aval, "shape", ())) for x in variables]
    return sum(any(size and size % length**power == 0 for size in sizes) for power in (1, 2))
