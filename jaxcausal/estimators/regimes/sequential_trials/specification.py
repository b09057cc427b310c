"""Sequential trials: a cohort analysed as a trial that starts in every period."""

from __future__ import annotations

import dataclasses
import numbers
from collections.abc import Callable
from typing import Literal, Self

import numpy as np

from jaxcausal.analysis import settings
from jaxcausal.analysis.analysis import Part, place, require_solved
from jaxcausal.analysis.labels import Label
from jaxcausal.analysis.risk_window import default_horizon, require_reached
from jaxcausal.analysis.setup import Setup
from jaxcausal.analysis.timeline import Timeline
from jaxcausal.checks.formula_keywords import check_formulas
from jaxcausal.checks.subgroup import refuse_mark_of_ever_treated
from jaxcausal.columns import first, show
from jaxcausal.data.layout import Layout
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.data.panel.endings import Ending
from jaxcausal.data.panel.panel import Panel
from jaxcausal.data.panel.periods import period_at
from jaxcausal.data.roles import made_from
from jaxcausal.data.subjects import Subjects
from jaxcausal.engine.notes import RISK_WEIGHTS
from jaxcausal.engine.solver import Model
from jaxcausal.errors import (
    DataError,
    IdentificationError,
    ModelWarning,
    PositivityWarning,
    SpecificationError,
)
from jaxcausal.estimators.base import Estimator, builds
from jaxcausal.estimators.declarations import keyword
from jaxcausal.estimators.regimes.sequential_trials import adjustment, cautions, weights
from jaxcausal.estimators.regimes.sequential_trials.fit import (
    SequentialTrialsFit,
    weights_by_followup,
    weights_in_trials,
)
from jaxcausal.estimators.regimes.sequential_trials.hazard import PooledHazard
from jaxcausal.estimators.regimes.sequential_trials.model import (
    BIASED_HAZARD,
    COMPETING_HAZARD,
    EVENT_HAZARD,
    OTHER_ARM_WEIGHTS,
    TrialRisk,
)
from jaxcausal.estimators.regimes.sequential_trials.terms import HazardTerms, hazard_terms
from jaxcausal.estimators.regimes.sequential_trials.trials import (
    ARMS,
    FOLLOWUP,
    Trials,
    followup_times,
    risk_times,
)
from jaxcausal.estimators.shared_keywords import events_of
from jaxcausal.estimators.traits import Traits
from jaxcausal.formulas.regression import ModelFormula, text_of
from jaxcausal.formulas.syntax import Formula, quoted
from jaxcausal.keywords import Effect, SelectionFunction, SensitivityValue, Time
from jaxcausal.outcomes.event_by_period import EventByPeriod
from jaxcausal.processes.confounding.bias import TOO_FAR, Bias
from jaxcausal.processes.confounding.panel import at_least, below, bias_function, unconfounded
from jaxcausal.processes.loss.checks import check_follow_up_of_leavers
from jaxcausal.processes.loss.events import EventProcess
from jaxcausal.sensitivity_parameters import PHI3
from jaxcausal.wording import agreeing, counted

STRATEGIES = {
    "intention_to_treat": (
        "Treatment policy: the effect of starting treatment at a trial's start, against not "
        "starting then, whatever is taken later, had everyone stayed in follow-up."
    ),
    "per_protocol": (
        "Hypothetical: the effect of starting treatment at a trial's start and staying on it, "
        "against staying off it, had everyone stayed in follow-up."
    ),
}


def _above_one(name: str, limit: object) -> None:
    if not (isinstance(limit, numbers.Real) and float(limit) > 1):
        raise SpecificationError(f"{name}={limit!r} must be a weight above 1, such as 20.")


class SequentialTrials(Estimator[SequentialTrialsFit]):
    """The risks with and without starting treatment, from a trial in every eligible period.

    A subject enters each trial for which they are eligible, in the arm of that period's treatment.
    One weighted logistic model of the hazard is pooled over the trials, and its risks are averaged
    over the entries. `difference` is the risk of the treated minus that of the untreated. The
    model's coefficients are in `nuisance["outcome"]`, where a positive one raises the hazard.

    The models of treatment and loss are fitted on the rows that are in some trial, each row once.

    Args:
        eligible: A column or a condition that is 1 on the rows that start a trial. It may not read
            that period's own treatment.
        outcome: A formula for the log odds of the event. It may use `followup`, which is 0 in a
            trial's first period. That is in the units of the time column if it holds evenly spaced
            numbers, and otherwise counts periods. Write a product with it as x:followup, and not
            inside I(). Everything else is read at the trial's start, and these covariates alone
            remove the confounding there. A spline in `followup` or in the time has evenly spaced
            knots, unless you give them.
        estimand: "intention_to_treat" follows subjects whatever they take later. "per_protocol"
            ends a subject's follow-up in a trial when their treatment changes.
        propensity: For the per-protocol effect, a formula for the log odds of treatment in a
            period. "lag(a) * (x + z)" gives starting and continuing a model each.
        numerator: A formula that stabilises those weights. It may use past treatment, the time, and
            covariates of `outcome` that never change. By default it is the last period's treatment
            if `propensity` uses the treatment, and otherwise "1".
        censoring: A formula for the log odds of staying in follow-up. It is required if anyone is
            lost from a trial. Reaching the last period, or a planned end, is not loss.
        censoring_numerator: A formula that stabilises the weights for loss, with the terms that
            `numerator` may have. Under intention to treat it may not use the treatment, which can
            change during a trial. By default there is none.
        among: A condition on the row of entry, such as "time == 0" for the first trial or "a == 1"
            for the treated. The risks are averaged over the entries that meet it, and the models
            are still fitted on everyone.
        horizon: The time since a trial's start at which the risks are reported. By default it is
            the last at which both arms have 10 subjects at risk. If periods are named by their
            ends, as after `to_panel`, `horizon=180` is the risk by 180 after the start. Otherwise a
            trial's first period is named 0, and its risk includes that period.
        max_followup: The last time of follow-up that the models use.
        max_weight: Larger weights are cut down to this, which trades variance for bias.
        effect: With competing events, "total" gives the cumulative incidence, for which they get a
            second model with the terms of `outcome`. "direct" gives the risk had they been
            prevented.
        same_row_censoring: To reproduce R's TrialEmulation, the column that is 1 on the row after
            which a subject is censored. A row is then weighted for the loss that follows it, any
            `censoring_numerator` is allowed, and the fit warns.
        phi3, censoring_selection: Loss that depends on the outcome is not available here.

    Example:
        >>> data = jc.simulate.registry_cohort(4000, periods=4).data()
        >>> eligible = "(diagnosed == 1) & (lag(cum(a)) == 0)"
        >>> fit = jc.SequentialTrials(eligible=eligible, outcome="a * x * C(followup)").fit(data)
        >>> print(fit.params["difference"].round(2))
        -0.07
    """

    eligible: str
    outcome: str
    estimand: Literal["intention_to_treat", "per_protocol"] = "intention_to_treat"
    propensity: ModelFormula | None = None
    numerator: ModelFormula | None = None
    censoring_numerator: ModelFormula | None = None
    among: str | None = None
    max_followup: Time | None = None
    max_weight: float | None = keyword(validator=_above_one)
    same_row_censoring: str | None = None
    eta: SensitivityValue | None = 0.0
    bias: str = "1"
    censoring: ModelFormula | None = None
    phi3: SensitivityValue | None = None
    censoring_selection: SelectionFunction = "1"
    horizon: Time | None = None
    effect: Effect = "total"
    competing: ModelFormula | None = None

    _traits = Traits(
        result=SequentialTrialsFit,
        delayed_entry=True,
        own_variables=(FOLLOWUP,),
        own_regimes=ARMS,
        competing="either",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self._per_protocol and (self.propensity, self.numerator) != (None, None):
            raise SpecificationError(
                "propensity= and numerator= weight for switching, which intention to treat "
                "ignores. Set estimand='per_protocol', or leave them out. Confounders at a trial's "
                "start go in outcome=."
            )
        for name in ("censoring_numerator", "same_row_censoring"):
            if getattr(self, name) is not None and self.censoring is None:
                raise SpecificationError(f"{name}= needs censoring=, the model of staying.")

    @builds(EventByPeriod)
    def _risks(self, outcome: EventByPeriod, cohort: Cohort, setup: Setup) -> Model:
        if PHI3 in setup.active:
            raise SpecificationError(
                "SequentialTrials has no phi3: it concerns the event by one period, and here each "
                "trial ends in another."
            )
        trials = self._trials(cohort)
        formula, population = self._formula(trials.cohort), self._population(trials)
        setup.account.warnings += cautions.design_warnings(trials, formula)
        setup.account.warnings += cautions.outcome_warnings(trials, formula)
        if self.among is not None:
            adjustment.require_subgroup_in(trials, formula, self.among, population)
        terms = hazard_terms(trials, formula, population)
        factors: tuple[weights.SwitchingFactor | weights.CensoringFactor, ...] = (
            *self._switching(trials, setup, formula, terms),
            *self._loss(trials, setup, formula, events_of(self, outcome)),
        )
        timelines = tuple(_timeline(trials, terms, assigned) for assigned in (0, 1))
        event, competing = self._hazards(trials, setup, terms)
        self._describe(trials, setup, population)
        setup.targets.timeline = timelines[0]
        setup.checks.weight_table = weights_by_followup if factors else None
        setup.checks.row_weights = weights_in_trials
        bias = self._bias(trials, setup, population)
        population = trials.by_trial(population)
        return TrialRisk(
            last=self._horizon(timelines, setup),
            assigned=0,
            design=terms.design,
            event=event,
            competing=competing,
            factors=factors,
            bias=bias,
            limit=None if self.max_weight is None else float(self.max_weight),
            starts=trials.starts,
            rows_per_subject=cohort.total(trials.lengths.sum()) / len(cohort.subjects.ids),
            population=population,
            timelines=timelines,
            trials=trials.table(),
        )

    @property
    def _per_protocol(self) -> bool:
        return self.estimand == "per_protocol"

    def _for_data(self, data: Layout) -> Self:
        assert isinstance(data, Panel)
        roles = data._roles
        if None in (roles.treatment, roles.time):
            raise DataError(
                "SequentialTrials needs a Panel with id=, time=, treatment= (1 for treated) and "
                "event=."
            )
        if roles.arm is not None:
            raise DataError(
                "SequentialTrials makes its own arms from the treatment, so leave arm= out of the "
                f"Panel. {roles.arm!r} can be a covariate, or be used in among=."
            )
        if FOLLOWUP in data._frame.columns:
            raise DataError(
                f"In SequentialTrials, {FOLLOWUP!r} is the time since a trial's start, but the "
                "data have a column of that name. Rename the column."
            )
        return self

    def _finished(
        self, parts: list[Part], subjects: Subjects, again: Callable[[Self], list[Part]]
    ) -> list[Part]:
        """The two arms share all their models and arrays. Each may have its own eta."""
        (untreated,) = parts
        setups = [dataclasses.replace(untreated.setup, regime=arm) for arm in ARMS]
        first, second = (settings.specified(self, x, None, (), ARMS) for x in setups)
        if any((first[name] != untreated.settings[name]).any() for name in first):
            untreated = untreated.derive(untreated.model, untreated.labels, first)
        found = untreated.solution
        model = untreated.model_as(TrialRisk).starting_at(found.roots)
        untreated = dataclasses.replace(untreated, problem=untreated.problem.with_model(model))
        problem = untreated.problem.with_model(model.replace(assigned=1))
        if model.bias is None:  # then the roots are the same
            notes = found.notes.having(RISK_WEIGHTS, found.notes[OTHER_ARM_WEIGHTS])
            solution = problem.differentiated(dataclasses.replace(found, notes=notes), second)
        else:
            solution = problem.solve(second)
        require_solved(solution, untreated.setup, place(None, ARMS[1]))
        treated = dataclasses.replace(
            untreated, problem=problem, solution=solution, settings=second, start=None
        )
        return [
            dataclasses.replace(part, regime=arm, setup=part.setup.with_timeline(timeline))
            for part, arm, timeline in zip((untreated, treated), ARMS, model.timelines, strict=True)
        ]

    def _trials(self, cohort: Cohort) -> Trials:
        cautions.refuse_labels(cohort)
        entries = _condition(cohort, "eligible", self.eligible, cohort.present, past=True)
        if not cohort.any(entries):
            raise DataError(f"Nobody is ever eligible: {self.eligible!r} holds on no row.")
        since = np.logical_or.accumulate(entries, axis=1)
        cohort = dataclasses.replace(cohort, coded=np.where(since, cohort.coded, np.nan))
        cautions.require_binary(cohort)
        times = risk_times(cohort, entries)
        last = times[-1] if self.max_followup is None else self.max_followup
        trials = Trials.of(
            cohort,
            entries,
            cohort.risk_sets(self.effect),
            per_protocol=self._per_protocol,
            longest=1 + period_at(times, last, FOLLOWUP),
        )
        cautions.require_two_arms(trials, self.eligible)
        return trials

    def _formula(self, cohort: Cohort) -> Formula:
        rows = dataclasses.replace(cohort.rows, frame=cohort.rows.frame[:0].assign(followup=0.0))
        with_followup = dataclasses.replace(cohort, rows=rows)
        formula = with_followup.parse(self.outcome, "outcome")
        check_formulas(self, with_followup)
        cautions.require_arm_in(formula, str(cohort.roles.exposure))
        return formula

    def _population(self, trials: Trials) -> np.ndarray:
        if self.among is None:
            return trials.entries
        chosen = _condition(trials.cohort, "among", self.among, trials.entries)
        if not trials.cohort.any(chosen):
            raise DataError(f"among={self.among!r} holds on no eligible row.")
        return chosen

    def _bias(self, trials: Trials, setup: Setup, population: np.ndarray) -> Bias | None:
        """It acts on the choice at a trial's start, and per protocol on every later one."""
        cohort = trials.cohort
        rows = trials.entries | (trials.continuing & self._per_protocol)
        if (bias := bias_function(cohort, setup, self.bias, rows)) is None:
            return None
        setup.account.remedies[BIASED_HAZARD] = TOO_FAR
        free = np.concatenate([trials.known_free(assigned, population) for assigned in (0, 1)])
        count = cohort.count(population.sum(axis=1))
        return bias.replace(possible=below(at_least(free, count)))

    def _switching(
        self, trials: Trials, setup: Setup, outcome: Formula, terms: HazardTerms
    ) -> list[weights.SwitchingFactor]:
        cohort, deviates = trials.cohort, trials.continuing & weights.changes(trials)
        if not self._per_protocol:
            for level in (0, 1):
                check_follow_up_of_leavers(cohort, setup, deviates & (cohort.coded == level))
            return []
        cohort.treatment(trials.continuing)
        if self.propensity is not None:
            setup.account.warnings += adjustment.check_confounders(
                trials, outcome, terms, self.propensity
            )
        setup.account.counts["changes of treatment that end follow-up"] = cohort.count(deviates)
        if not cohort.any(deviates):
            setup.account.notes.append(
                "Nobody's treatment changes in a trial, so no weight is for that."
            )
            return []
        if self.propensity is None:
            raise SpecificationError(
                f"Subjects change treatment during a trial (such as {cohort.where(deviates)}), so "
                "the per-protocol effect needs propensity=, a formula for treatment in a period."
            )
        numerator = self.numerator
        if numerator is None:
            lagged = cohort.mentions_treatment(text_of(self.propensity), "propensity")
            numerator = f"lag({quoted(cohort.roles.exposure)})" if lagged else "1"
        adjustment.check_numerator(trials, outcome, "numerator", numerator, per_protocol=True)
        setup.account.assumptions += [
            unconfounded(
                setup, "Changes of treatment depend on prognosis only through the measured past."
            ),
            "The propensity model is right, and everyone has some chance of staying in their arm.",
        ]
        return [weights.switching(trials, setup, self.propensity, numerator)]

    def _loss(
        self, trials: Trials, setup: Setup, outcome: Formula, events: EventProcess
    ) -> list[weights.CensoringFactor]:
        cohort, numerator = trials.cohort, self.censoring_numerator
        if self.same_row_censoring is None:
            if numerator is not None:
                adjustment.check_numerator(
                    trials, outcome, "censoring_numerator", numerator, self._per_protocol
                )
            return weights.censoring(trials, setup, events, numerator)
        assert self.censoring is not None
        if cohort.roles.competing is not None or cohort.any(cohort.ends_in(Ending.UNSEEN)):
            raise SpecificationError(
                "same_row_censoring= is for data with no competing event and no blank event."
            )
        rows = trials.followed | trials.continuing
        censored = _condition(cohort, "same_row_censoring", self.same_row_censoring, rows)
        if cohort.any(early := censored & ~cohort.last_rows):
            raise DataError(
                f"{self.same_row_censoring!r} is 1 for {cohort.where(early)}, who has later rows. "
                "It must mark the last row of each subject who is censored."
            )
        setup.account.warnings.append(ModelWarning(cautions.SAME_ROW))
        return weights.censoring_in_same_row(trials, setup, censored, self.censoring, numerator)

    def _hazards(
        self, trials: Trials, setup: Setup, terms: HazardTerms
    ) -> tuple[PooledHazard, PooledHazard | None]:
        """A competing event comes first in its period, and has a model with the same terms."""
        cohort, competes = trials.cohort, trials.ending_in(Ending.COMPETING)

        def hazard(name: str, lengths: np.ndarray, fails: np.ndarray) -> PooledHazard:
            setup.account.models[name] = f"logistic, pooled over the trials, {self.outcome}"
            setup.account.terms[name] = terms.names
            setup.account.remedies[name] = "Use fewer terms, and look for extreme weights."
            rate = cohort.count(fails) / max(cohort.total(lengths.sum()), 1)
            return PooledHazard(
                lengths=trials.by_trial(lengths),
                fails=trials.by_trial(fails),
                start=terms.constant * np.log((rate + 1e-6) / (1 - rate + 1e-6)),
            )

        event = hazard(EVENT_HAZARD, trials.lengths - competes, trials.ending_in(Ending.EVENT))
        if not cohort.any(competes):
            return event, None
        return event, hazard(COMPETING_HAZARD, trials.lengths, competes)

    def _horizon(self, timelines: tuple[Timeline, ...], setup: Setup) -> int:
        """By default the last time to which both arms are well followed."""
        lines = {place(None, arm): line for arm, line in zip(ARMS, timelines, strict=True)}
        if self.horizon is not None:
            require_reached(lines, self.horizon)
            return timelines[0].position(self.horizon)
        last = default_horizon(timelines)
        where, line = min(lines.items(), key=lambda item: item[1].reach)
        if last == line.reach < len(line.times) - 1:
            setup.account.warnings.append(
                PositivityWarning(
                    f"After {line.when(last)}, {line.ends_because}{where}. The risks are at that "
                    "time; horizon= sets another."
                )
            )
        return last

    def _describe(self, trials: Trials, setup: Setup, population: np.ndarray) -> None:
        cohort, count = trials.cohort, trials.cohort.count
        setup.targets.labels.append(Label("risk"))
        setup.account.strategy = STRATEGIES[self.estimand]
        setup.account.counts = {
            "ever eligible": count(trials.entries.sum(axis=1)),
            "trials": len(trials.starts),
            "entries": count(trials.entries),
            "of them treated": count(trials.treated),
            "periods of follow-up in all trials": int(cohort.total(trials.lengths.sum())),
            "events": count(trials.ending_in(Ending.EVENT).sum(axis=1)),
            **setup.account.counts,
        }
        setup.account.assumptions[:0] = [
            unconfounded(
                setup,
                "Among the eligible, treatment at a trial's start depends on prognosis only "
                "through the outcome model's covariates.",
            ),
            "Anyone who is eligible could have been in either arm.",
            "The outcome model is right, in every trial.",
        ]
        whom = "all" if self.among is None else "the"
        where = "" if self.among is None else f" with {self.among}"
        setup.account.notes.append(
            f"The risks are averaged over {whom} "
            f"{counted(count(population), 'entry', 'entries')}{where}."
        )
        units = f"is in the units of {cohort.roles.time!r}"
        if trials.times[0]:
            units += ", and names each period by its end. In outcome= it"
        elif followup_times(cohort.periods)[-1] == len(cohort.periods) - 1:
            units = "counts periods, and"
        else:
            units += ", and"
        setup.account.notes.append(f"{FOLLOWUP} {units} is 0 in a trial's first period.")
        before = cohort.present & ~np.logical_or.accumulate(trials.entries, axis=1)
        if unused := count(before):
            setup.account.notes.append(
                f"{counted(unused, 'row comes', 'rows come')} before eligibility, and "
                f"{agreeing(unused, 'enters', 'enter')} no model."
            )
        if self.max_weight is not None:
            setup.account.notes.append(
                f"Weights above {show(self.max_weight)} are cut down to it, which lets some bias "
                "back in."
            )


def _condition(
    cohort: Cohort, keyword: str, text: str, rows: np.ndarray, *, past: bool = False
) -> np.ndarray:
    """Where it holds among the rows. With `past`, it may not read the row's own treatment."""
    roles, name = cohort.roles, f"{keyword}="
    if not isinstance(text, str):
        raise SpecificationError(f"{name} needs a column, or a condition such as 'x > 0', in text.")
    current = cohort.expression(text, name).columns(current=True)
    for role in (roles.event, roles.competing, roles.exposure if past else None):
        sources = made_from(role, cohort.rows.names)
        if role in current or (sources and sources <= current):
            remedy = f" For past treatment write lag(cum({role}))." * (role == roles.exposure)
            raise SpecificationError(
                f"{name} reads {role!r} in the period itself, which is not known as it starts."
                + remedy
            )
    refuse_mark_of_ever_treated(cohort, name, cohort.expression(text, name).columns())
    values = cohort.numbers(text, rows, keyword)
    if cohort.any(other := rows & (values != 0) & (values != 1)):
        raise DataError(
            f"{name} must be 0 or 1, but {text!r} is {show(values[other][:1].sum())} for "
            f"{cohort.where(other)}. Write a condition, such as 'x > 0'."
        )
    return rows & (values == 1)


def _timeline(trials: Trials, terms: HazardTerms, assigned: int) -> Timeline:
    """An arm's risk ends where nobody is left in it, or where the model cannot predict for it."""
    at_risk, lacking = trials.subjects_at_risk(assigned), terms.undetermined[assigned]
    end = first(np.append((at_risk == 0) | (lacking != ""), True))
    because = "nobody is still at risk"
    if end < len(at_risk) and at_risk[end]:
        because = f"the data say nothing about the outcome model's term {lacking[end]}"
    if end == 0:
        raise IdentificationError(
            f"There is no risk for the {ARMS[assigned]}, as {because}. Remove the term or merge "
            "its rare levels, or keep eligible= to those who could be in either arm."
        )
    return Timeline(
        name=FOLLOWUP,
        times=trials.times,
        discrete=True,
        at_risk=at_risk,
        events=trials.events(assigned),
        reach=end - 1,
        ends_because=because,
        spread_from=0.0 if trials.cohort.spread_events else None,
    )
