"""Structural nested mean models: Robins (1998), 6.1 and 7.1, with Yang and Lok's bias function."""

from __future__ import annotations

from typing import Literal

import numpy as np

from jaxcausal.analysis.labels import Label
from jaxcausal.analysis.settings import is_estimated
from jaxcausal.analysis.setup import Setup
from jaxcausal.checks.formulas import warn_if_it_reads_outcome
from jaxcausal.checks.outcome import require_range
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.engine.solver import Model
from jaxcausal.errors import SpecificationError
from jaxcausal.estimators.base import builds
from jaxcausal.estimators.nested.blips import build_blip, describe_blip
from jaxcausal.estimators.nested.cautions import few_treated
from jaxcausal.estimators.nested.fit import NestedFit
from jaxcausal.estimators.nested.g_estimation import GEstimator
from jaxcausal.estimators.nested.model import NestedModel
from jaxcausal.estimators.nested.optimal import OptimalIndex
from jaxcausal.estimators.nested.pairs import ELAPSED, Pairs, refuse_elapsed
from jaxcausal.estimators.nested.repeated import (
    RepeatedNestedModel,
    meaning_of_blip,
    read_by,
    refuse_own_outcome,
)
from jaxcausal.estimators.shared_keywords import loss_of
from jaxcausal.estimators.traits import Traits
from jaxcausal.formulas.regression import ModelFormula, text_of
from jaxcausal.keywords import SensitivityValue
from jaxcausal.models.design import Design
from jaxcausal.outcomes.measured import Measured
from jaxcausal.processes.formulas import formula_of
from jaxcausal.processes.loss.events import by_period
from jaxcausal.processes.loss.visits import VisitOutcomes, require_range_at_visits
from jaxcausal.processes.treatment.assignment import build_assignment
from jaxcausal.regimes.known import Known
from jaxcausal.results.intervals.inference import checked_range
from jaxcausal.sensitivity_parameters import ALPHA3, ETA


class SNMM(GEstimator[NestedFit]):
    """G-estimation of a structural nested mean model (Robins 1998, sections 6.1 and 7.1).

    The blip is the effect of one period's treatment on the mean of the final outcome. `psi` holds
    its coefficients, and is positive if treatment raises the outcome. In a study of compliance the
    treatment is 1 when off protocol, so a negative `psi` means that leaving lowers the outcome.
    `mean` is the mean outcome had the treatment been 0 throughout.

    Args:
        blip: A formula that multiplies the treatment, so that "1 + x" gives the effect a * (psi0 +
            psi1 * x). It may instead be a function blip(psi, a, row) that returns the effect,
            written with `jax.numpy`. The names that it reads, as in `psi["size"]`, become its
            parameters, and it reads columns or expressions as in `row["lag(x)"]`.
        outcome: A formula in the past, for the outcome with the blips removed. It usually adds
            precision, and `psi` is then right if either this model or `propensity` is. With the
            identity link it is "1" by default, so that `psi` does not depend on the outcome's
            origin. With an instrument, it should hold any covariates of `blip`.
        link: With "identity", `psi` is a difference of means. With "log" it is a log ratio of
            means, and the outcome must not be negative.
        q: The multipliers of the estimating equation. "blip" takes the blip's own terms. "optimal"
            takes those that are most precise if all models are right (Yang and Lok 2018, Theorem
            3), and needs `outcome`.
        variance: With the optimal `q`, a formula for the log variance of the outcome with the blips
            removed. By default that variance is constant.
        eta: A sensitivity parameter, which says how much higher Y(d) is in the treated than in the
            untreated with the same past. With the log link it is a log ratio of means.
        bias: A formula in that past, whose terms eta multiplies.
        adjustment: How the bias from `eta` is removed. "current" subtracts each period's own bias,
            and stays doubly robust. "cumulative" subtracts that of later periods too, as Yang and
            Lok (2018) do in equation 3.1. It needs the identity link and a correct propensity
            model.
        search: The range (low, high) in which `psi` is known to lie. It is for a model with an
            instrument, the log link and one blip term, whose equation may have several roots.
        repeated: True uses the outcome of every visit, with a blip for each treatment up to it.
            `blip`, `outcome` and `bias` are read on the treatment's row. They may use `elapsed`,
            the number of periods from the treatment to the outcome, which is 0 on the same row. The
            propensity model is fitted on all rows, and `mean` is that of the last visit. The work
            grows with the square of the number of visits. It cannot be combined with `instrument`,
            `alpha3` or the optimal `q`.

    Example:
        >>> data = jc.simulate.equivalence_trial(500).data()  # the true difference is 0
        >>> fit = jc.SNMM(propensity="C(time) + x").fit(data)
        >>> print(fit.params["difference"].round(1))
        -0.1
    """

    outcome: ModelFormula | None = None
    link: Literal["identity", "log"] = "identity"
    q: Literal["blip", "optimal"] = "blip"
    variance: str | None = None
    bias: str = "1"
    eta: SensitivityValue | None = 0.0
    adjustment: Literal["current", "cumulative"] = "current"
    search: tuple[float, float] | None = None
    repeated: bool = False

    _traits = Traits(result=NestedFit, own_variables=(ELAPSED,))

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.q == "optimal" and (self.outcome is None or self.instrument is not None):
            raise SpecificationError("q='optimal' needs outcome=, and no instrument.")
        if self.variance is not None and self.q != "optimal":
            raise SpecificationError("variance= applies only with q='optimal'.")
        if self.adjustment == "cumulative" and self.link == "log":
            raise SpecificationError(
                "adjustment='cumulative' is defined for the identity link only."
            )
        if self.repeated:
            self._refuse_for_repeated_outcomes()

    def _refuse_for_repeated_outcomes(self) -> None:
        for given, name, remedy in (
            (self.instrument is not None, "instrument=", "Leave repeated= out."),
            (self.q == "optimal", "q='optimal'", "Leave q= out."),
        ):
            if given:
                raise SpecificationError(f"{name} is for the last visit's outcome alone. {remedy}")

    @builds(Measured)
    def _mean_model(self, outcome: Measured, cohort: Cohort, setup: Setup) -> Model:
        require_range(cohort, self.link, "multiplicative")
        if self.repeated:
            model, cohort = self._repeated_model(cohort, setup)
        else:
            refuse_elapsed(cohort, read_by(self.blip))
            model = self._nested_model(cohort, setup, self.link)
        if self.outcome and cohort.parse(text_of(self.outcome), "outcome").expression.columns():
            setup.checks.rests_on = "either"
        mean, spread = cohort.moments(cohort.outcome[cohort.seen])
        model = model.replace(
            spread=(mean or 1.0) if self.link == "log" else spread,
            link=self.link,
            outcome=self._outcome_model(cohort, setup, model),
            optimal=self._optimal_index(cohort, setup, model.risk),
            bias=self._bias(cohort, setup, model.risk),
            cumulative=self.adjustment == "cumulative",
            search=self._search(model),
        )
        setup.account.assumptions.append(self._assumption(setup))
        return model

    def _repeated_model(self, cohort: Cohort, setup: Setup) -> tuple[NestedModel, Cohort]:
        """The model, and the `Pairs` on which its formulas are read."""
        if ALPHA3 in setup.active or is_estimated(self, ALPHA3):
            raise SpecificationError(
                "alpha3 selects on one outcome, and repeated=True has several. Use eta for hidden "
                "confounding, or leave repeated= out."
            )
        self._require_treatment(cohort)
        visits = VisitOutcomes.of(cohort, setup)
        cohort, follow_up = visits.cohort, visits.follow_up(loss_of(self), setup)
        require_range_at_visits(cohort, visits.values, self.link, "multiplicative")
        texts = {"blip": read_by(self.blip), "bias": [self.bias]}
        texts |= {} if self.outcome is None else {"outcome": [text_of(self.outcome)]}
        pairs = Pairs.of(cohort, visits.measured, [x for each in texts.values() for x in each])
        assert self.propensity is not None
        if not self.latent:
            refuse_own_outcome(pairs.cohort, texts)
        if not (self.latent or isinstance(self.propensity, Known)):
            refuse_own_outcome(cohort, {"propensity": [text_of(self.propensity)]})
        risk = self._risk_set(cohort, setup, cohort.present)
        paired, acts = pairs.spread(risk), pairs.elapsed >= self.latent
        dose = pairs.spread(cohort.treatment(risk if self.coarse else cohort.present)) * acts
        blip = build_blip(
            pairs.cohort, self.blip, dose, paired & acts, kind=self.link, start=self.start
        )
        setup.account.warnings += few_treated(pairs.cohort, blip, paired & acts)
        values = cohort.treatment(risk)
        assignment = build_assignment(
            cohort,
            setup,
            self.propensity,
            values,
            risk,
            instrument=None,
            weighted=True,
            selection=None,
        )
        setup.targets.labels += [Label("mean"), *(Label("psi", term) for term in blip.terms)]
        describe_blip(setup, self.blip, None, coarse=self.coarse, latent=0)
        setup.account.notes.append(meaning_of_blip(cohort, texts["blip"], self.latent))
        self._describe(cohort, setup, selects=False)
        return RepeatedNestedModel.of(pairs, follow_up, blip, assignment, paired), pairs.cohort

    def _search(self, model: NestedModel) -> np.ndarray | None:
        if self.search is None:
            return None
        one_term = not callable(self.blip) and len(model.blip.terms) == 1
        if self.instrument is None or self.link != "log" or not one_term:
            raise SpecificationError(
                "search= applies only with instrument=, link='log' and a blip formula of one term."
            )
        return np.array(checked_range("search=", self.search))

    def _outcome_model(self, cohort: Cohort, setup: Setup, model: NestedModel) -> Design | None:
        """b_m. Without its intercept, an additive psi would depend on the outcome's origin."""
        given = "1" if self.outcome is None and self.link == "identity" else self.outcome
        if given is None:
            return None
        text, _ = formula_of(given, cohort, "outcome", ("normal",))
        warn_if_it_reads_outcome(cohort, setup, cohort.parse(text, "outcome"))
        if self.repeated:  # among `Pairs`, that is an intercept for each
            text = f"{by_period(cohort)} + {text.strip().lstrip('~')}".removesuffix(" + 1")
        setup.account.models["outcome"] = f"{'log-' * (self.link == 'log')}linear, {text}"
        return cohort.matrix(text, model.risk, "outcome", past=True, implicit=True).design(
            paddable=True
        )

    def _optimal_index(self, cohort: Cohort, setup: Setup, risk: np.ndarray) -> OptimalIndex | None:
        if self.q != "optimal":
            return None
        setup.account.notes.append("q is the locally efficient one.")
        if self.variance is None:
            return OptimalIndex(variance=None, coarse=self.coarse)
        matrix = cohort.matrix(self.variance, risk, "variance", past=True, implicit=True)
        return OptimalIndex(variance=matrix.design(), coarse=self.coarse)

    def _bias(self, cohort: Cohort, setup: Setup, risk: np.ndarray) -> np.ndarray | None:
        """The columns of g_m, if eta is in use."""
        if ETA not in setup.active:
            return None
        matrix = cohort.matrix(self.bias, risk, "bias", past=True)
        setup.targets.parameters[ETA] = matrix.names
        setup.account.models["bias"] = f"{self.bias}, {self.adjustment} adjustment"
        return matrix.dense()

    def _assumption(self, setup: Setup) -> str:
        either = self.outcome is not None and ALPHA3 not in setup.active
        either &= self.adjustment == "current" or ETA not in setup.active
        measure = "ratio" if self.link == "log" else "difference"
        return (
            f"The blip gives the {measure} of mean outcomes, "
            f"and the propensity model {'or the outcome model ' * either}is right."
        )
