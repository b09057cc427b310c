"""The keywords of `OptimalRegime`, and the model that they describe."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from jaxcausal.analysis.labels import Label
from jaxcausal.analysis.setup import Setup, WeightingModel
from jaxcausal.analysis.specification import changed
from jaxcausal.checks.formulas import warn_if_last_reads_outcome
from jaxcausal.columns import show
from jaxcausal.data.layout import Layout
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.engine.solver import Model
from jaxcausal.errors import (
    DataError,
    IdentificationError,
    SpecificationError,
)
from jaxcausal.estimators.base import Estimator, builds
from jaxcausal.estimators.regimes.equations import ArmModels
from jaxcausal.estimators.regimes.optimal_regime.fit import OptimalRegimeFit
from jaxcausal.estimators.regimes.optimal_regime.model import Regrets
from jaxcausal.estimators.regimes.structural import SEQUENTIAL
from jaxcausal.estimators.shared_keywords import loss_of
from jaxcausal.estimators.traits import Traits
from jaxcausal.formulas.encoder import Encoder
from jaxcausal.formulas.regression import (
    ModelFormula,
    ModelFormulas,
    PeriodFormulas,
    Regression,
    described,
    text_in,
    text_of,
)
from jaxcausal.keywords import Better, SelectionFunction, SensitivityValue
from jaxcausal.models.whitening import Whitening
from jaxcausal.outcomes.measured import Measured
from jaxcausal.processes.period_formulas import with_period_formulas
from jaxcausal.processes.treatment.panel import treatment_model
from jaxcausal.regimes.decision_rule import Decision, DecisionRule
from jaxcausal.regimes.known import Known

STRATEGY = "Hypothetical: the mean had everyone followed the best rule, and stayed in follow-up."
ASSUMPTIONS = (
    SEQUENTIAL,
    "The blip is right in every period, and so is the propensity model or the outcome model.",
    "Either treatment has some chance wherever the rule decides.",
)


class OptimalRegime(Estimator[OptimalRegimeFit]):
    """The best rule for a treatment coded 0 or 1, by the backward g-estimation of Robins (2004).

    A period's blip is the effect of treating then, given the past, if treatment is optimal
    afterwards. The rule treats where the blip is a benefit. `psi[PERIOD, term]` are the blips'
    coefficients, and a positive blip raises the outcome, whichever direction is better. `mean` is
    the mean outcome under the rule.

    Each formula may be a list with one for each period, and every period has its own coefficients.
    Where there was no choice, the rule gives the one treatment that was possible. That applies to a
    period in which everyone is treated alike, to a `Known` probability of 0 or 1, and after the
    start of a treatment that nobody stops. The blip is then that of starting now.

    Args:
        blip: The terms on which the effect of treatment depends, as in "1 + x". A term that adds
            nothing in some period, as lag(a) in the first, is left out there.
        propensity: A formula for the log odds of treatment, or `Known`. `Regression(formula,
            per_period=False)` makes the periods share its coefficients.
        outcome: A formula for the mean outcome without this period's treatment, and with optimal
            treatment afterwards. By default it has the blip's terms. Strong predictors of the
            outcome add precision.
        better: Whether a "higher" or a "lower" outcome is the better one. You must state it here
            unless the data do.

    Example:
        >>> data = jc.simulate.decision_study(2000).data()  # the true blip is 0.5 + 1.5 x
        >>> fit = jc.OptimalRegime(blip="1 + x", propensity="x").fit(data)
        >>> print(fit.params["psi[0, x]"].round(1))
        1.4
    """

    blip: str | Sequence[str] = "1"
    propensity: ModelFormulas | Known | None = None
    outcome: str | Sequence[str] | None = None
    better: Better | None = None
    censoring: ModelFormula | None = None
    phi3: SensitivityValue | None = None
    censoring_selection: SelectionFunction = "1"

    _traits = Traits(result=OptimalRegimeFit)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("blip", "outcome"):
            model = getattr(self, name)
            if isinstance(model, Regression) and (model.family or model.per_period is False):
                raise SpecificationError(
                    f"In OptimalRegime, {name}= is linear and has its own coefficients in each "
                    "period. Give a formula, or a list with one for each period."
                )

    def _for_data(self, data: Layout) -> Self:
        specification, given = with_period_formulas(self, data), self.propensity
        if isinstance(given, str) or (isinstance(given, Regression) and given.per_period is None):
            each = Regression(
                text_of(given), family=getattr(given, "family", None), per_period=True
            )
            specification = changed(specification, propensity=each)
        return specification

    @builds(Measured)
    def _best_rule(self, outcome: Measured, cohort: Cohort, setup: Setup) -> Model:
        _require_binary(cohort)
        setup.checks.rests_on, setup.account.strategy = "either", STRATEGY
        if (better := self.better or cohort.subjects.better) is None:
            raise SpecificationError(
                "The best rule depends on which direction of the outcome is a benefit. Give the "
                "data better='higher' or better='lower'."
            )
        follow_up = loss_of(self).among_everyone(cohort, setup)
        process = treatment_model(cohort, setup, "propensity", self.propensity)  # type: ignore
        treated = cohort.coded == 1
        taken = [cohort.by_period(process.open & x) > 0 for x in (~treated, treated)]
        deciding = process.open & taken[0] & taken[1]
        if not cohort.any(deciding):
            raise IdentificationError(
                f"There is nothing to decide{cohort.place}: in no period do subjects who have a "
                f"choice differ in {cohort.roles.exposure!r}."
            )
        setup.checks.weighting_models.append(
            WeightingModel("propensity", deciding, treated, contrast=True, weighs=False)
        )
        setup.account.assumptions += ASSUMPTIONS
        setup.targets.labels.append(Label("mean"))
        setup.account.remedies["blip"] = (
            "Some term of the blip is seen only among the treated or only among the untreated. "
            "Remove it, or merge rare levels."
        )
        blips = _by_period(cohort, setup, "blip", self.blip, deciding)
        outcomes = _by_period(cohort, setup, "outcome", self._outcome_model(cohort), deciding)
        _check_terms(cohort, setup, blips, isinstance(self.blip, PeriodFormulas))

        periods, width = len(cohort.periods), max(len(x.columns) for x in blips.values())
        blip, units = np.zeros((periods, width, len(deciding))), np.zeros((periods, width, width))
        free = np.zeros((periods, max(len(x.columns) for x in outcomes.values()), len(deciding)))
        decisions: list[Decision | float] = list(taken[1] * 1.0)
        positions: list[int] = []
        for m, (encoder, columns, whitening) in blips.items():
            rows, kept, size = deciding[:, m], whitening.kept, int(whitening.kept.sum())
            blip[m][:size, rows] = columns[kept]
            units[m, :size, :size] = whitening.units[np.ix_(kept, kept)]
            own = outcomes[m].whitening.apply(outcomes[m].columns)
            free[m][: len(own), rows] = own
            decisions[m] = decision = Decision(encoder, kept)
            positions += range(m * width, m * width + size)
            setup.targets.labels += [
                Label("psi", f"{show(cohort.periods[m])}, {x}") for x in decision.terms
            ]
        restricts = isinstance(self.propensity, Known) and cohort.any(
            cohort.present & ~process.open
        )
        known = self.propensity if restricts and isinstance(self.propensity, Known) else None
        arm = ArmModels(
            members=cohort.present[:, 0],
            follow_up=follow_up,
            retained=cohort.retained,
            propensity=process.treatment,
        )
        return Regrets(
            arm=arm,
            deciding=deciding,
            blip=blip,
            outcome=free,
            units=units,
            spread=cohort.moments(cohort.outcome[cohort.seen])[1],
            benefit=1.0 if better == "higher" else -1.0,
            positions=tuple(positions),
            rule=DecisionRule(cohort, decisions, better, known),
        )

    def _outcome_model(self, cohort: Cohort) -> Any:
        if self.outcome is not None:
            return self.outcome
        texts = (text_in(self.blip, m) for m in range(len(cohort.periods)))
        formulas = (cohort.parse(text, "blip") for text in texts)  # each gets an intercept
        return PeriodFormulas([x.text + " + 1" * ("1" not in map(str, x.terms)) for x in formulas])


class _PeriodColumns(NamedTuple):
    encoder: Encoder
    columns: np.ndarray  # terms by the period's rows
    whitening: Whitening


def _by_period(
    cohort: Cohort, setup: Setup, name: str, model: Any, rows: np.ndarray
) -> dict[int, _PeriodColumns]:
    """For each period that has rows."""
    found = {}
    for m in np.flatnonzero(cohort.by_period(rows)).tolist():
        views = [(cohort.in_period(m, rows[:, m]), None)]
        encoder, (matrix,) = cohort.matrices(
            text_in(model, m), views, name, past=True, each_period=True
        )
        if not matrix.names:
            raise SpecificationError(f"The {name} model has no terms. Use '1' for none.")
        centre = (np.arange(len(matrix.names)) > 0) & (matrix.names[0] == "Intercept")
        found[m] = _PeriodColumns(encoder, matrix.columns, cohort.whitening(matrix.columns, centre))
    if cohort.any(rows[:, -1]):
        warn_if_last_reads_outcome(cohort, setup, model, name)
    setup.account.models[name] = f"linear, by period, {described(model, text_of(model))}"
    return found


def _check_terms(
    cohort: Cohort, setup: Setup, blips: dict[int, _PeriodColumns], listed: bool
) -> None:
    """One formula may have a term that some period lacks, as the first lacks lag(a)."""
    lost = [set(x.encoder.vanished) for x in blips.values()]
    for term in sorted(set.union(*lost) if listed else set.intersection(*lost)):
        raise IdentificationError(
            f"The blip term {term} is not identified{cohort.place}: a factor in it has only one "
            "level. Remove it."
        )
    pairs = {m: zip(x.encoder.names, x.whitening.kept, strict=True) for m, x in blips.items()}
    terms = {(m, term): kept for m, each in pairs.items() for term, kept in each}
    somewhere = {term for (_, term), kept in terms.items() if kept}
    for m, term in (key for key, kept in terms.items() if not kept):
        if listed or term not in somewhere or not blips[m].whitening.kept.any():
            raise IdentificationError(
                f"The blip term {term} is not identified{cohort.place}{cohort.period(m)}: it is "
                "zero or a combination of the terms before it. Remove it."
            )
        setup.account.notes.append(
            f"The blip has no term {term}{cohort.period(m)}, where it adds nothing."
        )


def _require_binary(cohort: Cohort) -> None:
    column = cohort.roles.exposure
    if column is None:
        raise SpecificationError("OptimalRegime needs a Panel with treatment=.")
    if cohort.labels is not None or not set(cohort.levels) <= {0, 1}:
        found = ", ".join(map(cohort.coding.name, cohort.levels[:6]))
        raise DataError(
            f"OptimalRegime chooses between two treatments coded 0 and 1, but column {column!r} "
            f"has {found}{cohort.place}. Recode it, as in treatment='dose > 0'."
        )
