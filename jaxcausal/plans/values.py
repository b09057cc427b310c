"""The Python objects that a plan's values stand for.

A table with one key that names a constructor is a call of it, as in `{ Known = { probability =
0.5 } }`. An empty table is None.
"""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from jaxcausal.analysis.settings import floats
from jaxcausal.engine.runtime import computing
from jaxcausal.errors import SpecificationError
from jaxcausal.formulas.learner import Learner
from jaxcausal.formulas.regression import Regression
from jaxcausal.plans.expression_regime import ExpressionRegime
from jaxcausal.plans.keys import chosen, keywords, table, typed
from jaxcausal.regimes.grace_period import GracePeriod
from jaxcausal.regimes.known import Known
from jaxcausal.regimes.mixed_regime import MixedRegime
from jaxcausal.regimes.modified_regime import ModifiedRegime
from jaxcausal.regimes.random_regime import RandomRegime
from jaxcausal.results.intervals.inference import checked_count

OBJECTS = {
    kind.__name__: kind
    for kind in (Regression, Learner, Known, RandomRegime, MixedRegime, GracePeriod, ModifiedRegime)
}
BY_LEVEL = ("probability", "probabilities")  # their keys are treatment levels
DISTRIBUTIONS = (
    *("Normal", "StudentT", "Cauchy", "Laplace", "Logistic", "Uniform", "TruncatedNormal"),
    *(
        "HalfNormal",
        "HalfCauchy",
        "LogNormal",
        "Exponential",
        "Gamma",
        "Beta",
        "MultivariateNormal",
    ),
)
MOST_POINTS = 10_000
MOST_REGIMES = 200  # that one `Each` makes


def strings(value: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], str]]:
    """Every string among the values, however deep, with the keys that lead to it."""
    if isinstance(value, str):
        yield path, value
    elif isinstance(value, Mapping):
        for key, inner in value.items():
            yield from strings(inner, (*path, key))
    elif isinstance(value, list | tuple):
        for inner in value:
            yield from strings(inner, path)


def _call(value: Any) -> tuple[str | None, Any]:
    """The key and the value of a table that has just one."""
    return (
        next(iter(value.items()))
        if isinstance(value, Mapping) and len(value) == 1
        else (None, None)
    )


def argument(value: Any, rule: Callable[[str], ExpressionRegime]) -> Any:
    """An estimator's argument."""
    name, inner = _call(value)
    if name == "Rule":
        return rule(" ".join(typed("Rule", inner, str, "an expression in quotes").splitlines()))
    if name == "Learner" and isinstance(inner, str):
        return Learner("default", inner)
    if name in OBJECTS:
        known = keywords(OBJECTS[name])
        given = table(inner if isinstance(inner, Mapping) else {known[0]: inner}, known)
        given = {key: argument(x, rule) for key, x in given.items()}
        for key in BY_LEVEL:
            if isinstance(given.get(key), Mapping):
                given[key] = {_level(level): x for level, x in given[key].items()}
        return OBJECTS[name](**given)
    if isinstance(value, Mapping):
        return {key: argument(x, rule) for key, x in value.items()} or None
    return [argument(x, rule) for x in value] if isinstance(value, list) else value


def named_regimes(given: Any) -> Any:
    """A plan's `regime`, with `Each = { x = [...], regime = ... }` written out for every value."""
    if not (isinstance(given, Mapping) and "Each" in given):
        return given
    each = table(given["Each"])
    if "regime" not in each or len(each) != 2:
        raise SpecificationError(
            "Each needs a list of values under a name of your choice, and a regime that uses that "
            'name in braces, as in { x = [200, 350], regime.GracePeriod.when = "cd4 < {x}" }.'
        )
    template = each.pop("regime")
    ((name, listed),) = each.items()
    numbers, mark = floats(name, grid(listed)).ravel(), f"{{{name}}}"
    if not any(mark in text for _, text in strings(template)):
        raise SpecificationError(f"The regime of Each never uses {mark}, so all would be alike.")
    if not 0 < len(numbers) <= MOST_REGIMES:
        raise SpecificationError(f"Each takes from 1 to {MOST_REGIMES} values.")
    values = [int(x) if x % 1 == 0 else float(x) for x in numbers]
    made = [(str(x), _filled(template, mark, x)) for x in values]
    pairs = [x for key in given for x in (made if key == "Each" else [(key, given[key])])]
    if len(dict(pairs)) < len(pairs):
        raise SpecificationError("Each gives two regimes the same name. List each value once.")
    return dict(pairs)


def _filled(value: Any, mark: str, number: float) -> Any:
    if isinstance(value, str):
        text = str(number) if number >= 0 else f"({number})"
        return number if value == mark else value.replace(mark, text)
    if isinstance(value, Mapping):
        return {key: _filled(x, mark, number) for key, x in value.items()}
    return [_filled(x, mark, number) for x in value] if isinstance(value, list) else value


def _level(key: str) -> Any:
    """TOML's keys are text, even where they are written as numbers."""
    if re.fullmatch(r"-?\d+", key):
        return int(key)
    return float(key) if re.fullmatch(r"-?\d*\.\d+", key) else key


def grid(value: Any) -> Any:
    """A sensitivity grid, in which `{ linspace = [start, stop, num] }` may stand for a list."""
    name, inner = _call(value)
    if name == "linspace":
        if not (isinstance(inner, list) and len(inner) == 3):
            raise SpecificationError(f"linspace needs [start, stop, num], not {inner!r}.")
        if checked_count("num", inner[2], 2) > MOST_POINTS:
            raise SpecificationError(f"linspace gives at most {MOST_POINTS:,} points.")
        start, stop = floats("linspace", inner[:2])
        points, size = np.linspace(start, stop, inner[2]), max(abs(start), abs(stop), 1e-100)
        return points.round(12 - int(np.log10(size))) + 0.0  # so that 0 and 0.1 are what they seem
    return {key: grid(x) for key, x in value.items()} if isinstance(value, Mapping) else value


def prior(value: Any, name: str) -> tuple[Any, list[str]]:
    """A NumPyro distribution, or a dict of them by arm or term; and the same in words."""
    if not isinstance(value, Mapping) or not value:
        raise SpecificationError(
            f"The prior for {name} must name a distribution, as in "
            f"{{ Normal = {{ loc = 0, scale = 0.2 }} }}, not {value!r}."
        )
    kind, inner = _call(value)
    if isinstance(inner, Mapping) and not any(isinstance(x, Mapping) for x in inner.values()):
        words = ", ".join(f"{key}={x}" for key, x in inner.items())
        return _distribution(kind, inner), [f"{name} ~ {kind}({words})"]
    parts = {key: prior(x, f"{name}[{key}]") for key, x in value.items()}
    return {key: x[0] for key, x in parts.items()}, [line for x in parts.values() for line in x[1]]


def _distribution(name: Any, given: Mapping[str, Any]) -> Any:
    from numpyro import distributions

    kind: Any = chosen("prior", name, {x: getattr(distributions, x) for x in DISTRIBUTIONS})
    known = keywords(kind) if inspect.isfunction(kind) else keywords(kind.__init__, skip=1)
    given = table(given, [key for key in known if key != "validate_args"])
    arrays = {key: floats(key, x) for key, x in given.items()}
    low, high = (0.0, 1.0) if name == "Uniform" else (-np.inf, np.inf)
    try:
        if np.any(arrays.get("low", low) >= arrays.get("high", high)):
            raise ValueError("low must be below high.")
        if np.any(arrays.get("scale", 1.0) <= 0):
            raise ValueError("scale must be positive.")
        with computing():
            kind(**arrays, validate_args=True)
            return kind(**arrays)
    except (ValueError, TypeError) as error:
        raise SpecificationError(f"The prior {name} is not valid: {error}") from error
