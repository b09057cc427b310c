"""Subgroups, tilted populations and grace periods in the data's own time, on start-stop rows."""

import pytest

import jaxcausal as jc
from tests.truth import regimes
from tests.truth.studies import assert_true, draw_regimes, exact, labelled, studies
from tests.truth.test_recurrent import recurrent
from tests.truth.test_regimes import check, subgroup

pytestmark = pytest.mark.slow


def on_episodes(draw, pick, **allowed):
    if pick(False, False, True):
        return recurrent(draw, pick, ["episodes"], **allowed)
    return draw(studies(["episodes"], outcome=["event"], levels=[2], **allowed))


@exact("IPW")
def test_subgroups(name, pick, draw):
    study = on_episodes(draw, pick)
    rules, regime = draw_regimes(draw, study, regimes.RANDOM)
    among = subgroup(pick, study) or "x == 0"
    check(name, pick, study, rules, regime=regime, propensity=study.past, among=among)


@exact("IPW")
def test_tilted_populations(name, pick, draw):
    study = on_episodes(draw, pick, arms=[1], phi3=[0.0])
    world = study.world
    rules, regime = draw_regimes(draw, study, regimes.FIXED)
    least = {x: min(world.treatment("placebo", (), x).values()) for x in (0, 1)}
    between = sum(least.values()) / 2
    overlap, trim = pick((True, 0.0), (False, between), (True, between))
    among = pick(None, "a == 1")

    def truth(rule):
        starts = [
            (
                share * (least[x] >= trim) * (least[x] * (1 - least[x])) ** overlap,
                world.onward("placebo", rule, (), x, a, study.effect == "direct"),
            )
            for x, a, share in world.openings("placebo", ())
            if among is None or a == 1
        ]
        return sum(h * world.mean(paths) for h, paths in starts) / sum(h for h, _ in starts)

    estimator = jc.IPW(
        regime=regime,
        propensity=study.past,
        population="overlap" if overlap else "all",
        trim=trim,
        among=among,
        horizon=study.horizon,
        **study.follow_up,
    )
    truths = labelled(study.quantity, {("placebo", x): truth(rules[x]) for x in rules})
    assert_true(estimator.fit(study.data()).params, truths)


@exact("IPW")
def test_grace_periods_in_time(name, pick, draw):
    if pick(False, False, True):
        study = draw(studies(levels=[2], periods=[2, 3], times=[(30, 60, 90)]))
    else:
        study = on_episodes(draw, pick, periods=[2, 3])
    _, periods, uniform, when, stay = draw(regimes.regimes(study.world, ["grace"]))
    rule, _ = regimes.both(study.world, study.past, "grace", periods, uniform, when, stay)
    regime = jc.GracePeriod(
        time=(periods - 1) * study.times[0], uniform=uniform, when=when, stay=stay
    )
    among = subgroup(pick, study)
    check(name, pick, study, {None: rule}, regime=regime, propensity=study.past, among=among)
