"""Reading a plan, and checking all that can be checked without its data."""

from __future__ import annotations

import dataclasses
import hashlib
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxcausal.errors import SpecificationError
from jaxcausal.files.decoding import declared_encoding
from jaxcausal.plans import readings
from jaxcausal.plans.keys import keywords, table, typed, within
from jaxcausal.plans.planned_estimator import ARM_TESTS, DECISIONS, PlannedEstimator, place_of
from jaxcausal.plans.read_estimator import ERRORS, checked_seed, read_estimator, resampling
from jaxcausal.reports.contents import checked_primary
from jaxcausal.reports.criterion import CRITERIA, Criterion
from jaxcausal.reports.estimand import checked_estimand
from jaxcausal.reports.labelling import Labelling
from jaxcausal.reports.readings import ratio_in
from jaxcausal.results.intervals.inference import checked_level
from jaxcausal.results.meanings import RATIOS

FORMAT = 1
MOST_BYTES = 10**6
# These keys at the top of a plan are defaults for every estimator.
SHARED = (
    *ERRORS,
    "bootstrap",
    *RATIOS,
    "rmst",
    "rate",
    "average",
    "robustness",
    "baseline_table",
    *DECISIONS,
    *ARM_TESTS,
    "power",
)
LABELLING = ("labels", "units", "value_labels")
KEYS = (
    *("format", "title", "description", "seed", "level", "parameter", "data", "estimators"),
    *("primary", "estimand", "dropout_reason", *LABELLING, *CRITERIA),
    *SHARED,
)
BACKSLASHES = (
    "Between double quotes a backslash starts a special character. Put a Windows path in single "
    "quotes, as in file = 'data\\trial.csv', or write it with forward slashes."
)


@dataclasses.dataclass(frozen=True)
class Plan:
    file: Path
    title: str
    description: str
    estimand: dict[str, str]
    primary: str | None
    labelling: Labelling
    dropout_reason: str | None
    seed: int
    level: float
    parameter: str | None
    criterion: Criterion | None
    data: dict[str, Any]
    entries: list[PlannedEstimator]
    provenance: dict[str, Any]

    @property
    def named(self) -> list[str]:
        """The parameter that the plan names, and that of its margin."""
        both = (self.parameter, self.criterion.parameter if self.criterion else None)
        return [name for name in both if name]

    @property
    def preferred(self) -> str | None:
        return next(iter(self.named), None)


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
        seed = checked_seed(document.get("seed", 0))
        level = checked_level(document.get("level", 0.95))
        texts = {
            key: typed(key, document[key], str, "text in quotes").strip()
            for key in ("title", "description", "parameter", "dropout_reason")
            if key in document
        }
        if not (isinstance(given := document.get("estimators"), Mapping) and given):
            raise SpecificationError("A plan needs a table [estimators.NAME] for each estimator.")
        if not isinstance(document.get("data"), Mapping):
            raise SpecificationError("A plan needs a table [data].")
        primary = checked_primary(document.get("primary"), given)
        labelling = Labelling.stated(*map(document.get, LABELLING))
        shared = {key: x for key, x in document.items() if key in SHARED}
        if (ratio := ratio_in(texts.get("parameter"))) is not None:
            shared.setdefault(ratio, True)
        resampling(shared, seed)
    with within("[estimand]"):
        estimand = checked_estimand(document["estimand"]) if "estimand" in document else {}
    criterion = _criterion(document, texts.get("parameter"))
    ratio = None if criterion is None else ratio_in(criterion.parameter)
    if ratio and not any(ratio in x for x in given.values() if isinstance(x, Mapping)):
        shared.setdefault(ratio, True)
    entries = []
    for name, value in given.items():
        with within(place_of(name)):
            entry = read_estimator(name, own := shared | table(value), seed, level)
            is_free = "parameter" not in texts and criterion is None and entry.adjusted is None
            if is_free and entry.kind._traits.result._leads_with_hazard_ratio:
                entry = read_estimator(name, {"hazard_ratio": True} | own, seed, level)
            entries.append(entry)
    digest = hashlib.sha256(raw).hexdigest()
    return Plan(
        file=file,
        title=texts.get("title") or file.stem,
        description=texts.get("description", ""),
        estimand=estimand,
        primary=primary,
        labelling=labelling,
        dropout_reason=texts.get("dropout_reason"),
        seed=seed,
        level=level,
        parameter=texts.get("parameter"),
        criterion=criterion,
        data=document["data"],
        entries=entries,
        provenance={"name": file.name, "format": version, "sha256": digest, "text": text},
    )


def _criterion(document: Mapping[str, Any], main: str | None) -> Criterion | None:
    """`main` is the plan's own parameter."""
    if not (names := [name for name in CRITERIA if name in document]):
        return None
    name, *others = names
    with within(f"[{name}]"):
        if others:
            raise SpecificationError(
                f"A plan tests one margin, so it cannot have [{others[0]}] too. The verdict on "
                "equivalence comes with one on non-inferiority."
            )
        known = [key for key in keywords(Criterion) if key != "span"]
        given = table(document[name], [*known, *readings.SPANS])
        if "margin" not in given:
            raise SpecificationError("The key margin is needed.")
        span = readings.taken_from(given, {})
        criterion = CRITERIA[name](**given, span=span)
        if main not in (None, criterion.parameter) and "parameter" not in given:
            raise SpecificationError(
                f"The margin could be for the plan's parameter, {main!r}, or for the "
                f'difference. Say which in this table, as in parameter = "{main}".'
            )
    return criterion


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
