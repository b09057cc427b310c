"""The g-computation algorithm estimator: Robins (1998), sections 3.1, 4.1 and 10."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, Self

import numpy as np

from jaxcausal.analysis.analysis import Part, require_solved
from jaxcausal.analysis.labels import Label
from jaxcausal.analysis.setup import Setup
from jaxcausal.analysis.specification import changed
from jaxcausal.checks.positivity import count_followers
from jaxcausal.checks.rules import checked_regime
from jaxcausal.data.layout import Layout, Members
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.data.panel.endings import Ending
from jaxcausal.data.subjects import Subjects
from jaxcausal.engine.problem import Problem, Solution
from jaxcausal.engine.runtime import computing, in_background, on_each_core
from jaxcausal.engine.solver import Model, Settings
from jaxcausal.errors import (
    ConvergenceError,
    IdentificationError,
    PositivityWarning,
    SpecificationError,
)
from jaxcausal.estimators.base import Estimator, builds
from jaxcausal.estimators.declarations import at_least, keyword
from jaxcausal.estimators.regimes.gformula import cautions, count_laws
from jaxcausal.estimators.regimes.gformula.building import JointModel
from jaxcausal.estimators.regimes.gformula.fit import GFormulaFit
from jaxcausal.estimators.regimes.gformula.problem import SimulatedProblem, prepare
from jaxcausal.estimators.regimes.gformula.regressions import (
    HazardParameters,
    LawParameters,
    LinearisedCount,
    LinearisedGFormula,
    LinearisedRisk,
)
from jaxcausal.estimators.regimes.gformula.responses import (
    CountModels,
    FinalRegression,
    Hazards,
    Response,
)
from jaxcausal.estimators.regimes.gformula.simulation import Simulation
from jaxcausal.estimators.regimes.gformula.treatment import is_dose
from jaxcausal.estimators.shared_keywords import by_column, loss_of
from jaxcausal.estimators.traits import Traits
from jaxcausal.formulas.regression import ModelFormula, Regression
from jaxcausal.keywords import Effect, Link, SelectionFunction, SensitivityValue, Time
from jaxcausal.limits import require_at_most
from jaxcausal.models.laws import Law
from jaxcausal.outcomes.count_by_period import CountByPeriod
from jaxcausal.outcomes.event_by_period import EventByPeriod
from jaxcausal.outcomes.measured import Measured
from jaxcausal.processes.confounding.panel import RegimeBias, is_biased
from jaxcausal.processes.covariates.baseline import BaselineData
from jaxcausal.processes.loss import events
from jaxcausal.processes.loss.checks import check_outcomes_of_leavers
from jaxcausal.processes.loss.event_follow_up import EventFollowUp
from jaxcausal.processes.staying.model import FollowUp
from jaxcausal.regimes.default_regime import DEFAULT_REGIME
from jaxcausal.regimes.kinds import Regimes, in_arm
from jaxcausal.regimes.prescription import reads_natural_value
from jaxcausal.regimes.support import RegimeSupport
from jaxcausal.results.intervals.inference import checked_count, checked_range
from jaxcausal.sensitivity_parameters import ETA

MOST_SIMULATIONS = 10_000_000
PREVENTED = (
    "The {} is that had competing events been prevented. They depend on prognosis only through "
    "the measured past."
)


def _within_limit(name: str, count: int) -> None:
    remedy = "Monte Carlo error is usually negligible long before that."
    require_at_most(checked_count(name, count, 1), MOST_SIMULATIONS, name, remedy)


def _ranges(name: str, value: object) -> dict[str, tuple[float, float]]:
    pairs = by_column("(0, 100)")(name, value)
    return {column: checked_range(f"The bounds of {column!r}", x) for column, x in pairs.items()}


class GFormula(Estimator[GFormulaFit]):
    """The mean, risk or count under a regime, by simulating from the parametric g-formula.

        mean = integral of E[Y | l_0..l_K, a_0..a_K] prod_m dF(l_m | l_0..l_{m-1}, a_0..a_{m-1}),

    with each a_m set by the regime (Robins 1998, sections 3.1, 4.1 and 10). First rows come from
    the data and later ones are simulated. For an event, each simulated path's hazards give its risk
    through every period. For a count, each period adds the path's expected events, times its chance
    of being alive at the start.

    A `difference` is a later regime minus the first, or another arm minus the control. A regime
    that is a function gets the simulated rows, in which the current treatment is missing. It may
    not read later rows or other subjects, and it is slower if it looks back more than eight
    periods.

    Args:
        covariates: A dict with a formula or a `Regression` for each time-varying covariate, in the
            order in which they are drawn. A formula may use the current values of those before it.
            An outcome that is measured at every visit may be among them. It is then taken to
            precede its row's treatment, so the last treatment cannot affect it. A bs() spline is
            constant beyond the range that it was fitted on, unless it has `extrapolation=`.
        outcome: The formula for the outcome, which is read from the last period's row. For an event
            it is a pooled logistic model of the hazard, and for a count a pooled log-linear model
            of the mean. If a formula or a rule reads earlier counts, they are drawn from a negative
            binomial law with the same terms, fitted on those who survive the period. A `Regression`
            can state another family, such as "ordinal" for a count with a ceiling.
        competing: A formula for the log odds of having the competing event in a period. By default
            it has the terms of `outcome`. The direct effect needs none.
        propensity: The model of the treatment after the first period. It is needed only for `eta`,
            or if a regime reads the treatment's natural value. It may instead be listed last among
            the `covariates`. A treatment with up to 30 values is drawn by level, and one with more
            from a normal law, unless a `Regression` or `bounds` says otherwise. For several
            treatments, give one formula or a dict with one for each.
        borrow: True fits every model on everyone, and False on those who have followed the regime
            so far. By default a model is fitted on everyone if its formula mentions the treatment.
        link: The link of the outcome model, which is "identity", "logit" or "log". By default it is
            "logit" if the outcome has two values or stated bounds.
        bounds: A dict with (low, high) for each bounded covariate, and for the outcome if it is
            bounded. Observed values may equal the bounds, and simulated ones lie inside them.
        simulations: The least number of simulated subjects for each arm and regime. Every real
            subject starts the same number, and at least four. The limit is ten million.
        seed: The seed of the random numbers. All regimes share them, as do the refits of a
            bootstrap or a sensitivity analysis, and they do not depend on the devices.
        censoring: A formula for the log odds of staying in follow-up. Without it, each model is
            fitted on those who are still followed. With it, the models of a measured outcome are
            fitted on those who have that outcome, weighted for loss, and for an event each row is
            weighted for the censoring before it. Loss after leaving the regime is ignored if every
            model is fitted on the followers, or if nobody who leaves has an outcome.
        phi3: Adds phi3 times the outcome to those log odds, for loss that is not at random. It
            needs outcomes from those who leave the regime, and for a measured outcome it needs
            `censoring`. For an event, each time then has its own models and its own simulation.

    Example:
        >>> data = jc.simulate.feedback_study(1000).data()
        >>> fit = jc.GFormula(
        ...     covariates={"z": "lag(z) + lag(a)", "x": "lag(x) + z + lag(a)"},
        ...     outcome="x + z + cum(x) + cum(a)",
        ...     regime={"never": 0, "always": 1},
        ... ).fit(data)
        >>> print(fit.params["difference"].round(1))
        -4.9
    """

    regime: Regimes = DEFAULT_REGIME
    covariates: Mapping[str, ModelFormula] | None = keyword(converter=by_column("'lag(x)'"))
    outcome: ModelFormula
    propensity: ModelFormula | Mapping[str, ModelFormula] | None = None
    among: str | None = None
    borrow: bool | None = None
    link: Link | None = None
    bounds: Mapping[str, tuple[float, float]] | None = keyword(converter=_ranges)
    simulations: int = keyword(10_000, validator=_within_limit)
    seed: int = keyword(0, validator=at_least(0))
    eta: SensitivityValue | None = 0.0
    bias: str = "1"
    censoring: ModelFormula | None = None
    phi3: SensitivityValue | None = None
    censoring_selection: SelectionFunction = "1"
    horizon: Time | None = None
    effect: Effect = "total"
    competing: ModelFormula | None = None

    _traits = Traits(
        result=GFormulaFit, several_treatments=True, horizon="common", competing="modelled"
    )

    @builds(Measured)
    def _mean(self, outcome: Measured, cohort: Cohort, setup: Setup) -> Model:
        support = self._support(cohort, setup)
        bias = RegimeBias(self.bias, None, outcome.two_values)
        response = FinalRegression.read(cohort, self.outcome, self.link)
        joint = self._joint(support, setup, response, bias)
        cohort.require_outcomes()
        baseline = joint.baseline_data()
        borrows = any(map(joint.borrows, (*joint.covariates.values(), joint.outcome)))
        follow_up = self._follow_up(joint.support, setup, borrows)
        counted = cohort.present if follow_up is None else cohort.present & follow_up.seen[:, None]
        simulation, laws = self._laws(joint, setup, baseline, counted, len(cohort.periods) - 1)
        setup.targets.labels.append(Label("mean"))
        parameters = LawParameters(laws=laws, follow_up=follow_up)
        return LinearisedGFormula(**_unsimulated(joint, simulation, parameters))

    @builds(EventByPeriod)
    def _risk(self, outcome: EventByPeriod, cohort: Cohort, setup: Setup) -> Model:
        return self._over_time(outcome, cohort, setup, Hazards, LinearisedRisk)

    @builds(CountByPeriod)
    def _count(self, outcome: CountByPeriod, cohort: Cohort, setup: Setup) -> Model:
        return self._over_time(outcome, cohort, setup, CountModels, LinearisedCount)

    def _over_time(
        self,
        outcome: EventByPeriod,
        cohort: Cohort,
        setup: Setup,
        models: type[Hazards],
        linearised: type[LinearisedRisk],
    ) -> Model:
        last, dose = outcome.last(cohort), is_dose(cohort)
        support = dataclasses.replace(self._support(cohort, setup), last=last)
        competing = self._competing_hazard(cohort, setup)
        response = models.read(cohort, self.outcome, competing, self.link)
        joint = self._joint(support, setup, response, RegimeBias(self.bias, outcome.effect))
        baseline = joint.baseline_data()
        censoring = self._censoring(joint, setup)
        everyone = outcome.timeline(cohort, cohort.present)
        simulation, laws = self._laws(joint, setup, baseline, cohort.present, everyone.reach)
        setup.targets.labels.append(Label(outcome.quantity))
        if joint.borrows(joint.outcome):
            setup.targets.timeline = everyone
        else:
            followers = outcome.timeline(cohort, support.counted)
            setup.targets.timeline = dataclasses.replace(followers, reach=everyone.reach)
        if not dose:
            count_followers(support, setup)
        setup.checks.at_each_time.append(_extrapolation)
        parameters = LawParameters(laws=laws)
        if censoring is not None:
            names = [model.name for model in (*joint.outcomes, *joint.feedback)]
            hazards = tuple(law.design.name in names for law in laws)
            parameters = HazardParameters(
                laws=laws, censoring=censoring, hazards=hazards, last=last
            )
        return linearised(
            **_unsimulated(joint, simulation, parameters),
            last=last,
            periods=len(cohort.periods),
            possible=None if simulation.bias is None else simulation.bias.possible,
            followers=None if dose else cohort.by_period(support.counted),
        )

    def _for_data(self, data: Layout) -> Self:
        """A treatment's model may be listed among the covariates, if a regime has a use for it."""
        covariates, roles = dict(self.covariates or {}), data._roles
        listed = {x: covariates.pop(x) for x in roles.treatments if x in covariates}
        if not listed or self.propensity is not None or not _reads_natural_value(self.regime):
            return self
        propensity = listed if roles.joint else listed[str(roles.exposure)]
        return changed(self, covariates=covariates, propensity=propensity)

    def _support(self, cohort: Cohort, setup: Setup) -> RegimeSupport:
        regime = in_arm(self.regime, cohort.arm, cohort.subjects.arms)
        if cohort.roles.exposure is None and not (np.isscalar(regime) and regime == 0):
            raise SpecificationError(
                "A regime other than 0 needs a Panel with treatment=."
            )._about_regime()
        return checked_regime(cohort, setup, regime, among=self.among)

    def _joint(
        self,
        support: RegimeSupport,
        setup: Setup,
        response: Response,
        bias: RegimeBias,
    ) -> JointModel:
        return JointModel.read(
            support,
            self.covariates or {},
            response,
            self.bounds or {},
            self.borrow,
            self.propensity,
            bias if is_biased(support.cohort, setup) else None,
        )

    def _laws(
        self,
        joint: JointModel,
        setup: Setup,
        baseline: BaselineData,
        counted: np.ndarray,
        last: int,
    ) -> tuple[Simulation, tuple[Law, ...]]:
        """The checked models, and the simulation from them through the period at `last`."""
        support, noun = joint.support, joint.response.noun
        cautions.check_support(support, setup, is_dose(support.cohort), joint.all_borrow, noun)
        built = joint.laws(setup, counted)
        simulation, laws = joint.simulation(
            setup, baseline, built, last, self.simulations, self.seed
        )
        pooled = (
            simulation.regime.levels is not None or support.reads_natural_value or bool(self.borrow)
        )
        cautions.check_formulas(support, setup, joint.drawn, joint.outcome, pooled)
        return simulation, laws

    def _solution(self, problem: Problem, values: Settings, cohort: Members) -> Solution:
        """Only the roots, for the simulation, which is compiled meanwhile."""
        assert isinstance(problem.model, LinearisedGFormula) and isinstance(cohort, Cohort)
        with computing(), in_background(partial(prepare, problem)):
            return self._roots(problem, problem.model.regressions, values, cohort)

    def _roots(
        self, problem: Problem, parameters: LawParameters, values: Settings, cohort: Cohort
    ) -> Solution:
        """Regimes that share unweighted laws share them."""
        if isinstance(parameters, HazardParameters) or parameters.follow_up is not None:
            return problem.roots(values)
        designs = tuple(law.design.whitening for law in parameters.laws)  # one for each build
        return cohort.once(("roots", designs, *values.get(ETA, ())), lambda: problem.roots(values))

    def _finished(
        self, parts: list[Part], subjects: Subjects, again: Callable[[Self], list[Part]]
    ) -> list[Part]:
        """The models are fitted first. Then the simulation linearises the g-formula in them."""

        def simulate(part: Part) -> SimulatedProblem:
            return _simulated(part, subjects.weights[part.members])

        for part in parts:
            count_laws.check_drawn_counts(part)
        simulations = (part.model_as(LinearisedGFormula).simulation for part in parts)
        at_once = all(x.runs_side_by_side(parts[0].problem.devices) for x in simulations)
        with computing():
            problems = on_each_core(simulate, parts) if at_once else map(simulate, parts)
        finished = []
        for part, problem in zip(parts, problems, strict=True):
            solution = problem.differentiated(part.solution, part.settings)
            require_solved(solution, part.setup, part.place)
            finished.append(dataclasses.replace(part, problem=problem, solution=solution))
            part.setup.account.warnings += cautions.simulation_warnings(finished[-1])
        return finished

    def _competing_hazard(self, cohort: Cohort, setup: Setup) -> ModelFormula | None:
        """The formula of the competing event, if the simulation needs one."""
        if self.effect == "direct" or not cohort.any(cohort.ends_in(Ending.COMPETING)):
            if self.effect == "direct" and self.competing is not None:
                setup.account.notes.append(
                    "In a direct effect, competing= serves natural_course() alone."
                )
            return None
        if self.competing is not None:
            return self.competing
        setup.account.notes.append(
            "The competing event's hazard has the terms of outcome=. competing= sets others."
        )
        if isinstance(self.outcome, Regression):
            return dataclasses.replace(self.outcome, family=None)
        return self.outcome

    def _censoring(self, joint: JointModel, setup: Setup) -> EventFollowUp | None:
        """The weights for censoring, if it has a model.

        The hazards condition on the past. So censoring may depend on it even with no model, and
        competing events are removed with no weights.
        """
        borrows = any(map(joint.borrows, (*joint.drawn.values(), *joint.outcomes)))
        cohort, direct = joint.support.cohort, self.effect == "direct"
        process = events.EventProcess(
            loss_of(self), "total", None, conditional=True, removes_competing=direct
        )
        follow_up = process.under_regime(joint.support, setup, borrows=borrows)
        if direct:  # the period of a competing event does not count
            rows = cohort.risk_sets("direct") & (borrows | joint.support.follows)
            if cohort.recurs:
                setup.account.counts["events"] = int(cohort.events_by_period(rows).sum())
            setup.account.assumptions.append(
                PREVENTED.format("mean count" if cohort.recurs else "risk")
            )
        return None if follow_up.loss is None and follow_up.departure is None else follow_up

    def _follow_up(self, support: RegimeSupport, setup: Setup, borrows: bool) -> FollowUp | None:
        """The weights for loss. Where nothing later is used, to leave the regime is to finish."""
        cohort, loss, left = support.cohort, loss_of(self), support.leaves.any(axis=1)
        if not loss.is_weighted(setup):
            loss.unweighted(cohort, setup, cohort.present)
            if cohort.any(cohort.lost):
                setup.account.notes.append(
                    "The models condition on still being followed, and need no weights."
                )
            return None
        follow_up = loss.under_regime(support, setup, borrows=borrows)
        if follow_up.model is None:
            return None
        if not (borrows and cohort.any(left & cohort.seen)):
            return follow_up.replace(seen=follow_up.seen | left)
        if loss.mentions_treatment(cohort):  # completers alone are used, whatever the formula
            check_outcomes_of_leavers(cohort, setup, support.leaves)
        return follow_up


def _extrapolation(part: Part) -> Iterator[PositivityWarning]:
    """The checks of the models stop at the horizon, but a curve may be read later."""
    warned = any(isinstance(x, PositivityWarning) for x in part.setup.account.warnings)
    if not warned and (text := cautions.extrapolation(part)):
        yield PositivityWarning(text)


def _reads_natural_value(regimes: Any) -> bool:
    if isinstance(regimes, Mapping):
        return any(map(_reads_natural_value, regimes.values()))
    return reads_natural_value(regimes)


def _unsimulated(
    joint: JointModel, simulation: Simulation, parameters: LawParameters
) -> dict[str, Any]:
    """The fields of a `LinearisedGFormula` whose models have yet to be fitted."""
    size = simulation.parameter_count
    return {
        "parameters": parameters,
        "means": np.zeros((len(joint.support.follows), simulation.outputs)),
        "inside": joint.support.inside,
        "anchor": np.zeros(size),
        "gradient": np.zeros((simulation.outputs, size)),
        "simulation": simulation,
        "regime": joint.support.regime,
        "borrows": joint.all_borrow,
    }


def _simulated(part: Part, sampling: np.ndarray) -> SimulatedProblem:
    """Through every period; or, if the models fail after the horizon, through that."""
    model, timeline = part.model_as(LinearisedGFormula), part.setup.targets.timeline

    def through(last: int) -> SimulatedProblem:
        simulation = model.simulation
        if last != simulation.last:
            simulation = dataclasses.replace(simulation, last=last)
        return SimulatedProblem(part.problem, simulation, sampling, part.settings, part.solution)

    try:
        return through(model.simulation.last)
    except (IdentificationError, ConvergenceError):
        if timeline is None or (horizon := int(part.model.last)) == timeline.reach:
            raise
    why = "the models cannot be simulated to the end; try a later horizon="
    part.setup.targets.timeline = dataclasses.replace(
        timeline, reach=horizon, ends_because=why, can_extend=True
    )
    return through(horizon)
