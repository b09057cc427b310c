"""The examples of measured outcomes and of events that happen once."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxcausal as jc
from jaxcausal.simulate import Study
from tests.estimators.examples.example import (
    Example,
    change_per_covariate,
    change_per_time,
    covariate_level,
    outcome_change,
    outcome_level,
    unitless,
)


def with_ids(study):
    """A study that has one row for each subject, with those rows numbered."""
    frame = study.frame.assign(id=np.arange(len(study.frame)))
    return dataclasses.replace(study, frame=frame, roles={**study.roles, "id": "id"})


TRIAL = jc.simulate.equivalence_trial(
    300, periods=2, stopping={"standard": 0.4, "new": 0.3}, loss=0.15
)
COMPLETE_TRIAL = jc.simulate.equivalence_trial(
    300, periods=2, stopping={"standard": 0.4, "new": 0.3}
)
COHORT = jc.simulate.feedback_study(400, periods=2)
TWO_ACTIVE = with_ids(jc.simulate.two_active_trial(200))
SWITCHING = jc.simulate.switching_trial(160)
PROGRESSION = jc.simulate.switching_trial(160, progression=True)
SURVIVAL = jc.simulate.survival_cohort(350, periods=3, loss=0.15)
EVENTS = jc.simulate.event_study(400, periods=3, loss=0.15, competing=0.15)
DROPOUT = jc.simulate.dropout_trial(100, visits=3)
CONTINUOUS = jc.simulate.continuous_trial(340, periods=2)
_ROWS = jc.simulate.equivalence_trial(300, periods=1, stopping=0.3)
ROWS = Study(_ROWS.frame, _ROWS.truth, {"id": "id", "outcome": "y"}, pd.DataFrame)


def treated(frame):
    return frame["a"] != 0


def untreated_with_outcome(frame):
    return (frame["a"] == 0) & frame["y"].notna()


def has_event(frame):
    return frame["event"] == 1


def regimes():
    return {"never": [0, 0], "always": [1, 1]}


def selection_for_loss(typical):
    """For an outcome of about this size."""

    def keywords(value):
        return {"phi3": 0.5, "censoring_selection": lambda y, row: jnp.tanh(y / typical - value())}

    return keywords


def fixed_regime(value):
    return {"regime": lambda rows: np.full(len(rows), int(value()))}


def mean_blip(value):
    return {"blip": lambda psi, a, row: a * psi["shift"] * (1 + value())}


def distribution_blip(value):
    return {"blip": lambda psi, y, a, row: y - a * psi["shift"] * (1 + value())}


def regression_equations(params, data):
    x = data["x"] - params["centre"]
    residual = data["y"] - params["mean"] - params["slope"] * x
    return x, (1 - data["a"]) * residual, (1 - data["a"]) * residual * x


def regression_likelihood(params, data):
    residual = data["y"] - params["mean"] - params["effect"] * data["a"]
    return -(residual**2) * jnp.exp(-2 * params["log_sd"]) / 2 - params["log_sd"]


def risk_example(estimator, **changes):
    keywords = {
        "labels": dict.fromkeys(("risk", "difference", "beta"), unitless),
        "informative": lambda frame: frame["a"] == 0,
        "with_function": fixed_regime,
    }
    return Example(
        estimator=estimator, study=EVENTS, better="lower", variant="risk", **keywords | changes
    )


NO_NAMES = "The function itself names the columns, and the data have no ids or arms."


def episodes_example(estimator, **changes):
    keywords = {
        "labels": dict.fromkeys(("risk", "difference"), unitless),
        "informative": lambda frame: frame["a"] == 0,
        "keywords_in": lambda units: {"horizon": units.time(2.5)},
        "with_function": fixed_regime,
    }
    return Example(
        estimator=estimator,
        study=SURVIVAL,
        better="lower",
        variant="episodes",
        **keywords | changes,
    )


EXAMPLES = [
    Example(
        estimator=jc.ITT(covariates="base", censoring="base"),
        study=DROPOUT,
        variant="adjusted",
        covariates=("base",),
        informative=lambda frame: frame["arm"] == "drug",
        with_function=selection_for_loss(20),
        inapplicable={"further arm": "Its means are standardised to the covariates of all arms."},
    ),
    *(
        Example(
            estimator=estimator,
            study=DROPOUT,
            covariates=("base",),
            informative=lambda frame: frame["visit"] == 3,
            inapplicable={"function": "It takes no function.", **inapplicable},
        )
        for estimator, inapplicable in (
            (jc.MMRM(covariates="base", se="sandwich"), {}),
            (jc.ReferenceBased(covariates="base"), {}),
        )
    ),
    Example(
        estimator=jc.ReferenceBased(covariates="base", strategy="retrieved_dropout"),
        study=jc.simulate.dropout_trial(100, visits=3, dropout=0.4, retrieved=0.6),
        variant="retrieved dropouts",
        covariates=("base",),
        informative=lambda frame: frame["off"] == 1,
        inapplicable={"function": "It takes no function."},
        slow=True,
    ),
    episodes_example(
        jc.IPW(propensity="x", censoring="x", regime={"never": 0, "always": 1}, horizon=2.5)
    ),
    risk_example(
        jc.IPW(propensity="x + lag(a)", censoring="x", regime={"never": 0, "always": [1, 1, 1]}),
        quick=("empty replicate", "horizon", "single precision"),
    ),
    risk_example(
        jc.DoublyRobust(propensity="x + lag(a)", outcome="x + a", link="logit", censoring="x")
    ),
    risk_example(  # nothing is drawn, since Monte Carlo error would differ between the variants
        jc.GFormula(outcome="baseline(x) + a", competing="a", regime={"never": 0, "always": 1})
    ),
    risk_example(
        jc.MSM(
            structural="C(time) + a", propensity="x + lag(a)", numerator="lag(a)", censoring="1"
        ),
        informative=treated,
        with_function=selection_for_loss(2),
    ),
    risk_example(
        jc.ITT(censoring="x"),
        with_function=selection_for_loss(2),
        informative=lambda frame: frame["y"].notna() | (frame["d"] == 1),
        slow=True,
    ),
    risk_example(jc.IPCW(propensity="C(time) + x", censoring="x"), slow=True),
    risk_example(
        jc.TMLE(propensity="x + lag(a)", outcome="x + a", censoring="x", effect="direct"), slow=True
    ),
    *(
        Example(
            estimator=estimator,
            study=dataclasses.replace(
                SWITCHING, frame=SWITCHING.frame.rename(columns={"risk": "x"})
            ),
            variant="episodes",
            labels=dict.fromkeys(("risk", "difference"), unitless),
            better="lower",
            keywords_in=lambda units: {"horizon": units.time(2)},
            informative=lambda frame: frame["arm"] == "control",
            inapplicable={"function": "Its other example has one."},
            slow=True,
        )
        for estimator in (jc.ITT(horizon=2), jc.PerProtocol(horizon=2))
    ),
    Example(
        estimator=jc.SequentialTrials(
            eligible="(diagnosed == 1) & (lag(cum(a)) == 0)",
            outcome="a + followup + time + x",
            estimand="per_protocol",
            propensity="x + lag(a)",
        ),
        study=jc.simulate.registry_cohort(900, periods=3),
        labels=dict.fromkeys(("risk", "difference"), unitless),
        better="lower",
        informative=treated,
        inapplicable={
            "function": "No keyword takes a function.",
            "further arm": "It makes its own arms from the treatment.",
            "to_panel": "Its subjects enter late, and to_panel counts time from each entry.",
            "other visits": "Its subjects enter late, and from_visits starts everyone at once.",
        },
    ),
    Example(
        estimator=jc.ITT(censoring="x"),
        study=TRIAL,
        informative=lambda frame: frame["y"].notna(),
        with_function=selection_for_loss(50),
        quick=("duplicates", "jackknife", "empty replicate"),
    ),
    Example(
        estimator=jc.PerProtocol(censoring="x"),
        study=TRIAL,
        informative=untreated_with_outcome,
        with_function=selection_for_loss(50),
    ),
    Example(
        estimator=jc.IPCW(propensity="C(time) + x", censoring="x"),
        study=TRIAL,
        informative=untreated_with_outcome,
        with_function=lambda value: {
            "alpha3": 0.3,
            "selection": lambda y, row: jnp.tanh((y - 50) / 10 + value()),
        },
    ),
    Example(
        estimator=jc.Bounds(range=(0, 100)),
        study=TRIAL,
        labels={
            "lower[": outcome_level,
            "upper[": outcome_level,
            "lower": outcome_change,
            "upper": outcome_change,
        },
        keywords_in=lambda units: {"range": (units.outcome(0), units.outcome(100))},
        informative=lambda frame: frame["arm"] == "new",
        with_function=fixed_regime,
        quick=("function", "empty replicate", "further arm", "methods"),
    ),
    Example(
        estimator=jc.IPW(propensity="x + z + lag(a)", regime=regimes()),
        study=COHORT,
        covariates=("x", "z"),
        informative=treated,
        with_function=fixed_regime,
    ),
    Example(
        estimator=jc.ICE(outcome="x + a", regime=regimes()),
        study=COHORT,
        informative=treated,
        with_function=fixed_regime,
        quick=("function", "empty replicate"),
    ),
    Example(
        estimator=jc.DoublyRobust(outcome="x + a", propensity="x + lag(a)", regime=regimes()),
        study=COHORT,
        informative=treated,
        with_function=fixed_regime,
    ),
    Example(
        # The default bound goes by the number of subjects, which copies of them would change.
        estimator=jc.TMLE(
            outcome="x + a",
            propensity=["x", "x + lag(a)"],
            regime=regimes(),
            range=(-10, 30),
            bound=0.002,
        ),
        study=COHORT,
        keywords_in=lambda units: {"range": (units.outcome(-10), units.outcome(30))},
        informative=treated,
        with_function=fixed_regime,
    ),
    Example(
        estimator=jc.GFormula(
            covariates={"x": "lag(x) + lag(a)"},
            outcome="x + cum(a)",
            regime=regimes(),
            simulations=1000,
        ),
        study=COHORT,
        inapplicable={"covariate levels": "Which level a path draws depends on their order."},
        informative=treated,
        with_function=fixed_regime,
    ),
    Example(
        estimator=jc.MSM(
            structural="cum(a)", propensity="x + lag(a)", numerator="lag(a)", censoring="x"
        ),
        study=jc.simulate.feedback_study(400, periods=2, loss=0.15),
        labels={"beta[Intercept]": outcome_level, "beta[cum": outcome_change},
        informative=treated,
        with_function=selection_for_loss(10),
    ),
    Example(
        estimator=jc.OptimalRegime(blip="1 + x", propensity="x"),
        study=jc.simulate.decision_study(400),
        informative=treated,
        inapplicable={
            "function": "It takes no function.",
            "units": "Its labels name the periods. test_optimal_regime.py changes the units.",
            "unit of time": "Its labels name the periods.",
            "single precision": "Its labels name the periods.",
        },
    ),
    Example(
        estimator=jc.SNMM(propensity="x"),
        study=COMPLETE_TRIAL,
        informative=treated,
        with_function=mean_blip,
    ),
    Example(
        estimator=jc.SNMM(instrument="z"),
        variant="with an instrument",
        study=with_ids(jc.simulate.instrument_trial(400)),
        informative=treated,
        with_function=mean_blip,
        slow=True,
    ),
    Example(
        estimator=jc.SNDM(propensity="x"),
        study=COMPLETE_TRIAL,
        informative=treated,
        with_function=distribution_blip,
    ),
    Example(
        estimator=jc.MarginalLikelihood(covariates={"x": "C(time) + lag(x)"}),
        study=COMPLETE_TRIAL,
        informative=untreated_with_outcome,
        with_function=distribution_blip,
    ),
    Example(
        estimator=jc.TwoActiveSMM(exposure={"A": "dose", "B": "dose"}, covariates="x1 + x2"),
        study=TWO_ACTIVE,
        covariates=("x1", "x2"),
        informative=lambda frame: frame["arm"] == "B",
        with_function=lambda value: {
            "exposure": lambda psi, row: psi["dose"] * row["dose"] * (1 + value())
        },
    ),
    Example(
        estimator=jc.RPSFTM(),
        study=SWITCHING,
        labels={"psi": unitless},
        better="lower",
        covariates=("risk",),
        informative=has_event,
        inapplicable={
            "function": "No keyword takes a function.",
            "jackknife": "The estimate is the root of a step function.",
        },
    ),
    Example(
        estimator=jc.IPCW(
            propensity="marker", regime="assigned", progression="progression", horizon=2
        ),
        variant="of switches",
        study=dataclasses.replace(PROGRESSION, frame=PROGRESSION.frame.drop(columns="risk")),
        labels={"risk": unitless, "difference": unitless},
        better="lower",
        covariates=("marker",),
        times=("progression",),
        keywords_in=lambda units: {"horizon": units.time(2)},
        informative=lambda frame: frame["arm"] == "control",
        inapplicable={
            "function": "IPCW's first example has one.",
        },
    ),
    Example(
        estimator=jc.IPE(covariates="risk"),
        study=PROGRESSION,
        labels={"psi": unitless},
        better="lower",
        covariates=("risk",),
        informative=has_event,
        inapplicable={
            "function": "No keyword takes a function.",
            "jackknife": "The estimate is the root of a step function.",
        },
    ),
    Example(
        estimator=jc.TwoStage(progression="progression", covariates="risk + marker"),
        study=PROGRESSION,
        labels={"psi": unitless},
        better="lower",
        covariates=("risk", "marker"),
        times=("progression",),
        informative=treated,
        inapplicable={"function": "No keyword takes a function."},
    ),
    Example(
        estimator=jc.TwoStage(progression="progression", covariates="risk + marker", method="g"),
        variant="by g-estimation",
        slow=True,
        study=PROGRESSION,
        labels={"psi": unitless},
        better="lower",
        covariates=("risk", "marker"),
        times=("progression",),
        informative=treated,
        inapplicable={
            "function": "No keyword takes a function.",
            "jackknife": "The estimate is the root of a step function.",
            "weights": "Copies are tied, which Efron's method tells from a weight.",
            "duplicates": "Copies are tied, which Efron's method tells from a weight.",
        },
    ),
    Example(
        estimator=jc.SNFTM(propensity="x", censoring="x"),
        study=SURVIVAL,
        labels={"psi": unitless},
        better="lower",
        informative=treated,
        with_function=selection_for_loss(3),
        quick=("split rows", "single precision"),
    ),
    Example(
        # Copies of a subject are tied, which Efron's method, unlike Breslow's, tells from a weight.
        estimator=jc.CoxMSM(propensity="x", censoring="x", ties="breslow"),
        study=SURVIVAL,
        labels={"beta": unitless},
        better="lower",
        informative=treated,
        with_function=selection_for_loss(3),
    ),
    Example(
        estimator=jc.ContinuousSNMM(hazard="x", ties="breslow"),
        study=CONTINUOUS,
        labels={"mean": outcome_level, "psi": change_per_time},
        informative=treated,
        with_function=lambda value: {"blip": lambda t, psi: psi["rate"] * (1 + value())},
    ),
    Example(
        estimator=jc.ContinuousSNDM(hazard="x", ties="breslow"),
        study=CONTINUOUS,
        labels={"mean": outcome_level, "psi": change_per_time},
        informative=treated,
        with_function=lambda value: {"blip": lambda y, t, psi: psi["rate"] * (1 + value())},
    ),
    Example(
        estimator=jc.EstimatingEquation(
            function=regression_equations, start={"centre": 0.0, "mean": 0.0, "slope": 0.0}
        ),
        study=ROWS,
        labels={"centre": covariate_level, "mean": outcome_level, "slope": change_per_covariate},
        keywords_in=lambda units: {
            "start": {"centre": units.covariate(0.0), "mean": 0.0, "slope": 0.0}
        },
        informative=untreated_with_outcome,
        with_function=lambda value: {
            "function": lambda params, data: data["y"] + value() - params["mean"],
            "start": {"mean": 0.0},
        },
        inapplicable={"column names": NO_NAMES, "labels": NO_NAMES},
        quick=("function", "duplicates"),
    ),
    Example(
        estimator=jc.Likelihood(
            function=regression_likelihood, start={"mean": 45.0, "effect": 0.0, "log_sd": 2.0}
        ),
        study=ROWS,
        labels={
            "mean": outcome_level,
            "effect": outcome_change,
            "log_sd": lambda value, units: value + np.log(units.outcome.factor),
        },
        keywords_in=lambda units: {
            "start": {
                "mean": units.outcome(45.0),
                "effect": 0.0,
                "log_sd": 2 + np.log(units.outcome.factor),
            }
        },
        informative=treated,
        with_function=lambda value: {
            "function": lambda params, data: -((data["y"] + value() - params["mean"]) ** 2),
            "start": {"mean": 0.0},
        },
        inapplicable={"column names": NO_NAMES, "labels": NO_NAMES},
    ),
]
