"""The estimators of a mean or a risk under a regime."""

import jaxcausal as jc
from tests.truth.layouts import PANELS
from tests.truth.regimes import ALL, FIXED, RANDOM
from tests.truth.studies import EXACT, assert_true, draw_regimes, exact, labelled, studies
from tests.truth.world import ARMS, usual_care

EVERY_LAYOUT = (*PANELS, "episodes")
SUBGROUPS = ("x == 1", None, None, "a == 1", "(x == 0) & (a == 0)")


def check(name, pick, study, rules, population=None, **keywords):
    """Fit with the horizon stated, or read the fit at that time, and compare with the truth."""
    world, among = study.world, keywords.get("among")
    truths = {
        (arm, regime): world.truth(arm, rule, among, prevented=study.effect == "direct")
        for arm in ARMS[: world.arms]
        for regime, rule in rules.items()
    }
    truths, data = labelled(study.quantity, truths), study.data(population)
    keywords = study.follow_up | keywords
    if world.outcome != "event" and world.horizon == world.periods - 1:
        fit = getattr(jc, name)(**keywords).fit(data)
    elif pick("horizon", "at") == "at":
        fit = getattr(jc, name)(**keywords).fit(data).at(study.horizon)
    else:
        fit = getattr(jc, name)(horizon=study.horizon, **keywords).fit(data)
    if name != "GFormula":
        return assert_true(fit.params, truths)
    for label, truth in truths.items():
        assert_true(fit.params, {label: truth}, EXACT + 5 * fit.monte_carlo_error[label])


def subgroup(pick, study):
    """A condition on the treatment would pick different subjects in each arm."""
    return pick(*(x for x in SUBGROUPS if study.world.arms == 1 or "a" not in (x or "")))


@exact("ITT")
def test_assignment(name, pick, draw):
    study = draw(studies(EVERY_LAYOUT))
    check(name, pick, study, {None: usual_care})


@exact("PerProtocol")
def test_leaving_at_random(name, pick, draw):
    study = draw(studies(EVERY_LAYOUT, confounded=[False]))
    rules, regime = draw_regimes(draw, study, ("static", "history"))
    check(name, pick, study, rules, regime=regime)


@exact("IPCW")
def test_leaving_by_the_past_or_the_outcome(name, pick, draw):
    study = draw(studies(EVERY_LAYOUT))
    world = study.world
    rules, regime = draw_regimes(draw, study, FIXED)
    keywords, population = {"regime": regime, "propensity": study.past}, None
    if len(rules) == 1 and study.effect == "total" and not world.never_stops:
        alpha3 = {arm: pick(0.6, -0.5, 0.0) for arm in ARMS[: world.arms]}
        population = {
            arm: world.observed(arm, world.leaving_by_outcome(arm, rules[None], value))
            for arm, value in alpha3.items()
        }
        keywords["alpha3"] = alpha3 if world.arms > 1 else alpha3["placebo"]
    check(name, pick, study, rules, population, **keywords)


@exact("IPW")
def test_weighting(name, pick, draw):
    study = draw(studies(EVERY_LAYOUT))
    if study.layout == "episodes" and study.world.levels > 2:
        study = draw(studies(["episodes"], outcome=["event"], levels=[2]))
    on_panel = study.layout != "episodes"
    rules, regime = draw_regimes(draw, study, ALL if on_panel else RANDOM)
    among = subgroup(pick, study) if on_panel else None
    check(name, pick, study, rules, regime=regime, propensity=study.past, among=among)


@exact("ICE", "DoublyRobust", "TMLE")
def test_iterated_regressions(name, pick, draw):
    study = draw(studies())
    rules, regime = draw_regimes(draw, study, ALL)
    keywords = {"regime": regime, "among": subgroup(pick, study), "outcome": study.present}
    if "GracePeriod" in repr(regime):  # it remembers when x was first 1, and who has started
        keywords["outcome"] += " * C(cum(cum(x) > 0)) * C(lag(cum(a)) > 0)"
    if name != "ICE":
        keywords |= {"propensity": study.past, "bound": 0}
    check(name, pick, study, rules, **keywords)


@exact("GFormula")
def test_simulation(name, pick, draw):
    study = draw(studies())
    rules, regime = draw_regimes(draw, study, ALL)
    keywords = {"regime": regime, "among": subgroup(pick, study), "outcome": study.present}
    if study.world.periods > 1:
        keywords |= {"covariates": {"x": "C(time) * C(lag(a))"}, "propensity": study.past}
    check(name, pick, study, rules, **keywords)
