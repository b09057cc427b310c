"""Reading a plan, and checking all that can be checked without its data."""

from __future__ import annotations

import dataclasses
import hashlib
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from jaxcausal.analysis.settings import floats
from jaxcausal.errors import SpecificationError, nearest, one_of
from jaxcausal.estimators.base import Estimator
from jaxcausal.files.decoding import declared_encoding
from jaxcausal.plans import readings, values
from jaxcausal.plans.keys import chosen, keywords, public, table, typed, within
from jaxcausal.reports.contents import Criterion
from jaxcausal.reports.estimand import checked_estimand
from jaxcausal.reports.over_time import Reading
from jaxcausal.results.fit import Fit
from jaxcausal.results.intervals.inference import checked_count, checked_draws, checked_level
from jaxcausal.sensitivity_parameters import PARAMETERS

FORMAT = 1
MOST_BYTES = 10**6
ERRORS = ("sandwich", "jackknife")  # the methods of a fit that give it other standard errors
SHARED = (
    *ERRORS,
    "bootstrap",
    "hazard_ratio",
    "rmst",
    "robustness",
)  # defaults for every estimator
KEYS = (
    *("format", "title", "description", "seed", "level", "parameter", "data", "estimators"),
    *("estimand", "equivalence"),
    *SHARED,
)
STEPS = ("estimator", "adjusted", *ERRORS, "bootstrap", "sensitivity", "robustness", "posterior")
# Methods of a fit whose results a report shows as text.
TESTS = (
    *("confidence_set", "test", "goodness_of_fit", "overidentification_test", "identification"),
    *("instrument_strength", "hazard_ratio", "quantile", "cdf"),
    *("confounding_bounds", "e_value"),
)
TIPPING = ("parameter", "null", "along", "outcome_units")
NUTS = ("chains", "warmup", "target_accept", "priors", "nuisance")
BACKSLASHES = (
    "Between double quotes a backslash starts a special character. Put a Windows path in single "
    "quotes, as in file = 'data\\trial.csv', or write it with forward slashes."
)


class PlannedSensitivity(NamedTuple):
    options: dict[str, Any]
    tipping: dict[str, Any]  # how to find the tipping point, and how to show it
    reading: Reading | None


@dataclasses.dataclass(frozen=True)
class PlannedEstimator:
    """One estimator, and the arguments of each method that is called on its fit."""

    name: str
    kind: type[Estimator]
    arguments: dict[str, Any]  # as the plan writes them
    adjusted: str | None
    errors: str | None  # one of `ERRORS`, if not the fit's own
    bootstrap: dict[str, Any] | None
    sensitivity: list[PlannedSensitivity]
    robustness: dict[str, Any] | None
    posterior: dict[str, Any] | None
    posterior_of: Reading | None
    readings: list[Reading]
    curve: bool | None  # by default, for risks alone
    priors: list[str]
    tests: dict[str, dict[str, Any]]

    @property
    def place(self) -> str:
        return _place(self.name)

    @property
    def all_readings(self) -> list[Reading]:
        """Those of the sensitivity analyses and the posterior too."""
        others = (self.posterior_of, *(x.reading for x in self.sensitivity))
        return [*self.readings, *filter(None, others)]

    @property
    def ratio_terms(self) -> dict[str, Any]:
        """What its hazard ratios are given, with lists as the plan writes them."""
        given = (value for x in self.all_readings for _, value in x.options)
        return {"hazard_ratio": [list(x) if isinstance(x, tuple) else x for x in given]}


@dataclasses.dataclass(frozen=True)
class Plan:
    file: Path
    title: str
    description: str
    estimand: dict[str, str]
    seed: int
    level: float
    parameter: str | None
    criterion: Criterion | None
    data: dict[str, Any]
    entries: list[PlannedEstimator]
    provenance: dict[str, Any]

    @property
    def preferred(self) -> str | None:
        """The parameter that the plan names, or else that of its margin."""
        return self.parameter or (self.criterion.parameter if self.criterion else None)


def _place(name: str) -> str:
    return f"[estimators.{name if name.isidentifier() else repr(name)}]"


def read_plan(path: str | os.PathLike[str]) -> Plan:
    file = Path(path).expanduser()
    raw, text = _text(file)
    try:
        document = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError, ValueError) as error:
        advice = f" {BACKSLASHES}" if _at_a_backslash(error, text) else ""
        raise SpecificationError(f"{file} is not valid TOML: {error}.{advice}") from error
    with within(file.name):
        version = document.get("format")
        if type(version) is not int or version < 1:
            raise SpecificationError(f"A plan must begin with the line: format = {FORMAT}")
        if version > FORMAT:
            raise SpecificationError(
                f"The plan has format {version}, and this release of jaxcausal reads formats up to "
                f"{FORMAT}. Upgrade jaxcausal."
            )
        table(document, KEYS)
        seed = _seed(document.get("seed", 0))
        level = checked_level(document.get("level", 0.95))
        texts = {
            key: typed(key, document[key], str, "text in quotes").strip()
            for key in ("title", "description", "parameter")
            if key in document
        }
        if not (isinstance(given := document.get("estimators"), Mapping) and given):
            raise SpecificationError("A plan needs a table [estimators.NAME] for each estimator.")
        if not isinstance(document.get("data"), Mapping):
            raise SpecificationError("A plan needs a table [data].")
        shared = {key: x for key, x in document.items() if key in SHARED}
        if texts.get("parameter", "").partition("[")[0] == "hazard_ratio":
            shared.setdefault("hazard_ratio", True)
        _resampling(shared, seed)
    with within("[estimand]"):
        estimand = checked_estimand(document["estimand"]) if "estimand" in document else {}
    with within("[equivalence]"):
        criterion = None
        if "equivalence" in document:
            criterion = Criterion(**table(document["equivalence"], keywords(Criterion)))
            main = texts.get("parameter", criterion.parameter)
            if main != criterion.parameter and "parameter" not in document["equivalence"]:
                raise SpecificationError(
                    f"The margin could be for the plan's parameter, {main!r}, or for the "
                    f'difference. Say which in this table, as in parameter = "{main}".'
                )
    entries = []
    for name, value in given.items():
        with within(_place(name)):
            entries.append(_entry(name, shared | table(value), seed, level))
    digest = hashlib.sha256(raw).hexdigest()
    return Plan(
        file=file,
        title=texts.get("title") or file.stem,
        description=texts.get("description", ""),
        estimand=estimand,
        seed=seed,
        level=level,
        parameter=texts.get("parameter"),
        criterion=criterion,
        data=document["data"],
        entries=entries,
        provenance={"name": file.name, "format": version, "sha256": digest, "text": text},
    )


def _at_a_backslash(error: Exception, text: str) -> bool:
    """Whether the line that TOML refuses has a backslash between double quotes."""
    place = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1 if place else -1]
    return bool(re.search(r'"[^"]*\\', line))


def _text(file: Path) -> tuple[bytes, str]:
    try:
        with file.open("rb") as stream:
            raw = stream.read(MOST_BYTES + 1)
    except OSError as error:
        raise SpecificationError(f"The plan {file} cannot be read: {error.strerror}.") from error
    if len(raw) > MOST_BYTES:
        raise SpecificationError(f"{file} is over 1 MB, so it is not a plan. Is it the data?")
    try:
        return raw, raw.decode(declared_encoding(raw) or "utf-8").removeprefix("\ufeff")
    except UnicodeError as error:
        raise SpecificationError(f"The plan {file} is not UTF-8 text. Save it as that.") from error


def _seed(seed: Any) -> int:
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


def _entry(name: str, given: dict[str, Any], seed: int, level: float) -> PlannedEstimator:
    if not name.strip():
        raise SpecificationError("An estimator needs a name.")
    if "estimator" not in given and name not in estimators():
        raise SpecificationError(
            f'Say which estimator this is, as in estimator = "IPCW". {nearest(name, estimators())}'
        )
    kind = chosen("estimator", given.get("estimator", name), estimators())
    fields = keywords(kind)
    table(given, [*fields, *STEPS, *TESTS, *readings.KEYS, "curve"])
    over_time = hasattr(kind._traits.result, "curve")
    usual = given.get("hazard_ratio")
    wanted, curve = [], None
    if over_time:
        wanted = readings.listed(given)
        curve = typed("curve", given["curve"], bool, "true or false") if "curve" in given else None
        given = {key: x for key, x in given.items() if key not in (*readings.KEYS, "curve")}
    arguments = {key: x for key, x in given.items() if key in fields}
    if "regime" in arguments:
        with within("regime"):
            arguments["regime"] = values.named_regimes(arguments["regime"])
    if "seed" in fields:
        arguments.setdefault("seed", seed)
    adjusted = None
    if "adjusted" in given:
        adjusted = typed("adjusted", given["adjusted"], str, "a formula in quotes")
    errors, bootstrap = _resampling(given, seed)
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
    posterior_of = None if posterior is None else readings.taken_from(posterior, usual)
    unserved = any(given.get(key, False) is not False for key in ("at", "rmst", "ratio", "curve"))
    if not over_time and (unserved or posterior_of or any(x.reading for x in sensitivity)):
        raise SpecificationError(
            f"A fit of {kind.__name__} has no results over time: no at, rmst, ratio or curve."
        )
    tests = {}
    for key in (key for key in given if key in TESTS and key not in fields):
        with within(key):
            if given[key] is not False:
                tests[key] = {} if given[key] is True else table(given[key])
    return PlannedEstimator(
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
    )


def _options(given: Any, method: Any, seed: int, *others: str) -> dict[str, Any]:
    """The arguments of a method of a fit. `true` stands for its defaults."""
    known = [key for key in keywords(method, skip=1) if key not in ("progress", "model")]
    options = {"seed": seed} | table({} if given is True else given, [*known, *others])
    _seed(options["seed"])
    checked_draws(options.get("draws", 2))
    return options


def _resampling(given: Mapping[str, Any], seed: int) -> tuple[str | None, dict[str, Any] | None]:
    errors = [x for x in ERRORS if typed(x, given.get(x, False), bool, "true or false")]
    if len(errors) > 1:
        raise SpecificationError("sandwich and jackknife are both true. Set one of them to false.")
    with within("bootstrap"):
        options = given.get("bootstrap", False)
        return next(iter(errors), None), None if options is False else _options(
            options, Fit.bootstrap, seed
        )


def _sensitivity(given: Any, seed: int, level: float, hazard_ratio: Any) -> PlannedSensitivity:
    options = {"level": level} | _options(
        given, Fit.sensitivity, seed, *PARAMETERS, *TIPPING, *readings.KEYS
    )
    reading = readings.taken_from(options, hazard_ratio)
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
