"""The g-formula's mean counts."""

from dataclasses import dataclass, replace

import pytest
from hypothesis import strategies as st

import jaxcausal as jc
from tests.truth import test_eta, test_regimes
from tests.truth.regimes import ALL
from tests.truth.studies import draw_regimes, exact, studies
from tests.truth.test_regimes import cohorts, subgroup
from tests.truth.world import World, coin


def models(study):
    if study.world.periods == 1:
        return {"outcome": study.present}
    covariates = {"x": "C(time) * C(lag(a))"}
    return {"outcome": study.present, "covariates": covariates, "propensity": study.past}


@pytest.mark.slow
@exact("GFormula")
def test_counts(name, pick, draw):
    study = draw(cohorts(outcome=["count"]))
    rules, regime = draw_regimes(draw, study, ALL)
    among = subgroup(pick, study)
    test_regimes.check(name, pick, study, rules, regime=regime, among=among, **models(study))


@pytest.mark.slow
@exact("GFormula")
def test_counts_under_eta(name, pick, draw):
    study = draw(studies(outcome=["count"]))
    rules, regime = draw_regimes(draw, study, ALL)
    among = subgroup(pick, study)
    test_eta.check(name, pick, study, rules, regime=regime, among=among, **models(study))


@dataclass(frozen=True)
class Relapsing(World):
    """Every law depends on the last count too. Those who die have other counts than the rest."""

    def number(self, low, high, name, arm, past, *now):
        return super().number(low, high, name, arm, past, *now, past[-1].y if past else 0)

    def endings(self, arm, past, x, a, prevented=False):
        dies = self.number(0.05, 0.25, "d", arm, past, x, a) * (self.competing and not prevented)
        found = {}
        for d, share in coin(dies).items():
            odds = {y: self.number(1, 3, "y", arm, past, x, a, d, y) for y in (0, 1, 3)}
            found |= {(d, y): share * own / sum(odds.values()) for y, own in odds.items() if share}
        return found


@pytest.mark.slow
@exact("GFormula")
def test_counts_that_feed_back(name, pick, draw):
    allowed = {"periods": [2], "horizon": [1], "levels": [2], "arms": [1], "quiet": [()]}
    study = draw(studies(outcome=["count"], never_stops=[False], **allowed))
    study = replace(study, world=Relapsing(**vars(study.world)))
    least = draw(st.sampled_from([1, 3]))

    def rule(past, x, natural, usual):
        return {int(past[-1].y >= least if past else x): 1}

    regime = jc.ModifiedRegime(f"where(time == {study.times[0]}, x, lag(y) >= {least})")
    saturated = f"{study.present} * C(lag(y))"
    keywords = {"covariates": {"x": "C(lag(a)) * C(lag(y))"}, "outcome": saturated}
    keywords["propensity"] = "x"
    keywords |= {key: saturated for key in study.follow_up if key in ("censoring", "competing")}
    test_regimes.check(name, pick, study, {None: rule}, regime=regime, **keywords)
