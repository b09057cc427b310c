"""The five attributes of an estimand, as ICH E9(R1) lists them."""

from __future__ import annotations

from collections.abc import Mapping

from jaxcausal.errors import SpecificationError, nearest

ATTRIBUTES = {
    "treatment": "Treatments",
    "population": "Population",
    "variable": "Variable",
    "intercurrent_events": "Intercurrent events",
    "summary": "Population-level summary",
}


def checked_estimand(given: object) -> dict[str, str]:
    """All five attributes, in the guideline's order."""
    wanted = ", ".join(ATTRIBUTES)
    if not isinstance(given, Mapping):
        raise SpecificationError(f"The estimand must be a table of its attributes: {wanted}.")
    for key, text in given.items():
        if key not in ATTRIBUTES:
            raise SpecificationError(
                f"{key!r} is not an attribute of an estimand. {nearest(key, ATTRIBUTES)}"
            )
        if not isinstance(text, str) or not text.strip():
            raise SpecificationError(f"The estimand's {key} must be text, not {text!r}.")
    if lacking := [key for key in ATTRIBUTES if key not in given]:
        raise SpecificationError(
            f"The estimand lacks {', '.join(lacking)}. It has five attributes: {wanted}."
        )
    return {key: given[key].strip() for key in ATTRIBUTES}
