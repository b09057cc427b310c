"""The names of the models of treatment and loss, which are made and taken apart only here.

A name is a role, then the tag of an arm if the arms are fitted jointly, and then one of several
treatments: "propensity [new] of dose". Users see it in messages and in `Fit.nuisance`.
"""

from __future__ import annotations

from jaxcausal.columns import show
from jaxcausal.keywords import Level

PROPENSITY, CENSORING = "propensity", "censoring"


def arm_tag(arm: Level | None) -> str:
    return f" [{show(arm)}]"


def with_tag(name: str, tag: str) -> str:
    """The name in that arm, whether or not it has the tag already."""
    return name.removesuffix(tag) + tag


def tag_in(name: str) -> str:
    """The tag that ends the name, or nothing."""
    return "".join(name.partition(" [")[1:])


def for_treatment(name: str, column: str | None) -> str:
    """Where each of several treatments has a model, the name of that of one column."""
    return f"{name} of {column}"


def belongs_to(name: str, whole: str) -> bool:
    """Whether it is the name `whole`, or that for one of its treatments."""
    return name == whole or name.startswith(for_treatment(whole, ""))


def is_propensity(name: str) -> bool:
    return name.startswith(PROPENSITY)


def is_numerator(name: str) -> bool:
    """Whether it stabilises the weights for treatment, or those for loss."""
    return "numerator" in name


def is_in_treatment_weights(name: str) -> bool:
    return name.startswith((PROPENSITY, "numerator", "observed"))
