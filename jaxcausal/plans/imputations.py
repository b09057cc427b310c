"""Plans whose data hold several imputations: telling them apart, and what can be pooled."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import pandas as pd

from jaxcausal import columns
from jaxcausal.columns import show
from jaxcausal.data.layout import Layout
from jaxcausal.engine.devices import Hosts
from jaxcausal.errors import DataError, SpecificationError
from jaxcausal.estimators import fitting
from jaxcausal.estimators.base import Estimator
from jaxcausal.plans.keys import within
from jaxcausal.plans.messages import collecting
from jaxcausal.plans.planned_estimator import PlannedEstimator

Given = TypeVar("Given")
Made = TypeVar("Made")

POOLED_TESTS = ("test", "goodness_of_fit", "multiplicity", "subgroups")


def split(frame: pd.DataFrame, name: str, id: str | None) -> dict[str, pd.DataFrame]:
    """Each completed data set, under its number."""
    columns.require_columns(frame, {"imputation": name})
    codes, numbers = columns.encode(frame[name], lambda i: f"row {i + 1}", Hosts())
    parts = {show(x): frame[codes == i].reset_index(drop=True) for i, x in enumerate(numbers)}
    if len(parts) < 2:
        raise DataError(
            f"Column {name!r} has one value, but pooling needs two imputations or more."
        )
    blanks = {number: part.isna().sum() for number, part in parts.items()}
    if "0" in parts and (blanks["0"] > pd.DataFrame(blanks).drop(columns="0").max(axis=1)).any():
        raise DataError(
            f"The rows with {name} = 0 have blanks that the others fill, so they are the data "
            f'before imputation. Remove them in a step with keep = "`{name}` > 0".'
        )
    (number, one), *others = parts.items()
    for other, part in others:
        if set(one[id]) != set(part[id]) if id in frame else len(one) != len(part):
            raise DataError(
                f"Imputations {number} and {other} (column {name!r}) have different subjects. "
                "Each must be a completed copy of the whole study, under the same ids."
            )
    return parts


def each(action: Callable[[Given], Made], given: Mapping[str, Given]) -> list[Made]:
    """Act on every imputation. Each kind of warning is given once, as the first gave it."""
    results: list[Made] = []
    cautions: dict[tuple[type, str], tuple[Warning, dict[str, None]]] = {}
    for number, x in given.items():
        found: list[Warning] = []
        with within(f"Imputation {number}"), collecting(found):
            results.append(action(x))
        for warning in found:
            kind = (type(warning), re.sub(r"\d[\d.,e-]*", "", str(warning)))
            cautions.setdefault(kind, (warning, {}))[1][number] = None
    for warning, numbers in cautions.values():
        where = f"In {len(numbers)} of {len(given)} imputations, first in {next(iter(numbers))}"
        warnings.warn(type(warning)(f"{where}: {warning}"), stacklevel=1)
    return results


def require_poolable(entry: PlannedEstimator) -> None:
    if entry.kind._traits.result._gives_bounds:
        raise SpecificationError("Bounds cannot be pooled over imputations by Rubin's rules.")
    steps = {"bootstrap": entry.bootstrap, "sensitivity": entry.sensitivity or None}
    steps |= {"robustness": entry.robustness, "posterior": entry.posterior}
    asked = [key for key, x in steps.items() if x is not None]
    asked += [] if entry.power is None else ["power"]
    asked += [x.method for x in entry.tests if x.method not in POOLED_TESTS]
    asked += [x.measure for x in entry.all_readings if x.measure == "miettinen_nurminen"]
    for key in asked:
        raise SpecificationError(
            f"{key} cannot be pooled over imputations. Leave it out, or run it on one imputation "
            "in a plan of its own."
        )


def require_one_estimand(
    estimator: Estimator, imputed: Sequence[Layout], labels: Sequence[list[str]]
) -> None:
    """Rubin's rules average estimates of one quantity, at one time."""
    for odd in sorted(set().union(*labels) - set(labels[0]).intersection(*labels)):
        raise DataError(f"Only some imputations give {odd}, so they cannot be pooled.")
    if not hasattr(estimator, "horizon") or estimator.horizon is not None:
        return
    ends: list[Any] = [fitting.prepared(estimator, x).outcome.read_at(x) for x in imputed]
    if len(set(ends)) > 1:
        raise DataError(
            f"Follow-up ends at times from {show(min(ends))} to {show(max(ends))} in the "
            "imputations, so their results are not for one time. Give the estimator a horizon."
        )
