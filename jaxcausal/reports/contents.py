"""What a report is made from."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from jaxcausal.errors import SpecificationError, checked_keywords, nearest
from jaxcausal.results.bootstrap import Bootstrap
from jaxcausal.results.comparison import Comparison, labels
from jaxcausal.results.estimates import main_parameter
from jaxcausal.results.fit import Fit
from jaxcausal.results.inference import Equivalence, margins
from jaxcausal.results.sensitivity import Sensitivity, TippingPoints


@dataclasses.dataclass(frozen=True, init=False)
class Criterion:
    """The arguments of `Fit.equivalence`."""

    margin: tuple[float, float]
    parameter: str
    alpha: float
    better: str | None  # by default, each fit's own

    @checked_keywords
    def __init__(
        self,
        margin: Any,
        parameter: str = "difference",
        alpha: float = 0.05,
        better: str | None = None,
    ) -> None:
        if isinstance(margin, bool):
            raise SpecificationError(f"margin={margin!r} must be a number, or a pair of limits.")
        Equivalence.test(parameter, 0.0, 1.0, float("inf"), margin, alpha, better or "higher")
        self.__dict__.update(
            margin=margins(margin), parameter=parameter, alpha=alpha, better=better
        )

    def require_among(self, labels: Sequence[str]) -> None:
        if self.parameter not in labels:
            raise SpecificationError(
                f"The margin is for {self.parameter!r}, which no estimator gives. Name the "
                f"parameter that it is for. {nearest(self.parameter, labels)}"
            )


@dataclasses.dataclass(frozen=True)
class Curve:
    """A sensitivity analysis of one parameter, with its tipping points."""

    sensitivity: Sensitivity
    parameter: str
    null: float
    criterion: Criterion | None  # if the margin is for this parameter
    tipping: list[TippingPoints]

    @classmethod
    def of(
        cls,
        sensitivity: Sensitivity,
        criterion: Criterion | None,
        preferred: str | None,
        *,
        parameter: str | None = None,
        null: float = 0.0,
        along: str | None = None,
    ) -> Curve:
        """The curve of `parameter`, or else of the `preferred` one if the fit has it."""
        names = sensitivity._names
        name = main_parameter(names, parameter or (preferred if preferred in names else None))
        criterion = criterion if criterion and criterion.parameter == name else None
        questions: list[dict[str, Any]] = [{"null": null}]
        if criterion is not None:
            questions.insert(0, {"margin": criterion.margin, "alpha": criterion.alpha})
        solved = sensitivity.table.dropna(subset="se")
        axes = [x for x in ([along] if along else sensitivity._columns) if solved[x].nunique() > 1]

        def search(question: dict[str, Any]) -> TippingPoints:
            """Along the first axis that shows a change, if there is one."""
            for axis in axes:
                found = sensitivity.tipping_point(name, along=axis, **question)
                if found or not found.differs:
                    break
            return found

        return cls(sensitivity, name, null, criterion, list(map(search, questions)) if axes else [])


@dataclasses.dataclass
class Finding:
    """All that was found with one estimator. Without a `fit`, `errors` says why."""

    name: str
    specification: str
    fit: Fit | None = None
    bootstrap: Bootstrap | None = None
    curves: list[Curve] = dataclasses.field(default_factory=list)
    posterior: Any = None
    priors: list[str] = dataclasses.field(default_factory=list)
    tests: dict[str, str] = dataclasses.field(default_factory=dict)
    warnings: list[Warning] = dataclasses.field(default_factory=list)
    errors: list[str] = dataclasses.field(default_factory=list)


@dataclasses.dataclass(frozen=True)
class Contents:
    title: str
    description: str
    data: Any  # a Panel or Episodes
    findings: Sequence[Finding]
    level: float
    parameter: str | None
    criterion: Criterion | None
    truth: Mapping[str, float] | pd.Series | None
    provenance: Mapping[str, Any]
    warnings: Sequence[Any] = ()  # about the data

    @property
    def fits(self) -> dict[str, Fit]:
        return {x.name: x.fit for x in self.findings if x.fit is not None}

    def comparisons(self) -> list[Comparison]:
        """The main parameter, and then others until every fit appears at least once."""
        found, left = [], self.fits
        wanted = [self.parameter, self.criterion.parameter if self.criterion else None]
        wanted = [x for x in dict.fromkeys(wanted) if any(x in labels(f) for f in left.values())]
        while wanted or left:
            wanted = wanted or [*_usual(left)]
            name = wanted.pop(0)
            chosen = {key: fit for key, fit in self.fits.items() if name in labels(fit)}
            found.append(Comparison(chosen, name, self.level))
            left = {key: fit for key, fit in left.items() if key not in chosen}
        return found


def _usual(fits: Mapping[str, Fit]) -> list[str]:
    """The main parameter of the most fits; if it is one of several differences, the first four."""
    names = [main_parameter(labels(fit)) for fit in fits.values()]
    name = max(names, key=names.count)
    if not name.startswith("difference["):
        return [name]
    own = labels(list(fits.values())[names.index(name)])
    return [label for label in own if label.startswith("difference[")][:4]
