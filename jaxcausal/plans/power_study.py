"""A plan's `power`: where its studies come from, and which of the plan's decisions they face."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, cast

from jaxcausal.data.episodes.episodes import Episodes
from jaxcausal.data.panel.panel import Panel
from jaxcausal.errors import SpecificationError
from jaxcausal.estimators.base import Estimator
from jaxcausal.plans import sources
from jaxcausal.plans.check_methods import Unfitted
from jaxcausal.plans.plan import Plan
from jaxcausal.plans.planned_estimator import POWER_DECISION, PlannedEstimator, PlannedTest
from jaxcausal.plans.sources import PlanData
from jaxcausal.reports.decisions import PowerFinding
from jaxcausal.reports.readings import Reading
from jaxcausal.results.baseline_adjustment import baseline_adjustment
from jaxcausal.results.equivalence import Rule, one_limit
from jaxcausal.results.fit import Fit
from jaxcausal.results.meanings import Meanings, benefit
from jaxcausal.results.over_time.cox_terms import strata_names
from jaxcausal.simulate.power.criteria import SuccessCriterion
from jaxcausal.simulate.power.power import power
from jaxcausal.simulate.power.sources import Simulator, source_of


@dataclasses.dataclass(frozen=True)
class PowerStudy:
    """Each study is analysed as the plan analyses its own data."""

    entry: PlannedEstimator
    estimator: Estimator
    study: Simulator | Panel | Episodes
    decision: SuccessCriterion
    reading: Reading  # the result on which it is made
    options: dict[str, Any]  # the other arguments of `power`

    @classmethod
    def of(
        cls, plan: Plan, entry: PlannedEstimator, estimator: Estimator, source: PlanData
    ) -> PowerStudy:
        """It is checked against one study of the largest size, and nothing is fitted."""
        assert entry.power is not None
        given = entry.power.options
        study, (decision, reading) = (
            _study(plan, given, source),
            _decision(plan, entry, entry.power),
        )
        data = source_of(study).draw(max(given["sizes"]), given["seed"])
        unfitted = Unfitted.of(entry, estimator, data)
        if entry.adjusted is not None:
            baseline_adjustment(data, entry.adjusted)
        unfitted.check_reading(reading)
        if decision.decision == "logrank":
            unfitted.check_test(_logrank(entry), Reading(), None)
        elif (meanings := unfitted.meanings_of(reading)) is not None:
            _require_decidable(decision, meanings)
        options = {
            k: x for k, x in given.items() if k not in ("simulate", "pilot", *POWER_DECISION)
        }
        return cls(entry, estimator, study, decision, reading, options)

    def run(self) -> PowerFinding:
        curve = power(self.estimator, self.study, decision=self._verdicts, **self.options)
        steps = [f"adjusted for {self.entry.adjusted}"] * (self.entry.adjusted is not None)
        steps += [f"after {name}()" for name in self.reading.methods]
        analysis = [f"It is made on the fit {', '.join(steps)}."] if steps else []
        strata = strata_names(_logrank(self.entry).options.get("strata"))
        if strata and self.decision.decision == "logrank":
            analysis.append(f"It is stratified by {', '.join(strata)}.")
        return PowerFinding(curve, [self.decision.description, *analysis])

    def _verdicts(self, fit: Fit) -> dict[str, bool]:
        fit = self.entry.prepared(fit)
        if self.decision.decision == "logrank":  # with the strata of the plan's own test
            test = cast(Any, fit).logrank(**_logrank(self.entry).options)
            return {"logrank": bool(test.p_value < self.decision._alpha)}
        return self.decision.verdicts(cast(Fit, self.reading.of(fit, self.options["seed"])))


def _logrank(entry: PlannedEstimator) -> PlannedTest:
    plain = PlannedTest("logrank", {}, Reading())
    return next((x for x in entry.tests if x.method == "logrank"), plain)


def _study(plan: Plan, given: Mapping[str, Any], source: PlanData) -> Simulator | Panel | Episodes:
    """The plan's own simulator keeps the plan's roles and steps. Another brings its own roles."""
    is_pilot, own = given.get("pilot", False), sources.simulation(plan.data.get("simulate", {}))
    options = sources.simulation(given.get("simulate", {}))
    if is_pilot and not options:
        return source.data
    if is_pilot or not (own or options):
        raise SpecificationError(
            'Say where the studies come from, with one of simulate = { name = "dropout_trial" } '
            "and pilot = true. The second resamples the plan's data, and takes their estimates for "
            "the truth."
        )
    for key in options.keys() & {"n", "seed"}:
        raise SpecificationError(f"Each study gets its own {key}, so leave that out of simulate.")
    name = options.get("name", own.get("name"))
    layout, shared = (plan.data, own) if name == own.get("name") else ({}, {})

    def draw(n: int, /, *, seed: int, **arguments: Any) -> Panel | Episodes:
        stated = {**layout, "simulate": {"name": name, "n": n, "seed": seed, **arguments}}
        return sources.load(dataclasses.replace(plan, data=stated)).data

    draw.__name__ = str(name)
    arguments = {k: x for k, x in (shared | options).items() if k not in ("name", "n", "seed")}
    return functools.partial(draw, **arguments)


def _decision(
    plan: Plan, entry: PlannedEstimator, asked: PlannedTest
) -> tuple[SuccessCriterion, Reading]:
    """The plan's margin; or else the estimator's first family of tests; or else superiority.

    What the table states takes the place of those.
    """
    stated = {key: asked.options[key] for key in POWER_DECISION if key in asked.options}
    kind, criterion = stated.get("decision"), plan.criterion
    family = next((x for x in entry.tests if x.method == "multiplicity"), None)
    own = {} if family is None else _of_family(family, plan.level)
    usual: dict[str, Any] = {"decision": "superiority", "alpha": round(1 - plan.level, 15)}
    within = Reading()
    if criterion is not None and kind in (None, criterion.table):
        usual = {"decision": criterion.table, "margin": criterion.margin, "alpha": criterion.alpha}
        usual["better"] = None if criterion.table == "equivalence" else criterion.better
        usual["parameter"], within = criterion.parameter, criterion.span
    elif family is not None and kind in (None, own["decision"]):
        usual, within = own, entry.decided_on(family, plan.preferred)
    elif kind in ("non_inferiority", "equivalence"):
        usual = {}
    elif kind != "logrank" and entry.gives(plan.parameter):
        usual["parameter"] = plan.parameter
    decision = SuccessCriterion(**usual | stated)
    label = next(iter(asked.labels), usual.get("parameter"))
    label = label[0] if isinstance(label, list) else label
    return decision, entry.result_for(
        label, within if asked.reading == Reading() else asked.reading
    )


def _of_family(family: PlannedTest, level: float) -> dict[str, Any]:
    options = family.options
    margin, alpha = options.get("non_inferiority"), 1 - options.get("level", level)
    return {
        "decision": "superiority" if margin is None else "non_inferiority",
        "margin": margin,
        "parameter": options.get("parameters"),
        "multiplicity": options["method"],
        "alpha": round(alpha if margin is None else alpha / 2, 15),
        "better": options.get("better"),
    }


def _require_decidable(decision: SuccessCriterion, meanings: Meanings) -> None:
    margin: Any = decision.margin
    for name in decision._names(meanings):
        if decision.decision == "superiority":
            benefit(name, meanings[name], decision.better)
        elif decision.decision == "non_inferiority":
            one_limit(name, meanings[name], margin, decision.better)
        elif (
            decision.decision == "equivalence"
            and not Rule.of(name, meanings[name], margin).two_sided
        ):
            raise SpecificationError(
                "A margin with one limit cannot show equivalence. Give it under [non_inferiority]."
            )
