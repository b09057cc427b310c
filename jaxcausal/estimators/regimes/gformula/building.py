"""From the g-formula's formulas to its models, each on the rows that it is fitted on."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping, Sequence

import numpy as np

from jaxcausal.analysis.setup import Setup
from jaxcausal.checks.formulas import check_covariate
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.errors import SpecificationError, nearest
from jaxcausal.estimators.regimes.gformula import cautions, count_laws, models, treatment
from jaxcausal.estimators.regimes.gformula.fitted_law import FittedLaw
from jaxcausal.estimators.regimes.gformula.models import LawFormula, LawModel, Range
from jaxcausal.estimators.regimes.gformula.natural_value import NaturalValue
from jaxcausal.estimators.regimes.gformula.normal_laws import check_normal_laws
from jaxcausal.estimators.regimes.gformula.path_bias import SimulatedBias
from jaxcausal.estimators.regimes.gformula.path_terms import PathTerms
from jaxcausal.estimators.regimes.gformula.responses import Fitting, Response
from jaxcausal.estimators.regimes.gformula.simulated_count import SimulatedCount
from jaxcausal.estimators.regimes.gformula.simulation import Simulation
from jaxcausal.estimators.regimes.gformula.terms.translator import giving_labels
from jaxcausal.formulas.expression import Expression
from jaxcausal.formulas.regression import ModelFormula
from jaxcausal.models.laws import Law
from jaxcausal.processes.confounding.panel import RegimeBias, declare
from jaxcausal.processes.covariates.baseline import BaselineData
from jaxcausal.regimes.prescription import StatedRule, functions_in
from jaxcausal.regimes.support import RegimeSupport

# The names of other models.
RESERVED = (
    "outcome",
    "competing",
    "censoring",
    "regime",
    "treatment",
    "weights",
    "parameters",
    count_laws.DRAWN,
)


@dataclasses.dataclass(frozen=True)
class JointModel(Fitting):
    """The formulas of the covariates, the outcome and any usual care, read against one arm."""

    response: Response
    usual: StatedRule | LawFormula | None
    natural: dict[str, LawFormula]  # of the treatments, if the regime reads their natural values
    bias: RegimeBias | None  # under eta, which needs those too

    @classmethod
    def read(
        cls,
        support: RegimeSupport,
        covariates: Mapping[str, ModelFormula],
        response: Response,
        bounds: Mapping[str, Range],
        borrow: bool | None,
        propensity: object,
        bias: RegimeBias | None,
    ) -> JointModel:
        cohort = support.cohort
        doses = cohort.roles.treatments if propensity and treatment.is_dose(cohort) else ()
        modelled = [*covariates, cohort.roles.outcome, *doses]
        if cohort.recurs and (name := cohort.roles.outcome) in {*covariates, *bounds}:
            raise SpecificationError(
                f"{name!r} is the count, so it cannot be in covariates= or bounds=. Its model is "
                f"outcome=, and any formula may read its earlier values, as lag({name})."
            )
        for name in {*covariates, *bounds} & {cohort.roles.event, cohort.roles.competing}:
            raise SpecificationError(
                f"{name!r} marks an event, so it cannot be in covariates= or bounds=. The hazards "
                "are given by outcome= and competing=."
            )
        for name in bounds.keys() - set(modelled):
            raise SpecificationError(
                f"bounds= names {name!r}, which is neither a covariate nor the outcome. "
                f"{nearest(name, modelled)}"
            )
        usual = treatment.usual_care(support)
        formulas = _covariate_formulas(cohort, covariates)
        natural = treatment.natural_formulas(support, propensity, biased=bias is not None)
        return cls(support, formulas, bounds, borrow, response, usual, natural, bias)

    @property
    def outcome(self) -> LawFormula:
        return self.response.outcome

    @property
    def outcomes(self) -> list[LawFormula]:
        """The model of the outcome, and the hazard of any competing event."""
        return [self.outcome, *filter(None, [self.response.competing])]

    @functools.cached_property
    def feedback(self) -> list[LawFormula]:
        """The model from which a count is drawn, if some model or rule reads its earlier values."""
        support, cohort = self.support, self.support.cohort
        if not cohort.recurs or len(cohort.periods) == 1:
            return []
        read = support.columns.union(*(x.columns() for _, x in self._expressions()))
        if cohort.roles.outcome not in read and not any(map(functions_in, self._rules()[1:])):
            return []
        return [count_laws.drawn_formula(cohort, self.outcome)]

    @property
    def drawn(self) -> dict[str, LawFormula]:
        """The covariates that are simulated: none, if there is one period."""
        return self.covariates if len(self.support.cohort.periods) > 1 else {}

    @property
    def all_borrow(self) -> bool:
        return all(map(self.borrows, (*self.drawn.values(), *self.outcomes)))

    def baseline_data(self) -> BaselineData:
        cohort, names, expressions = self.support.cohort, list(self.covariates), self._expressions()
        used = {name for _, expression in expressions for name in expression.columns()}
        reads_table = any(functions_in(rule) for rule in self._rules())
        read = functools.partial(BaselineData.read, cohort, names, used, all_columns=reads_table)
        baseline = cohort.once((tuple(names), frozenset(used), reads_table), read)
        for model, expression in expressions:
            baseline.require(expression.after_baseline(), [*names, *models.counted(cohort)], model)
        return baseline

    def laws(self, setup: Setup, counted: np.ndarray) -> list[LawModel]:
        """Those of the covariates, the outcome and usual care, on the `counted` rows."""
        support, cohort, built = self.support, self.support.cohort, []
        period, name = np.arange(len(cohort.periods)), cohort.roles.outcome
        for column, model in self.drawn.items():
            rows = counted & (period > 0) & (self.borrows(model) | support.at_risk)
            if column == name:
                rows[:, -1] &= cohort.seen
            bounds = self.bounds.get(column)
            build = functools.partial(models.column_model, cohort, column, model, rows, bounds)
            built.append(self.shared(model, rows, build))
            cautions.describe(cohort, setup, model, built[-1], self.borrows(model))
        built += [self.response.law(self, setup, x) for x in (*self.outcomes, *self.feedback)]
        for alone in cohort.each_treatment:
            if (formula := self.natural.get(column := str(alone.roles.exposure))) is not None:
                everyone = self.borrow is not False
                rows, bounds = counted & (everyone | support.at_risk), self.bounds.get(column)
                built.append(treatment.natural_law(alone, setup, formula, rows, bounds))
                cautions.describe(alone, setup, formula, built[-1], everyone)
        if isinstance(self.usual, LawFormula):
            built.append(treatment.treatment_law(cohort, setup, self.usual, counted))
            cautions.describe(cohort, setup, self.usual, built[-1], everyone=True)
        models.refuse_levels_of_numbers(built, len(self.drawn))
        check_normal_laws(support, built, self.drawn | self.natural)
        return built

    def simulation(
        self,
        setup: Setup,
        baseline: BaselineData,
        built: list[LawModel],
        last: int,
        simulations: int,
        seed: int,
    ) -> tuple[Simulation, tuple[Law, ...]]:
        """The simulation, and the laws whose parameters it takes."""
        cohort, fitted, count = self.support.cohort, models.placed(built), len(self.drawn)
        usual = fitted[-1] if isinstance(self.usual, LawFormula) else self.usual
        by_name = {law.name: law for law in fitted}
        later = models.counted(cohort) if self.feedback else ()
        regime = treatment.simulated_regime(self.support, list(self.covariates), usual, later)
        normal = [law.column for law in fitted[:count] if law.family == "normal"]
        draws_any = last > 0 or self.response.draws_last_treatment
        draws_treatment = regime.levels is not None and draws_any
        laws = [by_name[model.name] for model in self.natural.values()]
        reads, inside = self.support.reads_natural_value, self.support.inside
        needed = reads or self.bias is not None
        natural = treatment.natural_values(self.support, laws, baseline) if needed else ()
        simulation = Simulation(
            baseline=baseline,
            labelled=giving_labels(cohort, self._evaluated()),
            covariates=tuple(fitted[:count]),
            ranges={name: cautions.observed_range(cohort, name) for name in normal},
            outcome=by_name["outcome"],
            competing=by_name.get("competing"),
            count=self._simulated_count(by_name.get(count_laws.DRAWN)) if cohort.recurs else None,
            last=last,
            regime=regime,
            natural=natural if reads else (),
            bias=self._simulated_bias(setup, natural, sum(law.size for law in fitted)),
            inside=None if inside is None else cohort.everyone(inside),
            random=count > 0 or bool(later) or draws_treatment or (reads and bool(laws)),
            simulations=simulations,
            arm_sizes=_arm_sizes(cohort),
            seed=seed,
        )
        return simulation, tuple(model.law for model in built)

    def _simulated_count(self, law: FittedLaw | None) -> SimulatedCount:
        cohort = self.support.cohort
        stated = count_laws.drawn_formula(cohort, self.outcome)
        largest, rows = cohort.extent(cohort.counts.ravel())[1], self.seen_rows(stated, "direct")
        return SimulatedCount(cohort.roles.outcome, largest, cohort.place, stated, rows, law)

    def _simulated_bias(
        self, setup: Setup, natural: Sequence[NaturalValue], start: int
    ) -> SimulatedBias | None:
        if self.bias is None:
            return None
        support, cohort, (own,) = self.support, self.support.cohort, natural
        if own.law is not None and own.permanent is None and not support.reads_natural_value:
            raise SpecificationError("For eta with a dose over several periods, use jc.MSM.")
        rows = [(support.at_risk, None)]
        encoder, (matrix,) = cohort.matrices(self.bias.formula, rows, "bias", past=True)
        declare(setup, self.bias.formula, matrix)
        periods, size = len(cohort.periods), len(encoder.names)
        return SimulatedBias(
            terms=PathTerms(name="bias", encoder=encoder, periods=periods, size=size, start=start),
            natural=own,
            is_drawn=support.reads_natural_value,
            possible=self.bias.possible(support),
            horizon=support.last or 0,
        )

    def _rules(self) -> list[StatedRule]:
        known = [] if isinstance(self.usual, LawFormula | None) else [self.usual]
        return [self.support.rule, *known]

    def _evaluated(self) -> list[Expression]:
        """The expressions of the rules, and those inside every history call."""
        found = [call.inner for _, each in self._expressions() for call in each.histories()]
        stated = (treatment.expressions_of(self.support.cohort, rule) for rule in self._rules())
        return found + [expression for each in stated for expression in each.values()]

    def _expressions(self) -> list[tuple[str, Expression]]:
        """Everything that the simulation evaluates, each with the name of its model."""
        usual = [self.usual] if isinstance(self.usual, LawFormula) else []
        formulas = [*self.covariates.values(), *self.outcomes, *usual, *self.natural.values()]
        found = [(model.name, model.formula.expression) for model in formulas]
        if self.bias is not None:
            found.append(("bias", self.support.cohort.parse(self.bias.formula, "bias").expression))
        for rule in self._rules():
            stated = treatment.expressions_of(self.support.cohort, rule)
            found += [("regime", expression) for expression in stated.values()]
        return found


def _arm_sizes(cohort: Cohort) -> tuple[int, ...]:
    subjects = cohort.subjects
    return tuple(np.bincount(subjects.arm[subjects.weights > 0]).tolist())


def _covariate_formulas(
    cohort: Cohort, covariates: Mapping[str, ModelFormula]
) -> dict[str, LawFormula]:
    found = {}
    for name, given in covariates.items():
        model = models.read_model(given, cohort, f"{name} covariate" if name in RESERVED else name)
        current = model.formula.expression.after_baseline(current=True)
        cohort.refuse_present(current, name)
        check_covariate(cohort, name, current, list(covariates))
        found[name] = model
    return found
