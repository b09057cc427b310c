"""Models with a coefficient for every treatment history, or every past, and sequential trials."""

import itertools
import math
from collections import Counter
from dataclasses import replace

import jaxcausal as jc
from tests.truth.studies import assert_true, exact, label, labelled, studies
from tests.truth.world import ARMS, Period, before, static, usual_care

LAGS = ("a", "lag(a)", "lag(a, 2)")


def histories(world, periods):
    found = itertools.product(range(world.levels), repeat=periods)
    return [list(x) for x in found if not world.never_stops or list(x) == sorted(x)]


def indicators(world, periods, *conditions):
    """A term for each history of this length, but that of no treatment."""
    return [
        "I({})".format(" & ".join([*conditions, *map("({} == {})".format, LAGS, history[::-1])]))
        for history in histories(world, periods)[1:]
    ]


def by_period(world, time, times):
    return [
        x for t in range(world.periods) for x in indicators(world, t + 1, f"({time} == {times[t]})")
    ]


def with_events(study):
    """A period or an arm without events has no ratio of hazards, so its terms have no truth."""
    quiet = () if "y" in study.world.quiet else study.world.quiet
    return replace(study, world=replace(study.world, quiet=quiet))


def predictions(study, pick, truth):
    """Two histories by name, and the truth of each in each arm."""
    world = study.world
    told = {name: pick(*histories(world, world.periods)[::-1]) for name in "BA"}
    truths = {(arm, x): truth(arm, static(told[x])) for arm in ARMS[: world.arms] for x in told}
    return told, labelled(study.quantity, truths)


@exact("MSM")
def test_marginal_structural_model(name, pick, draw):
    study = with_events(draw(studies()))
    world, keywords = study.world, study.follow_up
    if world.outcome == "event":
        terms = by_period(world, "time", study.times) + ["C(time)"] * (world.periods > 1)
        keywords["horizon"] = study.horizon
    else:
        study = replace(study, world=(world := replace(world, horizon=world.periods - 1)))
        terms = indicators(world, world.periods)
    fit = jc.MSM(
        structural=" + ".join(terms),
        propensity=study.past,
        numerator=pick("C(lag(a))", "1", None),
        link=pick("logit", "identity", "log") if world.outcome == "binary" else None,
        **keywords,
    ).fit(study.data())
    prevented = study.effect == "direct"
    told, truths = predictions(study, pick, lambda *x: world.truth(*x, prevented=prevented))
    assert_true(fit.predict(told).params, truths)


@exact("CoxMSM")
def test_marginal_structural_cox_model(name, pick, draw):
    """With Breslow's rule for ties, a saturated model has each period's share of events."""
    study = draw(studies(["episodes"], outcome=["event"], levels=[2], effect=["direct"], phi3=[0]))
    study = with_events(study)
    world = study.world

    def truth(arm, rule):
        paths = world.futures(arm, rule, prevented=True)
        risks = [0, *(world.mean(paths, t) for t in range(world.horizon + 1))]
        return 1 - math.exp(-sum((b - a) / (1 - a) for a, b in itertools.pairwise(risks)))

    fit = jc.CoxMSM(
        structural=" + ".join(by_period(world, "start", (0, *study.times))),
        propensity=study.past,
        ties="breslow",
        **study.follow_up,
    ).fit(study.data())
    told, truths = predictions(study, pick, truth)
    assert_true(fit.predict(told).at(study.horizon).params, truths)


@exact("SequentialTrials")
def test_sequential_trials(name, pick, draw):
    """A trial starts in each period that leaves time for the whole follow-up."""
    clocks = [(30, 60, 90), (1, 2, 3)]
    study = draw(studies(outcome=["event"], arms=[1], levels=[2], phi3=[0], times=clocks))
    world, arm = study.world, ARMS[0]
    trials = world.periods - world.horizon
    estimand = pick("per_protocol", "intention_to_treat")
    among = pick(None, "x == 1", "a == 1")
    entries = Counter()
    for path, share in world.observed(arm).items():
        for t, (x, a, _, _) in enumerate(path[:trials]):
            if not any(p.a for p in path[:t]) and eval(among or "True", {"x": x, "a": a}):
                entries[path[:t], x] += share

    def truth(a):
        rule = static([a] * world.periods) if estimand == "per_protocol" else usual_care
        return sum(
            share / entries.total() * world.mean(paths, len(past) + world.horizon)
            for (past, x), share in entries.items()
            for paths in [world.onward(arm, rule, past, x, a, study.effect == "direct")]
        )

    fit = jc.SequentialTrials(
        eligible=f"(lag(cum(a)) == 0) & (time <= {study.times[trials - 1]})",
        outcome="a * x" + " * C(followup)" * (world.horizon > 0) + " * C(time)" * (trials > 1),
        estimand=estimand,
        propensity=study.past if estimand == "per_protocol" else None,
        among=among,
        **dict.fromkeys(["horizon", "max_followup"], study.horizon if world.periods > 1 else None),
        **study.follow_up,
    ).fit(study.data())
    assert_true(
        fit.params, labelled("risk", {(arm, "untreated"): truth(0), (arm, "treated"): truth(1)})
    )


def final_outcomes(draw):
    study = draw(studies(outcome=["measured", "binary"], levels=[2]))
    return replace(study, world=replace(study.world, horizon=study.world.periods - 1))


def pasts(world):
    """One past and covariate for each case in which there is a choice of treatment."""
    for t, last, x in itertools.product(range(world.periods), (0, 1), (0, 1)):
        if not last or (t and not world.never_stops):
            yield (Period(0, last, 0, 0),) * t, x


def blip(world, arm, past, x, later):
    """The effect of treatment in this period, if the rule `later` holds from the next."""

    def rule(history, x, natural, usual):
        return {natural: 1} if len(history) == len(past) else later(history, x, natural, usual)

    treated, untreated = (world.mean(world.onward(arm, rule, past, x, a)) for a in (1, 0))
    return treated - untreated


@exact("SNMM")
def test_blips_of_every_past(name, pick, draw):
    """Under eta, the outcome also rises with each treatment's departure from its chance."""
    study = final_outcomes(draw)
    world, arms = study.world, ARMS[: study.world.arms]
    eta = pick(0.3, 0.0) if world.outcome == "measured" else 0.0

    def biased(arm, path):
        excess = [p.a - world.treatment(arm, path[:t], p.x)[1] for t, p in enumerate(path)]
        return (*path[:-1], path[-1]._replace(y=path[-1].y + eta * sum(excess)))

    population = {
        arm: world.observed(arm, {biased(arm, x): share for x, share in world.futures(arm).items()})
        for arm in arms
    }
    terms = {
        f"I((time == {study.times[len(past)]}) * (lag(a) == {before(past)}) * (x == {x}) * 1)": (
            past,
            x,
        )
        for past, x in pasts(world)
    }
    fit = jc.SNMM(
        blip=" + ".join(["0", *terms]),
        propensity=study.past,
        outcome=pick(study.past, None),
        propensity_on="completers" if world.phi3 else pick("completers", "all"),
        eta=eta,
        adjustment=pick("current", "cumulative"),
        **study.follow_up,
    ).fit(study.data(population))
    never = static([0] * world.periods)

    def no_more(past, x, natural, usual):
        return {before(past) * world.never_stops: 1}

    truths = labelled("mean", {(arm, None): world.truth(arm, never) for arm in arms})
    for arm, (term, case) in itertools.product(arms, terms.items()):
        truths[label("psi", arm if arms[1:] else None, term)] = blip(world, arm, *case, no_more)
    assert_true(fit.params, truths)


@exact("OptimalRegime")
def test_best_rule(name, pick, draw):
    study = final_outcomes(draw)
    world, better = study.world, pick("lower", "higher")

    def best(arm):
        def rule(past, x, natural, usual):
            if world.never_stops and before(past):
                return {1: 1}
            return {int((blip(world, arm, past, x, rule) > 0) == (better == "higher")): 1}

        return world.truth(arm, rule)

    terms = "x * lag(a)" if world.periods > 1 and not world.never_stops else "x"
    estimator = jc.OptimalRegime(blip=terms, propensity=terms, better=better, **study.follow_up)
    truths = labelled("mean", {(arm, None): best(arm) for arm in ARMS[: world.arms]})
    assert_true(estimator.fit(study.data()).params, truths)
