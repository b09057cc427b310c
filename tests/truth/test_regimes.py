"""The estimators of a mean or a risk under a regime."""

from dataclasses import replace

import jaxcausal as jc
from tests.truth.layouts import PANELS
from tests.truth.regimes import ALL, FIXED, RANDOM
from tests.truth.studies import EXACT, assert_true, draw_regimes, exact, labelled, studies
from tests.truth.world import ARMS, usual_care

EVERY_LAYOUT = (*PANELS, "episodes")
SUBGROUPS = ("x == 1", None, None, "a == 1", "(x == 0) & (a == 0)")


def truths_of(study, rules, among, restricted=False):
    """The means or risks, or else the restricted mean survival times."""
    world, times = study.world, study.times

    def truth(arm, rule, horizon):
        rule = usual_care if world.untreated_controls and arm == "placebo" else rule
        return replace(world, horizon=horizon).truth(arm, rule, among, study.effect == "direct")

    def result(*case):
        if not restricted:
            return truth(*case, world.horizon)
        lost = sum(truth(*case, t) * (times[t + 1] - times[t]) for t in range(world.horizon))
        return (study.horizon - lost) / study.horizon

    found = {(arm, x): result(arm, rules[x]) for arm in ARMS[: world.arms] for x in rules}
    return labelled("rmst" if restricted else study.quantity, found)


def check(name, pick, study, rules, population=None, **keywords):
    """Reach the result by one of the roads that lead to it, and compare it with the truth."""
    world, keywords = study.world, study.follow_up | keywords
    event, bias = world.has_events, {"phi3", "alpha3"} & set(keywords)
    timed = event or world.horizon < world.periods - 1
    tilted = "phi3" in bias and world.loses_anyone()
    roads = ["horizon", *["at"] * timed, *["curve"] * event, *["sensitivity"] * tilted]
    road = pick(*roads, *["rmst"] * (study.quantity == "risk" and world.horizon > 0 and not bias))
    if timed and road != "at":
        keywords["horizon"] = study.horizon
    if road == "sensitivity":
        del keywords["phi3"]
    fit = getattr(jc, name)(**keywords).fit(study.data(population))
    fit = fit.at(study.horizon) if road == "at" else fit
    estimates = fit.params
    if road == "rmst":
        estimates = fit.rmst(study.horizon).params / study.horizon
    elif road == "curve":
        table = fit.curve().table
        estimates = table[table["time"] <= study.horizon].groupby("parameter")["estimate"].last()
    elif road == "sensitivity":
        estimates = fit.sensitivity(phi3=[world.phi3]).table.set_index("parameter")["estimate"]
    error = fit.monte_carlo_error.max() if name == "GFormula" else 0
    truths = truths_of(study, rules, keywords.get("among"), restricted=road == "rmst")
    assert_true(estimates, truths, EXACT + 5 * error)


def cohorts(layouts=PANELS, **allowed):
    return studies(layouts, untreated_controls=[False, True, False], **allowed)


def subgroup(pick, study):
    """A condition on the treatment would pick different subjects in each arm."""
    return pick(*(x for x in SUBGROUPS if study.world.arms == 1 or "a" not in (x or "")))


@exact("ITT")
def test_assignment(name, pick, draw):
    study = draw(cohorts(EVERY_LAYOUT))
    check(name, pick, study, {None: usual_care})


@exact("PerProtocol")
def test_leaving_at_random(name, pick, draw):
    study = draw(cohorts(EVERY_LAYOUT, confounded=[False]))
    rules, regime = draw_regimes(draw, study, ("static", "history"))
    check(name, pick, study, rules, regime=regime)


@exact("IPCW")
def test_leaving_by_the_past_or_the_outcome(name, pick, draw):
    study = draw(cohorts(EVERY_LAYOUT))
    world = study.world
    rules, regime = draw_regimes(draw, study, FIXED)
    keywords, population = {"regime": regime, "propensity": study.past}, None
    if (
        len(rules) == 1
        and study.effect == "total"
        and not (world.never_stops or world.untreated_controls)
    ):
        alpha3 = {arm: pick(0.6, -0.5, 0.0) for arm in ARMS[: world.arms]}
        population = {
            arm: world.observed(arm, world.leaving_by_outcome(arm, rules[None], value))
            for arm, value in alpha3.items()
        }
        keywords["alpha3"] = alpha3 if world.arms > 1 else alpha3["placebo"]
    check(name, pick, study, rules, population, **keywords)


@exact("IPW")
def test_weighting(name, pick, draw):
    study = draw(cohorts(EVERY_LAYOUT))
    if study.layout == "episodes" and study.world.levels > 2:
        study = draw(cohorts(["episodes"], outcome=["event"], levels=[2]))
    on_panel = study.layout != "episodes"
    rules, regime = draw_regimes(draw, study, ALL if on_panel else RANDOM)
    among = subgroup(pick, study) if on_panel else None
    check(name, pick, study, rules, regime=regime, propensity=study.past, among=among)


@exact("ICE", "DoublyRobust", "TMLE")
def test_iterated_regressions(name, pick, draw):
    study = draw(cohorts())
    borrow = pick(True, False)
    rules, regime = draw_regimes(draw, study, ALL if borrow else FIXED)
    keywords = {"regime": regime, "among": subgroup(pick, study), "outcome": study.present}
    if not borrow:
        keywords |= {"outcome": study.past, "borrow": False, "sweep": pick(False, True)}
    if "GracePeriod" in repr(regime):  # it remembers when x was first 1, and who has started
        keywords["outcome"] += " * C(cum(cum(x) > 0)) * C(lag(cum(a)) > 0)"
    if name != "ICE":
        keywords |= {"propensity": study.past, "bound": 0}
        wrong = {"outcome": "x + a" if borrow else "x"}, {"propensity": "lag(a)"}
        keywords |= pick(*wrong, {})  # one model may be wrong
    check(name, pick, study, rules, **keywords)


@exact("GFormula")
def test_simulation(name, pick, draw):
    study = draw(cohorts())
    rules, regime = draw_regimes(draw, study, ALL)
    keywords = {"regime": regime, "among": subgroup(pick, study), "outcome": study.present}
    if study.world.periods > 1:
        keywords |= {"covariates": {"x": "C(time) * C(lag(a))"}, "propensity": study.past}
    check(name, pick, study, rules, **keywords)
