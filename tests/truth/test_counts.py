"""The weighted estimators of a mean count on a Panel."""

import pytest

from tests.truth import test_eta
from tests.truth.regimes import ALL, FIXED
from tests.truth.studies import draw_regimes, exact, studies
from tests.truth.test_regimes import check, cohorts, subgroup
from tests.truth.world import ARMS, usual_care

COUNTS = {"outcome": ["count"]}
slow = pytest.mark.slow


@slow
@exact("ITT")
def test_assignment(name, pick, draw):
    check(name, pick, draw(cohorts(**COUNTS)), {None: usual_care})


@slow
@exact("PerProtocol")
def test_leaving_at_random(name, pick, draw):
    study = draw(cohorts(**COUNTS, confounded=[False]))
    rules, regime = draw_regimes(draw, study, ("static", "history"))
    check(name, pick, study, rules, regime=regime)


@slow
@exact("IPCW")
def test_leaving_by_the_past(name, pick, draw):
    study = draw(cohorts(**COUNTS))
    rules, regime = draw_regimes(draw, study, FIXED)
    check(name, pick, study, rules, regime=regime, propensity=study.past)


@slow
@exact("IPCW")
def test_leaving_by_the_total_count(name, pick, draw):
    study = draw(studies(**COUNTS, effect=["total"], never_stops=[False]))
    world = study.world
    rule, regime = (
        x if isinstance(x, dict) else {None: x} for x in draw_regimes(draw, study, FIXED)
    )
    rule, regime = next(iter(rule.values())), next(iter(regime.values()))
    alpha3 = {arm: pick(0.3, -0.25) for arm in ARMS[: world.arms]}
    population = {
        arm: world.observed(arm, world.leaving_by_outcome(arm, rule, value))
        for arm, value in alpha3.items()
    }
    keywords = {"regime": regime, "alpha3": alpha3 if world.arms > 1 else alpha3["placebo"]}
    check(name, pick, study, {None: rule}, population, propensity=study.past, **keywords)


@slow
@exact("IPW", "IPCW")
def test_loss_by_the_total_count(name, pick, draw):
    allowed = {"effect": ["total"], "loss": [("after", "within")], "periods": [2], "levels": [2]}
    study = draw(studies(**COUNTS, **allowed, phi3=[0.4, -0.7], horizon=[1]))
    rules, regime = draw_regimes(draw, study, ALL if name == "IPW" else FIXED)
    check(name, pick, study, rules, regime=regime, propensity=study.past)


@exact("IPW")
def test_weighting(name, pick, draw):
    study = draw(cohorts(**COUNTS))
    rules, regime = draw_regimes(draw, study, ALL)
    among = subgroup(pick, study)
    check(name, pick, study, rules, regime=regime, propensity=study.past, among=among)


@slow
@exact("IPW", "IPCW")
def test_hidden_confounding(name, pick, draw):
    study = draw(studies(**COUNTS, levels=[2, 3] if name == "IPW" else [2]))
    rules, regime = draw_regimes(draw, study, ALL if name == "IPW" else FIXED)
    test_eta.check(name, pick, study, rules, regime=regime, propensity=study.past)
