"""Worlds in which each subject has a hidden outcome on protocol, to which treatment adds."""

from collections import Counter
from dataclasses import asdict, dataclass, replace

import jaxcausal as jc
from tests.truth.studies import assert_true, exact, label, labelled, studies
from tests.truth.world import ARMS, World, before, between, coin, expit

VALUES = (-1.1, -0.4, 0.1, 0.5, 1.2, 1.9)


@dataclass(frozen=True)
class Stratum(World):
    """Those whose outcome on protocol is `hidden`. It moves x, and under alpha3 treatment too."""

    hidden: float = 0.0
    psi: tuple = (0.0, 0.0)  # of a, and of a * x
    alpha3: float = 0.0

    def covariate(self, arm, past):
        return coin(self.number(0.2, 0.8, "x", arm if past else None, past, self.hidden))

    def treatment(self, arm, past, x):
        if self.never_stops and before(past):
            return {1: 1}
        odds = self.number(0, 0.5, "a", arm, past, x) + (1 - 2 * x * (arm == "drug"))
        return coin(expit(-odds - self.alpha3 * self.hidden))

    def endings(self, arm, past, x, a, prevented=False):
        if len(past) < self.periods - 1:
            return {(0, x): 1}
        periods = [*((p.x, p.a) for p in past), (x, a)]
        return {(0, self.hidden + sum(a * (self.psi[0] + self.psi[1] * x) for x, a in periods)): 1}


def additive(study, psi, alpha3=0.0, values=VALUES):
    """The data, given each arm's psi, and the mean outcome on protocol in every arm."""
    world = replace(study.world, horizon=study.world.periods - 1)
    sizes = {u: between(1, 3, world.seed, u) for u in values}
    shares = {u: size / sum(sizes.values()) for u, size in sizes.items()}
    population = {arm: Counter() for arm in psi}
    for arm, found in population.items():
        for u, share in shares.items():
            stratum = Stratum(**asdict(world), hidden=u, psi=psi[arm], alpha3=alpha3)
            found.update({path: share * part for path, part in stratum.observed(arm).items()})
    return study.data(population), sum(u * share for u, share in shares.items())


def measured(*layouts, **allowed):
    return studies(*layouts, **{"outcome": ["measured"], "levels": [2], **allowed})


def effects(study, pick, modified=True):
    arms = ARMS[: study.world.arms]
    return {arm: (pick(-0.8, 0.0, 0.3), pick(0.5, 0.0) * modified) for arm in arms}


def truths(psi, mean, unit=1):
    found = labelled("mean", {(arm, None): mean for arm in psi})
    for arm, values in psi.items():
        for term, value in zip(("Intercept", "x"), values, strict=True):
            found[label("psi", arm if len(psi) > 1 else None, term)] = value / unit
    return found


@exact("SNDM", "SNMM")
def test_selection_on_the_hidden_outcome(name, pick, draw):
    study = draw(measured())
    psi, alpha3 = effects(study, pick), pick(0.4, -0.3, 0.0)
    data, mean = additive(study, psi, alpha3)
    keywords = {"blip": "1 + x", "propensity": study.past, "alpha3": alpha3, **study.follow_up}
    risk_set = pick("auto", "until_departure")
    fit = getattr(jc, name)(risk_set=risk_set, **keywords).fit(data)
    assert_true(fit.params, truths(psi, mean))


@exact("IPCW")
def test_what_keeps_subjects_on_one_regime_takes_them_off_the_other(name, pick, draw):
    study = draw(measured())
    psi, alpha3 = effects(study, pick, modified=False), pick(0.4, -0.3)
    data, mean = additive(study, psi, alpha3)
    regime, alpha3 = {"never": 0, "always": 1}, {"never": alpha3, "always": -alpha3}
    fit = jc.IPCW(regime=regime, propensity=study.past, alpha3=alpha3, **study.follow_up).fit(data)
    gains = {(arm, x): regime[x] * study.world.periods * psi[arm][0] for arm in psi for x in regime}
    assert_true(fit.params, labelled("mean", {case: mean + gain for case, gain in gains.items()}))


@exact("SNDM", "SNMM")
def test_the_arm_as_an_instrument(name, pick, draw):
    study, psi = draw(measured(arms=[2])), pick(-0.8, 0.0, 0.3)
    data, mean = additive(study, dict.fromkeys(ARMS[:2], (psi, 0)), alpha3=0.5)
    fit = getattr(jc, name)(instrument="arm", **study.follow_up).fit(data)
    assert_true(fit.params, {"psi[Intercept]": psi, "mean": mean})


@exact("TwoActiveSMM")
def test_two_active_treatments(name, pick, draw):
    study = draw(measured(arms=[2]))
    psi = effects(study, pick, modified=False)
    data, _ = additive(study, psi, alpha3=0.5)
    estimator = jc.TwoActiveSMM(covariates="x", full_compliance=1, **study.follow_up)
    difference = study.world.periods * (psi["drug"][0] - psi["placebo"][0])
    assert_true(estimator.fit(data).params, {"difference": difference})


@exact("ContinuousSNMM", "ContinuousSNDM")
def test_effects_per_unit_of_time(name, pick, draw):
    study = replace(draw(measured(["to_panel"])), layout="episodes")
    psi = effects(study, pick)
    data, mean = additive(study, psi)
    hazard = "C(start) * x" if study.world.periods > 1 else "x"
    keywords = {"blip": "1 + x", "hazard": hazard, "covariates": "same_row", "ties": "breslow"}
    fit = getattr(jc, name)(**keywords, **study.follow_up).fit(data)
    assert_true(fit.params, truths(psi, mean, unit=study.times[0]))


@exact("MarginalLikelihood")
def test_likelihood_of_a_binary_outcome(name, pick, draw):
    study = draw(measured(outcome=["binary"]))
    alpha3, arms = pick(0.6, 0.0), ARMS[: study.world.arms]
    data, mean = additive(study, dict.fromkeys(arms, (0, 0)), alpha3, values=(0, 1))
    covariates = {"x": jc.Regression("1", per_period=True)}
    keywords = {"propensity": study.past, "alpha3": alpha3, **study.follow_up}
    fit = jc.MarginalLikelihood(covariates=covariates, **keywords).fit(data)
    assert_true(fit.params, labelled("mean", {(arm, None): mean for arm in arms}))
