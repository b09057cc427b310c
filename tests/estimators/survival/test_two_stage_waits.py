"""Two-stage estimation when patients switch some time after they progress."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxcausal as jc
from tests.unsolved import setups

ROLES = {"time": "stop", "event": "died", "arm": "arm", "control": "placebo", "switch": "switch"}
END = 60


def trial(wait, n=3000, at_once=0.0):
    """A switch does nothing. The frail die sooner, and if `at_once` more of them switch then."""
    generator, placebo = np.random.default_rng(0), np.arange(n) % 2 == 0
    frail, progression = generator.random(n) < 0.5, generator.exponential(6, n)
    life = progression + generator.exponential(np.where(frail, 6, 14))
    later = np.where(generator.random(n) < 0.7, generator.uniform(0, wait, n), np.inf)
    switch = progression + np.where(generator.random(n) < at_once * expit(3 * frail - 1), 0, later)
    stop = np.minimum(life, END)
    frame = pd.DataFrame({"arm": np.where(placebo, "placebo", "drug"), "stop": stop})
    frame = frame.assign(
        died=life <= END,
        frail=frail * 1,
        progression=np.where(progression < stop, progression, np.nan),
        switch=np.where(placebo & (switch < stop), switch, np.nan),
    )
    return jc.Episodes.from_switching(frame, end=END, **ROLES)


def visits(n=1500):
    """Placebo patients switch at early visits, and more often if they are `ill` at that visit."""
    generator, rows = np.random.default_rng(0), []
    for patient in range(n):
        placebo, frail = patient % 4 > 0, generator.random() < 0.5
        progression, switch = generator.integers(1, 4), np.nan
        life = progression + generator.exponential(3 if frail else 8)
        for start in range(min(int(life) + 1, 12)):
            ill, since = generator.random() < (0.7 if frail else 0.2), start - progression
            chance = expit(2 * ill - 0.5 - since) * (placebo and since >= 0)
            switch = start if np.isnan(switch) and generator.random() < chance else switch
            arm, stop = "placebo" if placebo else "drug", min(start + 1, life)
            rows.append((patient, arm, start, stop, stop == life, ill * 1, progression, switch))
    names = ["id", "arm", "start", "stop", "died", "ill", "progression", "switch"]
    frame = pd.DataFrame(rows, columns=names)
    return jc.Episodes.from_switching(frame, id="id", start="start", end=12, **ROLES)


def models(estimator, data):
    (setup,) = setups(estimator, data)
    return setup.account.models


def assert_no_effect(fit):
    assert abs(fit.params.item()) < 0.15 and fit.test().p_value > 0.05


def test_the_reasons_for_switching_must_be_stated():
    with pytest.raises(jc.SpecificationError, match="covariates='1'"):
        jc.TwoStage(progression="progression").fit(trial(0, 200))


@pytest.mark.slow
def test_a_wait_is_not_credited_to_the_switch():
    fit = jc.TwoStage(progression="progression", covariates="frail").fit(trial(4))
    low, high = fit.conf_int().iloc[0]
    assert -0.3 < low < 0 < high < 0.3
    assert len(fit.roots) >= 1 and fit.estimator.method is None


def test_the_simple_method_refuses_a_wait_that_biases_it():
    with pytest.raises(jc.SpecificationError, match="Use method='g'"):
        jc.TwoStage(progression="progression", covariates="frail", method="simple").fit(trial(4))


@pytest.mark.parametrize(("wait", "model"), [(0, "survival"), (0.05, "survival"), (4, "switching")])
def test_only_a_negligible_wait_keeps_the_simple_method(wait, model):
    estimator = jc.TwoStage(progression="progression", covariates="frail")
    assert list(models(estimator, trial(wait))) == [f"{model} [placebo]"]


@pytest.mark.slow
def test_switches_at_progression_have_a_model_of_their_own():
    estimator = jc.TwoStage(progression="progression", covariates="frail")
    data = trial(8, 12_000, at_once=0.9)
    assert [x.split(",")[0] for x in models(estimator, data).values()] == ["logistic", "Cox"]
    assert_no_effect(estimator.fit(data))


def test_the_row_that_decides_a_switch_is_asked_for():
    with pytest.raises(jc.SpecificationError, match="covariates_from='same_row'"):
        jc.TwoStage(progression="progression", covariates="ill").fit(visits(400))


@pytest.mark.slow
def test_the_chance_of_switching_may_fall_from_visit_to_visit():
    keywords = {"covariates": "ill", "covariates_from": "same_row"}
    fit = jc.TwoStage(progression="progression", **keywords).fit(visits(6000))
    assert_no_effect(fit)
    assert fit.nuisance["switching [placebo]"].loc["ill", "estimate"] == pytest.approx(2, abs=0.15)
