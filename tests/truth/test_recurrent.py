"""The estimators of a mean count on start-stop rows, and its rate while alive."""

from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc
from tests.truth import test_eta
from tests.truth.layouts import rows_of
from tests.truth.regimes import FIXED, RANDOM
from tests.truth.studies import Study, assert_true, draw_regimes, exact, labelled, studies
from tests.truth.test_regimes import check
from tests.truth.world import ARMS, World, coin, usual_care

pytestmark = pytest.mark.slow


@dataclass(frozen=True)
class DeathComesLast(World):
    """A period's events come before its deaths, so they are the same if those are prevented."""

    def endings(self, arm, past, x, a, prevented=False):
        events = super().endings(arm, past, x, a, prevented=True)
        dying = sum(p for (d, _), p in super().endings(arm, past, x, a, prevented).items() if d)
        law = {(d, y): p * q for d, p in coin(dying).items() for (_, y), q in events.items()}
        return {ending: share for ending, share in law.items() if share}


@dataclass(frozen=True)
class Recurrent(Study):
    def data(self, population=None):
        world, times = self.world, self.times[: self.world.periods]
        rows = rows_of(population or world.population(), times)
        rows = rows.assign(start=np.array([0, *times])[rows["t"]], end=times[-1])
        if self.staggered:  # the study ends a period sooner for a third of the population
            late = rows[rows["time"] < times[-1]]
            late = late.assign(id=-1 - late["id"], w=late["w"] / 2, end=times[-2])
            rows = pd.concat([rows, late])
        roles = {"id": "id", "start": "start", "stop": "time", "end": "end", "treatment": "a"}
        roles |= {"competing": "d"} if world.competing else {}
        roles |= {"arm": "arm", "control": "placebo"} if world.arms > 1 else {}
        episodes = jc.Episodes(rows, **roles, event="y", weights="w", recurrent=True)
        return episodes if self.layout == "episodes" else episodes.to_panel(times[0])


def recurrent(draw, pick, layouts=("episodes", "episodes", "to_panel"), **allowed):
    allowed = {"periods": [2, 3], "loss": [("after",), ()], "levels": [2], **allowed}
    study = draw(studies(["long"], outcome=["count"], times=[(30, 60, 90), (1, 2, 3)], **allowed))
    world = DeathComesLast(**asdict(study.world)) if study.effect == "direct" else study.world
    staggered = world.periods > 1 and pick(True, False)
    return Recurrent(world, pick(*layouts), study.times, study.effect, staggered)


@exact("ITT")
def test_assignment(name, pick, draw):
    check(name, pick, recurrent(draw, pick), {None: usual_care})


@exact("PerProtocol")
def test_leaving_at_random(name, pick, draw):
    study = recurrent(draw, pick, confounded=[False])
    rules, regime = draw_regimes(draw, study, ("static", "history"))
    check(name, pick, study, rules, regime=regime)


@exact("IPCW", "IPW")
def test_weighting(name, pick, draw):
    study = recurrent(draw, pick)
    rules, regime = draw_regimes(draw, study, RANDOM if name == "IPW" else FIXED)
    check(name, pick, study, rules, regime=regime, propensity=study.past)


@exact("ITT")
def test_loss_by_the_total_count(name, pick, draw):
    allowed = {"loss": [("after",)], "phi3": [-0.3, 0.4], "effect": ["total"], "quiet": [()]}
    check(name, pick, recurrent(draw, pick, ["episodes"], **allowed), {None: usual_care})


@exact("IPCW")
def test_leaving_by_the_total_count(name, pick, draw):
    study = recurrent(draw, pick, ["episodes"], effect=["total"], never_stops=[False])
    world, (rules, regime) = study.world, draw_regimes(draw, study, FIXED)
    rule, regime = (rules["B"], regime["B"]) if len(rules) > 1 else (rules[None], regime)
    alpha3 = {arm: pick(0.3, -0.25) for arm in ARMS[: world.arms]}
    population = {
        arm: world.observed(arm, world.leaving_by_outcome(arm, rule, value))
        for arm, value in alpha3.items()
    }
    keywords = {"regime": regime, "alpha3": alpha3 if world.arms > 1 else alpha3["placebo"]}
    check(name, pick, study, {None: rule}, population, propensity=study.past, **keywords)


@exact("IPW", "IPCW")
def test_hidden_confounding_at_entry(name, pick, draw):
    study = recurrent(draw, pick, ["episodes"], periods=[1], loss=[()])
    rules, regime = draw_regimes(draw, study, RANDOM if name == "IPW" else FIXED)
    test_eta.check(name, pick, study, rules, regime=regime, propensity=study.past)


@exact("IPW")
def test_the_rate_while_alive(name, pick, draw):
    study = recurrent(draw, pick, phi3=[0.0])
    world, (rules, regime) = study.world, draw_regimes(draw, study, RANDOM)

    def rate(arm, rule):
        paths = world.futures(arm, rule, prevented=study.effect == "direct")
        periods = sum(p * min(len(path), world.horizon + 1) for path, p in paths.items())
        return world.mean(paths) / (periods * study.times[0])

    fit = jc.IPW(regime=regime, propensity=study.past, **study.follow_up).fit(study.data())
    truths = {(arm, x): rate(arm, rules[x]) for arm in ARMS[: world.arms] for x in rules}
    assert_true(fit.rate(study.horizon).params, labelled("rate", truths))
