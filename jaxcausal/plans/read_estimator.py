"""Reading one estimator's table in a plan."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from jaxcausal.analysis.settings import floats
from jaxcausal.errors import SpecificationError, nearest, one_of
from jaxcausal.estimators.base import Estimator
from jaxcausal.plans import readings, values
from jaxcausal.plans.keys import chosen, keywords, public, table, typed, within
from jaxcausal.plans.planned_estimator import (
    DECISIONS,
    POWER_DECISION,
    PRINTED,
    TESTS,
    PlannedEstimator,
    PlannedSensitivity,
    PlannedTest,
)
from jaxcausal.reports.readings import OVER_FOLLOW_UP, RATES_AS_RATIO, Reading
from jaxcausal.results.fit import Fit
from jaxcausal.results.intervals.inference import checked_count, checked_draws, checked_level
from jaxcausal.sensitivity_parameters import PARAMETERS

ERRORS = ("sandwich", "jackknife")  # the methods of a fit that give it other standard errors
STEPS = (
    *("estimator", "adjusted", *ERRORS, "bootstrap"),
    *("sensitivity", "robustness", "posterior", "power", "baseline_table"),
)
TIPPING = ("parameter", "null", "along", "outcome_units")
NUTS = ("chains", "warmup", "target_accept", "priors", "nuisance")
POWER = ("simulate", "pilot", "sizes", "studies", "seed", "batch", *POWER_DECISION)


def checked_seed(seed: Any) -> int:
    if checked_count("seed", seed, 0) >= 2**32:
        raise SpecificationError(f"seed={seed} must be below {2**32}.")
    return seed


def estimators() -> dict[str, type[Estimator]]:
    """The public estimators, less those that are defined by a Python function."""
    return {
        name: x
        for name, x in public().items()
        if isinstance(x, type) and issubclass(x, Estimator) and "function" not in keywords(x)
    }


def read_estimator(name: str, given: dict[str, Any], seed: int, level: float) -> PlannedEstimator:
    if not name.strip():
        raise SpecificationError("An estimator needs a name.")
    if "estimator" not in given and name not in estimators():
        raise SpecificationError(
            f'Say which estimator this is, as in estimator = "IPCW". {nearest(name, estimators())}'
        )
    kind = chosen("estimator", given.get("estimator", name), estimators())
    fields = keywords(kind)
    table(given, [*fields, *STEPS, *TESTS, *readings.KEYS, "curve"])
    result, usual = kind._traits.result, given
    own = {key: x for key, x in given.items() if key in (*readings.KEYS, "curve")}
    if not hasattr(result, "curve"):  # then a hazard ratio is printed, as a test is
        own.pop("hazard_ratio", None)
    given = {key: x for key, x in given.items() if key not in own}
    wanted = readings.listed(own)
    curve = typed("curve", own["curve"], bool, "true or false") if "curve" in own else None
    arguments = {key: x for key, x in given.items() if key in fields}
    if "regime" in arguments:
        with within("regime"):
            arguments["regime"] = values.named_regimes(arguments["regime"])
    if "seed" in fields:
        arguments.setdefault("seed", seed)
    adjusted = None
    if "adjusted" in given:
        adjusted = typed("adjusted", given["adjusted"], str, "a formula in quotes")
    errors, bootstrap = resampling(given, seed)
    with within("sensitivity"):
        several = given.get("sensitivity", [])
        several = several if isinstance(several, list) else [several]
        sensitivity = [_sensitivity(x, seed, level, usual) for x in several]
    with within("robustness"):
        robustness = None
        if (asked := given.get("robustness", False)) is not False:
            robustness = {"level": level} | _options(asked, Fit.robustness, seed)
    with within("posterior"):
        posterior, priors = _posterior(given.get("posterior", False), seed)
        posterior_of = readings.taken_from(posterior or {}, usual)
    tests = []
    for key in (key for key in given if key in TESTS and key not in fields):
        with within(key):
            tests += _tests(key, given[key], usual)
    with within("power"):
        power = _power(given.get("power", False), seed, usual)
    entry = PlannedEstimator(
        name,
        kind,
        arguments,
        adjusted,
        errors,
        bootstrap,
        sensitivity,
        robustness,
        posterior,
        posterior_of,
        wanted,
        curve,
        priors,
        tests,
        power,
        _baseline_columns(given.get("baseline_table", True)),
    )
    require_methods(kind, [x for reading in entry.all_readings for x in reading.methods])
    require_methods(kind, ["curve"] if curve else [])
    return entry


def _baseline_columns(given: object) -> list[str] | bool:
    if isinstance(given, bool):
        return given
    if isinstance(given, list) and given and all(isinstance(x, str) for x in given):
        return given
    raise SpecificationError(
        'baseline_table must be true, false or a list of columns, such as ["age", "sex"].'
    )


def require_methods(kind: type[Estimator], names: Iterable[str]) -> None:
    """Refuse a result that the estimator's fit does not give."""
    over_time = hasattr(kind._traits.result, "curve")
    for name in names:
        if name in (*readings.TIMED, *OVER_FOLLOW_UP, "curve") and not over_time:
            advice = f" {RATES_AS_RATIO}" * (name == "rate_ratio")
            raise SpecificationError(
                f"A fit of {kind.__name__} has no results over time, so it takes no {name}.{advice}"
            )
        if not hasattr(kind._traits.result, name):
            raise SpecificationError(
                f"A fit of {kind.__name__} has no {name}. Set {name} = false for it."
            )


def _tests(method: str, given: Any, usual: Mapping[str, Any]) -> list[PlannedTest]:
    """From true, false or a table of arguments. Those with tables of results may list several."""
    if given is False:
        return []
    several = given if isinstance(given, list) and method not in PRINTED else [given]
    if method in DECISIONS and all(isinstance(x, str) for x in several):
        several = [{DECISIONS[method]: given}]
    found = []
    for each in several:
        options = {} if each is True else table(each)
        reading = readings.taken_from(options, usual) if method in DECISIONS else Reading()
        found.append(PlannedTest(method, options, reading))
    return found


def _power(given: Any, seed: int, usual: Mapping[str, Any]) -> PlannedTest | None:
    if given is False:
        return None
    options = {"seed": seed} | table({} if given is True else given, [*POWER, *readings.KEYS])
    if not (isinstance(sizes := options.get("sizes"), list) and sizes):
        raise SpecificationError("List the sizes to try, as in sizes = [100, 200, 400].")
    for size in sizes:
        checked_count("sizes", size, 2)
    checked_count("studies", options.get("studies", 2), 2)
    checked_seed(options["seed"])
    for key in ("pilot", "batch"):
        typed(key, options.get(key, False), bool, "true or false")
    reading = readings.taken_from(options, usual)
    return PlannedTest("power", options, reading)


def _options(given: Any, method: Any, seed: int, *others: str) -> dict[str, Any]:
    """The arguments of a method of a fit. `true` stands for its defaults."""
    known = [key for key in keywords(method, skip=1) if key not in ("progress", "model")]
    options = {"seed": seed} | table({} if given is True else given, [*known, *others])
    checked_seed(options["seed"])
    checked_draws(options.get("draws", 2))
    return options


def resampling(given: Mapping[str, Any], seed: int) -> tuple[str | None, dict[str, Any] | None]:
    errors = [x for x in ERRORS if typed(x, given.get(x, False), bool, "true or false")]
    if len(errors) > 1:
        raise SpecificationError("sandwich and jackknife are both true. Set one of them to false.")
    with within("bootstrap"):
        options = given.get("bootstrap", False)
        return next(iter(errors), None), None if options is False else _options(
            options, Fit.bootstrap, seed
        )


def _sensitivity(
    given: Any, seed: int, level: float, usual: Mapping[str, Any]
) -> PlannedSensitivity:
    options = {"level": level} | _options(
        given, Fit.sensitivity, seed, *PARAMETERS, *TIPPING, *readings.KEYS
    )
    reading = readings.taken_from(options, usual)
    tipping = {key: options.pop(key) for key in TIPPING if key in options}
    checked_level(options["level"])
    one_of("interval", options.get("interval", "sandwich"), ("sandwich", "bootstrap"))
    typed("outcome_units", tipping.get("outcome_units", False), bool, "true or false")
    floats("null", tipping.get("null", 0)).item()
    if not options.keys() & PARAMETERS.keys():
        raise SpecificationError("Give a grid, as in alpha3 = [-0.1, 0, 0.1].")
    options = {k: values.grid(x) if k in PARAMETERS else x for k, x in options.items()}
    return PlannedSensitivity(options, tipping, reading)


def _posterior(given: Any, seed: int) -> tuple[dict[str, Any] | None, list[str]]:
    if given is False:
        return None, []
    options, priors = _options(given, Fit.posterior, seed, *PARAMETERS, *NUTS, *readings.KEYS), []
    if one_of("method", options.get("method", "bootstrap"), ("bootstrap", "nuts")) != "nuts":
        for key in options.keys() & NUTS:
            raise SpecificationError(f'{key} applies only with method = "nuts".')
    for key in ("chains", "warmup"):
        checked_count(key, options.get(key, 1), 1)
    for key in (key for key in options if key in (*PARAMETERS, "priors")):
        options[key], words = values.prior(options[key], key)
        priors += words
    return options, priors
