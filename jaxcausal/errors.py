"""The errors and warnings that jaxcausal raises."""

from __future__ import annotations

import difflib
from collections.abc import Iterable


class JaxCausalError(Exception):
    """Base of every error that jaxcausal raises on purpose."""


class DataError(JaxCausalError, ValueError):
    """The data do not have the form that the analysis needs."""


class SpecificationError(DataError, TypeError):
    """An argument, a formula or a plan asks for something that makes no sense."""


class ConvergenceError(JaxCausalError):
    """An equation has no root, or the solver could not find it."""


class IdentificationError(JaxCausalError):
    """The data cannot determine the quantity asked for."""


class JaxCausalWarning(UserWarning):
    """Base of every warning that jaxcausal gives."""


class DataWarning(JaxCausalWarning):
    """The data were usable, but may not mean what was assumed."""


class PositivityWarning(JaxCausalWarning):
    """Some subjects had almost no chance of following the regime or of being followed up."""


class IdentificationWarning(JaxCausalWarning):
    """The estimate is weakly identified, or identified by a parametric form alone."""


class ModelWarning(JaxCausalWarning):
    """A model is visibly at odds with the data."""


class ConvergenceWarning(JaxCausalWarning):
    """Some replicates, grid points or chains failed."""


def nearest(name: object, known: Iterable[object]) -> str:
    """A sentence suggesting the known name closest to `name`, or listing a few of them."""
    names = {str(k).lower(): str(k) for k in known}
    close = difflib.get_close_matches(str(name).lower(), names, n=1)
    if close:
        return f"Did you mean {names[close[0]]!r}?"
    shown = ", ".join(list(names.values())[:15]) or "none"
    return f"Available: {shown}{', ...' if len(names) > 15 else ''}."
