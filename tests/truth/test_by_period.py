"""Structural models of the outcome of every visit, and of the count of every period."""

import itertools
from collections import Counter
from dataclasses import replace

import pytest

import jaxcausal as jc
from tests.truth.studies import assert_true, exact, label, labelled, studies
from tests.truth.test_structural import by_period, histories, pasts, predictions, with_events
from tests.truth.world import ARMS, before, static

LAYOUTS = ("long", "wide")


def repeated_outcomes(draw, pick, **allowed):
    """A study, and its population. In some, a visit may be missed and the next one attended."""
    study = draw(studies(LAYOUTS, outcome=["measured", "binary"], periods=[2, 3], **allowed))
    world = study.world
    if world.phi3:  # it selects on the outcome of the last visit
        study = replace(study, world=(world := replace(world, horizon=world.periods - 1)))
    if "within" in world.loss or pick(False, False, True):
        return study, world.population(), study.follow_up
    population = {arm: with_missed_visits(world, arm) for arm in ARMS[: world.arms]}
    return study, population, study.follow_up | {"censoring": study.present}


def with_missed_visits(world, arm):
    found = Counter()
    for path, whole in world.observed(arm).items():
        for missed in itertools.product((False, True), repeat=len(path)):
            share, seen = whole, []
            for t, (period, misses) in enumerate(zip(path, missed, strict=True)):
                chance = world.number(0.1, 0.4, "missed", arm, path[:t], period.x, period.a)
                share *= chance if misses else 1 - chance
                seen.append(period._replace(y=None) if misses else period)
            found[tuple(seen)] += share
    return found


@exact("MSM")
def test_means_at_every_visit(name, pick, draw):
    study, population, keywords = repeated_outcomes(draw, pick)
    world = study.world
    fit = jc.MSM(
        structural=" + ".join([*by_period(world, "time", study.times), "C(time)"]),
        propensity=study.past,
        numerator=pick("C(lag(a))", "1", None),
        link=pick("logit", "identity", "log") if world.outcome == "binary" else None,
        repeated=True,
        **keywords,
    ).fit(study.data(population))
    told = {name: pick(*histories(world, world.periods)[::-1]) for name in "BA"}
    predicted = fit.predict(told)
    for visit in range(world.periods):
        truths = {
            (arm, x): world.mean(world.futures(arm, static(told[x])), visit)
            for arm, x in itertools.product(ARMS[: world.arms], told)
        }
        assert_true(predicted.at(study.times[visit]).params, labelled("mean", truths))


@pytest.mark.slow
@exact("MSM")
def test_hidden_confounding_of_every_visit(name, pick, draw):
    study, population, keywords = repeated_outcomes(draw, pick, phi3=[0.0], levels=[2])
    world = study.world
    fit = jc.MSM(
        structural=" + ".join([*by_period(world, "time", study.times), "C(time)"]),
        propensity=study.past,
        eta=[0.3, -0.2],
        bias="x",
        repeated=True,
        **keywords,
    ).fit(study.data(population))
    told, truths = predictions(
        study, pick, lambda *x: world.confounded_truth(*x, lambda x: 0.3 - 0.2 * x)
    )
    assert_true(fit.predict(told).at(study.horizon).params, truths)


@exact("SNMM")
def test_blips_of_every_past_at_every_visit(name, pick, draw):
    study, population, keywords = repeated_outcomes(draw, pick, levels=[2])
    world, arms = study.world, ARMS[: study.world.arms]
    terms = {
        f"I((time == {study.times[len(past)]}) * (lag(a) == {before(past)}) * (x == {x}) * "
        f"(elapsed == {visit - len(past)}) * 1)": (past, x, visit)
        for past, x in pasts(world)
        for visit in range(len(past), world.periods)
    }
    fit = jc.SNMM(
        blip=" + ".join(["0", *terms]),
        propensity=study.past,
        outcome=pick("x * C(elapsed)", None),
        repeated=True,
        **keywords,
    ).fit(study.data(population))

    def blip(arm, past, x, visit):
        def rule(history, x, natural, usual):
            return {
                natural if len(history) == len(past) else before(history) * world.never_stops: 1
            }

        treated, untreated = (world.onward(arm, rule, past, x, a) for a in (1, 0))
        return world.mean(treated, visit) - world.mean(untreated, visit)

    never = {arm: world.futures(arm, static([0] * world.periods)) for arm in arms}
    truths = labelled("mean", {(arm, None): world.mean(never[arm], -1) for arm in arms})
    for arm, (term, case) in itertools.product(arms, terms.items()):
        truths[label("psi", arm if arms[1:] else None, term)] = blip(arm, *case)
    assert_true(fit.params, truths)


@pytest.mark.slow
@exact("MSM")
def test_counts_of_every_period(name, pick, draw):
    study = with_events(draw(studies(outcome=["count"])))
    world, prevented = study.world, study.effect == "direct"
    eta = pick(0.3, 0.0) * (world.levels == 2 and not world.phi3)
    fit = jc.MSM(
        structural=" + ".join(
            by_period(world, "time", study.times) + ["C(time)"] * (world.periods > 1)
        ),
        propensity=study.past,
        numerator=pick("C(lag(a))", "1", None),
        horizon=study.horizon,
        eta=eta,
        **study.follow_up,
    ).fit(study.data())
    told, truths = predictions(
        study, pick, lambda *x: world.confounded_truth(*x, lambda x: eta, prevented=prevented)
    )
    assert_true(fit.predict(told).params, truths)
