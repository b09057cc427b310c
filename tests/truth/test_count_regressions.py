"""Regressions for a count: the iterated ones, and the negative binomial."""

import itertools

import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc
from tests.truth import test_eta
from tests.truth.regimes import ALL, FIXED
from tests.truth.studies import assert_true, draw_regimes, exact, labelled, studies
from tests.truth.test_regimes import check, cohorts, subgroup
from tests.truth.world import ARMS, between

ITERATED = ("ICE", "DoublyRobust", "TMLE")


def regressions(name, pick, draw, study):
    """The rules, and keywords in which one of the two models may be wrong."""
    borrow = pick(True, False)
    rules, regime = draw_regimes(draw, study, ALL if borrow else FIXED)
    keywords = {"regime": regime, "among": subgroup(pick, study), "outcome": study.present}
    if not borrow:
        keywords |= {"outcome": study.past, "borrow": False}
    if "GracePeriod" in repr(regime):  # it remembers when x was first 1, and who has started
        keywords["outcome"] += " * C(cum(cum(x) > 0)) * C(lag(cum(a)) > 0)"
    if name != "ICE":
        keywords |= {"propensity": study.past, "bound": 0}
        keywords |= pick({"outcome": "x + a" if borrow else "x"}, {"propensity": "lag(a)"}, {})
    return rules, keywords | pick({}, {}, {"link": "identity"})


@pytest.mark.slow
@exact(*ITERATED)
def test_iterated_regressions(name, pick, draw):
    study = draw(cohorts(outcome=["count"]))
    rules, keywords = regressions(name, pick, draw, study)
    check(name, pick, study, rules, **keywords)


@pytest.mark.slow
@exact(*ITERATED)
def test_hidden_confounding(name, pick, draw):
    study = draw(studies(outcome=["count"]))
    rules, keywords = regressions(name, pick, draw, study)
    test_eta.check(name, pick, study, rules, **keywords)


@exact("NegativeBinomial")
def test_rates(name, pick, draw):
    """Each count takes two values, which lie close enough for no dispersion, or far apart.

    Follow-up is shorter at a high rate, so the crude rate is not the standardised one.
    """
    seed, arms, spread = pick(*range(1000)), ARMS[: pick(2, 3, 1)], pick(20, 1)
    rates = {(arm, x): between(0.5, 2, seed, arm) * 3**x for arm in arms for x in (0, 1)}
    rows = []
    for (arm, x), years in itertools.product(rates, (1.5, 4.0)):
        mean, share = rates[arm, x] * years, (0.3 + 0.4 * x) * (3 if x == (years < 2) else 1)
        low = spread * np.floor(mean / spread)
        high = (mean - low) / spread
        rows += [
            (arm, x, years, low, share * (1 - high)),
            (arm, x, years, low + spread, share * high),
        ]
    frame = pd.DataFrame(rows, columns=["arm", "x", "years", "y", "w"])
    roles = {"arm": "arm", "control": "placebo"} if len(arms) > 1 else {}
    data = jc.Panel(frame, outcome="y", weights="w", **roles)
    fit = jc.NegativeBinomial(covariates="x", exposure="years").fit(data)
    truths = {(arm, None): 0.3 * rates[arm, 0] + 0.7 * rates[arm, 1] for arm in arms}
    assert_true(fit.params, labelled("rate", truths))
    assert (fit.dispersion > 0) == (spread > 1)
