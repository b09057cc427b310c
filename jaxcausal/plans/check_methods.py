"""Checking the methods that a plan calls on a fit, before there is one."""

from __future__ import annotations

import dataclasses
import inspect
import re
from collections.abc import Mapping
from typing import Any, get_args

import numpy as np

from jaxcausal.analysis import settings
from jaxcausal.analysis.analysis import Analysis
from jaxcausal.analysis.labels import Label
from jaxcausal.data.layout import Layout
from jaxcausal.errors import SpecificationError, one_of
from jaxcausal.estimators import fitting
from jaxcausal.estimators.base import Estimator
from jaxcausal.estimators.survival.switching.fit import RatioInterval
from jaxcausal.outcomes.base import Outcome
from jaxcausal.plans.draft import toml
from jaxcausal.plans.keys import keywords, table, within
from jaxcausal.plans.planned_estimator import PlannedEstimator, PlannedTest
from jaxcausal.plans.read_estimator import require_methods
from jaxcausal.reports.findings import searched
from jaxcausal.reports.readings import OVER_FOLLOW_UP, Reading
from jaxcausal.results.decisions.multiplicity import Procedure, family
from jaxcausal.results.decisions.subgroups.levels import FirstRows, checked_covariates
from jaxcausal.results.diagnostics.baseline_columns import require_fit_for_table
from jaxcausal.results.endpoints import miettinen_nurminen
from jaxcausal.results.equivalence import one_limit
from jaxcausal.results.intervals.inference import checked_draws, checked_level
from jaxcausal.results.meanings import Meanings, known_parameter, of_data, opposite
from jaxcausal.results.over_time.cox_terms import terms_of
from jaxcausal.results.over_time.hazard_ratios import CoxErrors

CHOICES = {
    ("hazard_ratio", "method"): RatioInterval,
    ("hazard_ratio", "se"): CoxErrors,
    ("miettinen_nurminen", "measure"): miettinen_nurminen.Measure,
    ("multiplicity", "method"): Procedure,
}
OF_TABLES = ("mantel_haenszel", "miettinen_nurminen")
OF_RESPONDERS = ("odds_ratio", *OF_TABLES)
STRATIFIED = (*OVER_FOLLOW_UP, "logrank", *OF_TABLES)


@dataclasses.dataclass(frozen=True)
class Unfitted:
    """What is known of an estimator's fit before there is one."""

    estimator: Estimator
    data: Layout
    outcome: Outcome
    analysis: Analysis
    meanings: Meanings
    is_adjusted: bool

    @classmethod
    def of(cls, entry: PlannedEstimator, estimator: Estimator, data: Layout) -> Unfitted:
        """This makes every check that the estimator itself makes before it fits."""
        if isinstance(entry.baseline_table, list):
            with within("baseline_table"):
                require_fit_for_table(data, entry.baseline_table)
        ready, bounds = fitting.prepared(estimator, data), estimator._traits.result._gives_bounds

        def parts(active: frozenset[str]) -> list[Any]:
            found = fitting.outline(ready, active)
            return [x._replace(labels=[Label("mean")]) for x in found] if bounds else found

        analysis = Analysis.of(parts(settings.active(estimator)), data._subjects, parts)
        meanings = of_data(analysis, data, data._subjects.better)
        return cls(estimator, data, ready.outcome, analysis, meanings, entry.adjusted is not None)

    def meanings_of(self, reading: Reading) -> Meanings | None:
        """What the labels of a reading will mean, or None if only the fit can tell."""
        if reading == Reading():
            return self.meanings
        if reading.measure == "hazard_ratio":
            result = self.estimator._traits.result
            return result._hazard_ratio_meanings(self.analysis, self.meanings)
        if not any(x.minuend for x in self.meanings.values()):
            return None  # its risks are yet to be predicted
        own = dict(self.meanings)
        if reading.rmst is not None:  # more time without the event is a lower risk
            own = {
                re.sub("^risk", "rmst", name): dataclasses.replace(
                    x, better=opposite(x.better), of_proportions=False
                )
                for name, x in own.items()
            }
        if reading.rate is not None:
            own = {re.sub("^count", "rate", name): x for name, x in own.items()}
        if (kind := reading.gives) is None:
            return own
        return {
            re.sub("^difference", kind, name): x if kind == "difference" else x.of_ratio()
            for name, x in own.items()
            if x.minuend is not None
        }

    def check_reading(self, reading: Reading) -> None:
        require_methods(type(self.estimator), reading.methods)
        outcome, timeline = self.outcome, self.analysis.parts[0].setup.targets.timeline
        needs_event = reading.rmst is not None or reading.measure == "hazard_ratio"
        if outcome.quantity != "risk" and needs_event:
            other = " For a count, use rate and rate_ratio." * (outcome.quantity == "count")
            raise SpecificationError(f"rmst and hazard_ratio need data with an event.{other}")
        needs_count = reading.rate is not None or reading.measure == "rate_ratio"
        if outcome.quantity != "count" and needs_count:
            raise SpecificationError(
                "rate and rate_ratio need events that recur: give count, or recurrent = true, "
                "under [data]."
            )
        if reading.at is not None and timeline is not None:
            timeline.position(reading.at)
        for visit in () if outcome.cumulative else reading.visits:
            dataclasses.replace(outcome, horizon=visit).prepare(self.data, ())
        for limit in (reading.rmst, reading.rate):
            if timeline is not None and limit is not None and limit is not True:
                timeline.number(limit)
        if reading.measure is not None:
            with within(reading.measure):
                self._check_measure(reading.measure, reading)

    def check_test(self, test: PlannedTest, reading: Reading, preferred: str | None) -> None:
        """The `reading` is the result that it is of."""
        name, options = test.method, test.options
        self._check_call(name, options)
        if name == "subgroups":
            self._check_subgroups(options["by"], reading)
        if (meanings := self.meanings_of(reading)) is None:
            return
        if name == "multiplicity":
            _check_family(options, meanings)
        elif name == "subgroups":
            searched(meanings, options.get("parameter"), preferred)
        else:
            for label in test.labels:
                known_parameter(meanings, label)

    def _check_subgroups(self, by: Any, reading: Reading) -> None:
        if self.estimator._traits.result._gives_bounds:
            raise SpecificationError("Bounds have no estimate to compare between subgroups.")
        if reading.measure == "miettinen_nurminen":
            raise SpecificationError(
                "Subgroups have the fit's own intervals. Leave out miettinen_nurminen here."
            )
        baseline = FirstRows(self.data)
        for text in checked_covariates(by):
            baseline.divided(text)

    def _check_measure(self, name: str, reading: Reading) -> None:
        options = dict(reading.options)
        self._check_call(name, options)
        checked_draws(options.get("draws", 2))
        is_cut = name == "hazard_ratio" and reading.span != Reading()
        if is_cut and self.estimator._traits.result._resamples_curves:
            raise SpecificationError(
                "This hazard ratio is over all of the follow-up, and takes no time."
            )
        if name != "ratio" and (reading.rmst, reading.rate) != (None, None):
            raise SpecificationError(
                "This cannot be taken of a restricted mean or a rate. Use ratio."
            )

    def _check_call(self, name: str, options: Mapping[str, Any]) -> None:
        """The method must take these arguments, and the data must suit it."""
        method = getattr(self.estimator._traits.result, name, None)
        if not callable(method):
            kind = type(self.estimator).__name__
            raise SpecificationError(f"A fit of {kind} has no such result.")
        signature = inspect.signature(method)
        takes_any = any(x.kind is x.VAR_KEYWORD for x in signature.parameters.values())
        if not takes_any:
            table(options, keywords(method, skip=1))
        for key, x in list(signature.parameters.items())[1:]:
            if x.default is x.empty and x.kind is x.POSITIONAL_OR_KEYWORD and key not in options:
                raise SpecificationError(f"The key {key} is needed.")
        signature.bind(None, **options)
        for key in (key for key in options if (name, key) in CHOICES):
            one_of(key, options[key], get_args(CHOICES[name, key]))
        checked_level(options.get("level", 0.95))
        if name == "goodness_of_fit" and takes_any and not options:
            raise SpecificationError('Give the larger model, as in { blip = "1 + x" }.')
        if name == "logrank" and self.outcome.quantity != "risk":
            raise SpecificationError("A log-rank test needs data with an event.")
        if name == "logrank" and self.estimator._traits.result._resamples_curves:
            raise SpecificationError(
                "These times rest on an estimate of psi, so a log-rank test of them would claim "
                "too much. Set logrank = false here, and use test = true."
            )
        is_binary = self.analysis.parts[0].setup.targets.outcome_values == (0, 1)
        if name in OF_RESPONDERS and not (is_binary or self.outcome.quantity == "risk"):
            raise SpecificationError("This needs an event, or an outcome of 0s and 1s.")
        if name in OF_TABLES or options.get("se") == "model":
            self._require_plain_sample()
        if name in STRATIFIED:
            terms_of(self.data, f"{name}()", options.get("covariates"), options.get("strata"))

    def _require_plain_sample(self) -> None:
        """Whether the estimator's own weights are all equal is known only once it is fitted."""
        subjects = self.data._subjects
        weights = subjects.weights[subjects.weights > 0]
        found = {
            "clusters": subjects.sample.unit_count < len(weights),
            "sampling weights": np.ptp(weights) > 0,
            "adjusted": self.is_adjusted,
        }
        for what in filter(found.get, found):
            raise SpecificationError(
                f"This counts independent subjects, each once, so it cannot go with {what}. Leave "
                "it out: the fit's own intervals allow for that."
            )


def _check_family(options: Mapping[str, Any], meanings: Meanings) -> None:
    names, is_ordered = family(meanings, options.get("parameters"))
    if options["method"] == "fixed_sequence" and not is_ordered:
        raise SpecificationError(
            f"A fixed sequence needs the protocol's order, as in parameters = {toml(names)}."
        )
    if (margin := options.get("non_inferiority")) is not None:
        for name in names:
            one_limit(name, meanings[name], margin, options.get("better"))
    elif "better" in options:
        raise SpecificationError("better needs non_inferiority. Other tests are two-sided.")
