"""The test that the measured past does not predict leaving the protocol (Robins 1998, 2.3)."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxcausal.analysis.labels import Label
from jaxcausal.analysis.setup import Setup
from jaxcausal.checks.rules import checked_regime
from jaxcausal.columns import show
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.data.panel.panel import Panel
from jaxcausal.engine.arrays import Array, descriptive
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.errors import (
    DataWarning,
    IdentificationError,
    SpecificationError,
    checked_keywords,
    nearest,
)
from jaxcausal.estimators.base import Estimator, builds
from jaxcausal.formulas.regression import ModelFormula
from jaxcausal.keywords import DeviceChoice, Rule
from jaxcausal.models.design import Design
from jaxcausal.outcomes.base import Outcome
from jaxcausal.outcomes.count_by_period import CountByPeriod
from jaxcausal.outcomes.event_by_period import EventByPeriod
from jaxcausal.outcomes.measured import Measured
from jaxcausal.processes.formulas import formula_of
from jaxcausal.regimes.kinds import deterministic
from jaxcausal.results.fit import Fit
from jaxcausal.results.intervals.inference import Test, wald
from jaxcausal.wording import agreeing, counted

LEAVERS_PER_TERM = 5


def _nothing_to_test(propensity: ModelFormula) -> IdentificationError:
    return IdentificationError(
        "There is nothing to test: either nobody leaves the protocol, or no term of the "
        f"propensity model {propensity!r} differs between subjects when some do."
    )


class _LeavingScore(Model):
    """sum_m h_m (1{leaves at m} - the period's rate of leaving), over those still on protocol."""

    design: Design
    leaves: Array
    tested: np.ndarray = descriptive()  # the columns that the test is about

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        at_risk = jnp.where(self.design.rows, weights[:, None], 0.0)
        count = at_risk.sum(axis=0)
        rate = (at_risk * self.leaves).sum(axis=0) / jnp.where(count > 0, count, 1.0)
        return jnp.tensordot(self.design.columns, at_risk * (self.leaves - rate), 2)


class _LeavingScores(Estimator[Fit]):
    propensity: ModelFormula
    regime: Rule

    @builds(Measured, EventByPeriod, CountByPeriod)
    def _scores(self, outcome: Outcome, cohort: Cohort, setup: Setup) -> Model:
        support = checked_regime(cohort, setup, self.regime, may_allow_any=True)
        at_risk, leaves = support.at_risk, support.leaves
        text, _ = formula_of(self.propensity, cohort, "propensity", ("binary",))
        formula, time = cohort.parse(text, "propensity", past=True), cohort.roles.time
        leaving, staying = (cohort.by_period(x) for x in (leaves, at_risk & ~leaves))
        divided = (leaving > 0) & (staying > 0)
        if divided[-1] and cohort.roles.outcome in formula.expression.columns(current=True):
            raise SpecificationError(
                f"The propensity model uses {cohort.roles.outcome!r}, whose value in the last "
                f"period is the outcome itself. Use lag({cohort.roles.outcome})."
            )
        text += " + 1" if time is None else f" + C(`{time}`)"
        rows = at_risk & divided if divided.any() else at_risk
        design = cohort.matrix(text, rows, "propensity", implicit=True).design()
        if not len(design.columns):
            raise _nothing_to_test(self.propensity)
        tested = design.whitening.kept & divided.any()
        tested[: int(design.intercept)] = False
        setup.targets.labels += [Label("score", str(i)) for i in range(len(tested))]
        if leaving.sum() < LEAVERS_PER_TERM * tested.sum():
            setup.account.warnings.append(
                DataWarning(
                    f"Only {counted(leaving.sum(), 'subject')}{cohort.place} "
                    f"{agreeing(leaving.sum(), 'leaves', 'leave')} the protocol, for "
                    f"{counted(tested.sum(), 'term')}, so the test has little power and its "
                    "p-value is rough."
                )
            )
        return _LeavingScore(design=design, leaves=leaves, tested=tested)


@dataclasses.dataclass(frozen=True, repr=False)
class ComplianceTest(Test):
    """The test over all arms. `arms` has each arm's own, which `test[arm]` gives too."""

    arms: dict[Any, Test] = dataclasses.field(default_factory=dict)

    def __getitem__(self, arm: Any) -> Test:
        if arm not in self.arms:
            raise KeyError(f"Arm {arm!r} has no test. {nearest(arm, self.arms)}")
        return self.arms[arm]

    def __repr__(self) -> str:
        return "\n  ".join([super().__repr__(), *map(repr, self.arms.values())])


@checked_keywords
def random_compliance_test(
    data: Panel, propensity: ModelFormula, *, regime: Rule = 0, devices: DeviceChoice = None
) -> ComplianceTest:
    """Test whether the measured past predicts who leaves the protocol (Robins 1998, 2.3 and 3.2).

    The hypothesis is that the terms of `propensity` have no effect in a logistic model of staying.
    It is a score test with a sandwich variance, so it allows for clusters and sampling weights. A
    small p-value says that those who stay are not like those who leave, so `PerProtocol` is
    suspect.

    The result's `statistic`, `df` and `p_value` are for all arms together. Its `arms` has the test
    of each arm in which somebody leaves.

    Args:
        data: A `Panel`, whose treatment is by default 0 on protocol and 1 off it.
        propensity: A formula of the terms to test. Each period has its own intercept, so terms in
            time alone are not tested.
        regime: What counts as staying. It may be a level of the treatment, one level for each
            period, or a function from the data frame to levels.
        devices: The devices to compute on, as in an estimator's `fit`.

    Example:
        >>> data = jc.simulate.equivalence_trial(500).data()
        >>> test = jc.random_compliance_test(data, "C(time) + x")
        >>> print(test.p_value < 0.001)  # those who stop are the sicker
        True
    """
    regime = deterministic(regime, "The test")
    fit = _LeavingScores(propensity=propensity, regime=regime).fit(data, devices=devices)
    scores, covariance = fit.params.to_numpy(), fit.sandwich().cov.to_numpy()
    tested = np.concatenate([part.model_as(_LeavingScore).tested for part in fit._parts])
    owner = np.repeat(np.arange(len(fit._parts)), [len(part.labels) for part in fit._parts])
    if not tested.any():
        raise _nothing_to_test(propensity)

    def test(name: str, chosen: np.ndarray) -> Test:
        return wald(name, scores[chosen], covariance[np.ix_(chosen, chosen)])

    arms = {
        part.arm: test(f"Arm {show(part.arm)}", own)
        for i, part in enumerate(fit._parts)
        if (own := tested & (owner == i)).any() and part.arm is not None
    }
    joint = test("Test of random non-compliance", tested)
    return ComplianceTest(joint.name, joint.statistic, joint.df, arms=arms)
