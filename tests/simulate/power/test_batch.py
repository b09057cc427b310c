"""A batch gives each study what its own fit would."""

import functools

import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc
from jaxcausal.simulate.power import one_size
from jaxcausal.simulate.power.batch import estimated_together, most_in_a_batch
from jaxcausal.simulate.power.runs import PlannedTrial
from jaxcausal.simulate.power.sources import PilotSource, SimulatedSource

SLOW = {"marks": pytest.mark.slow}
REGIMES = {"never": 0, "always": 1}
TRIAL = functools.partial(jc.simulate.equivalence_trial, periods=2, loss=0.2)
WEIGHTED = jc.IPCW(propensity="x", censoring="x", regime=0)


def trial(seed, n=60, **options):
    return TRIAL(n, seed=seed, **options).data()


PILOT = trial(0, 120)


def clustered(seed):
    study = TRIAL(60 + seed, seed=seed)
    frame = study.frame.assign(site=lambda x: x["id"] % 15, w=lambda x: 1 + x["id"] % 2)
    return jc.Panel(frame, **study.roles, cluster="site", weights="w")


def responders(seed):
    return TRIAL(60, seed=seed, loss=0).data(outcome="y > 60")


def cohort(seed):
    return jc.simulate.feedback_study(400, periods=2, seed=seed).data()


@pytest.mark.filterwarnings("ignore::jaxcausal.JaxCausalWarning")
@pytest.mark.parametrize(
    ("estimator", "study"),
    [
        (WEIGHTED, trial),
        pytest.param(WEIGHTED, clustered, **SLOW),
        pytest.param(WEIGHTED, PILOT, **SLOW),
        pytest.param(WEIGHTED, clustered(9), **SLOW),
        pytest.param(jc.ITT(), responders, **SLOW),
        pytest.param(  # in some periods nobody stops, or nobody is lost
            jc.SNMM(propensity="C(time) + x", censoring="C(time) + x"),
            functools.partial(trial, n=100, periods=6, stopping=0.2, loss=0.12),
            **SLOW,
        ),
        pytest.param(jc.ITT(covariates="baseline(x)", censoring="x"), trial, **SLOW),
        pytest.param(
            jc.SNMM(propensity="C(time) + x", censoring="x"),
            functools.partial(trial, n=100, stopping={"a": 0.5, "b": 0.3, "c": 0.4}),
            **SLOW,
        ),
        pytest.param(
            jc.DoublyRobust(regime=REGIMES, propensity="x + z + lag(a)", outcome="x + z + cum(a)"),
            cohort,
            **SLOW,
        ),
    ],
)
def test_the_estimates_and_their_t_limits_are_those_of_a_fit(estimator, study):
    source = (
        PilotSource(study)
        if isinstance(study, jc.Panel)
        else SimulatedSource(lambda n, seed: study(seed))
    )
    n = 120 if study is PILOT else 60
    studies = {seed: source.draw(n, seed) for seed in range(12)}
    fits = list(map(estimator.fit, studies.values()))
    assert most_in_a_batch(fits[0]) > 12
    found = estimated_together(PlannedTrial(source, estimator, None), n, studies, fits[0])
    pairs = [(estimates, fits[seed]) for seed, estimates in found.items()]
    assert len(pairs) >= 8 and any(np.isfinite(fit.df).any() for _, fit in pairs)
    for estimates, fit in pairs:
        pd.testing.assert_frame_equal(estimates.summary(), fit.summary(), rtol=1e-6, atol=1e-8)
        pd.testing.assert_series_equal(estimates.df, fit.df, rtol=1e-5)


@pytest.fixture(autouse=True)
def few_studies_make_a_batch(monkeypatch):
    monkeypatch.setattr(one_size, "FEWEST_STUDIES", 64)


def both_ways(estimator, study, n, **options):
    batched, looped = (jc.power(estimator, study, n, batch=x, **options) for x in (True, False))
    pd.testing.assert_frame_equal(batched.verdicts, looped.verdicts)
    pd.testing.assert_frame_equal(batched.refusals, looped.refusals)
    assert 0 < batched.table["power"][0] < 1
    return batched


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcausal.JaxCausalWarning")
def test_the_verdicts_and_the_refusals_are_those_of_a_loop():
    curve = both_ways(WEIGHTED, TRIAL, 60, decision="equivalence", margin=7, studies=200)
    assert "solved in batches" in repr(curve)


@pytest.mark.slow
def test_a_study_that_leaves_the_protocol_in_doubt_is_not_batched():
    estimator = jc.IPCW(propensity="x", censoring="x")
    studies = {seed: trial(seed, 100, stopping={"a": 0.3, "b": 0.2}) for seed in range(12)}
    studies[5] = trial(5, 100, stopping={"a": 0.65, "b": 0.05})
    with pytest.raises(jc.SpecificationError, match="what the protocol is"):
        estimator.fit(studies[5])
    planned = PlannedTrial(SimulatedSource(TRIAL), estimator, None)
    found = estimated_together(planned, 100, studies, estimator.fit(studies[0]))
    assert 0 in found and 5 not in found


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcausal.PositivityWarning")
def test_resamples_of_a_pilot_are_batched():
    options = {"decision": "non_inferiority", "margin": 3, "studies": 64}
    assert "solved in batches" in repr(both_ways(WEIGHTED, PILOT, 120, **options))


def swallowing(fit):
    try:
        return fit.adjusted("baseline(x)").test().p_value < 0.05
    except Exception:
        return False


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "decision"),
    [
        (jc.ITT(censoring="x"), swallowing),
        (jc.ITT(censoring="I(x > x.median())"), "superiority"),  # each study has its own median
    ],
)
def test_what_a_batch_cannot_answer_is_fitted_alone(estimator, decision):
    assert "batches" not in repr(both_ways(estimator, TRIAL, 100, decision=decision, studies=64))
