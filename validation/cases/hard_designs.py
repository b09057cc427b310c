"""Designs in which the plain sandwich fails: few clusters, subjects or events, heavy weights, and
a weak instrument."""

import dataclasses
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxcausal as jc
from jaxcausal.simulate import Study
from validation.case import Case
from validation.cases import compliance, likelihood, regimes, trials

PSI = "psi[Intercept]"
hard = partial(Case, hard=True)
models, trial = compliance.models, compliance.trial


def in_clusters(simulate: Callable[..., Study], count: int, spread: float) -> Callable[..., Study]:
    """Each arm in half of `count` clusters. The largest is typically five times the smallest or
    more, and each adds a normal effect with this `spread` to its subjects' outcomes."""

    def study(n: int, *, seed: int = 0) -> Study:
        whole, generator = simulate(n, seed=seed), np.random.default_rng([seed, 1])
        frame, half = whole.frame, count // 2
        subject = pd.factorize(frame.get("id", frame.index))[0]
        arm = pd.factorize(frame["arm"])[0][np.unique(subject, return_index=True)[1]]
        site = np.empty(len(arm), int)
        for code in (0, 1):
            members, sizes = np.flatnonzero(arm == code), generator.lognormal(0, 0.8, half)
            counts = 3 + generator.multinomial(len(members) - 3 * half, sizes / sizes.sum())
            site[members] = code * half + np.repeat(np.arange(half), counts)
        frame = frame.assign(site=site[subject])
        if spread:
            frame["y"] += generator.normal(0, spread, count)[site[subject]]
        return dataclasses.replace(whole, frame=frame, roles={**whole.roles, "cluster": "site"})

    return study


def measured(n: int, *, seed: int = 0) -> Study:
    """`n` an arm, with six covariates, an outcome with a standard deviation of 1, and no effect."""
    generator = np.random.default_rng(seed)
    frame = pd.DataFrame(generator.normal(size=(2 * n, 6)), columns=list("abcdef"))
    frame["arm"], frame["y"] = (
        np.arange(2 * n) % 2,
        0.6 * frame["a"] + generator.normal(0, 0.8, 2 * n),
    )
    return Study(frame, pd.Series({"difference": 0.0}), {"outcome": "y", "arm": "arm"})


def responders_in_clusters(n: int, *, seed: int = 0) -> Study:
    study = in_clusters(measured, 10, 0.4)(n, seed=seed)
    return dataclasses.replace(study, frame=study.frame.assign(y=study.frame["y"] > 0.8))


def rare(n: int, *, risks: tuple[float, float], seed: int = 0) -> Study:
    """`n` an arm, with a yes or no outcome."""
    arm = np.arange(2 * n) % 2
    frame = pd.DataFrame(
        {"arm": arm, "y": np.random.default_rng(seed).random(2 * n) < np.take(risks, arm)}
    )
    truth = pd.Series({"mean[0]": risks[0], "difference": risks[1] - risks[0]})
    return Study(frame, truth, {"outcome": "y", "arm": "arm"})


def rare_in_time(n: int, *, rates: tuple[float, float], seed: int = 0) -> Study:
    """`n` an arm, with constant hazards. A third are censored before time 1."""
    generator, arm, hazards = np.random.default_rng(seed), np.arange(2 * n) % 2, np.array(rates)
    failure, censoring = generator.exponential(1 / hazards[arm]), generator.uniform(0, 3, 2 * n)
    frame = pd.DataFrame(
        {"arm": arm, "t": np.minimum(failure, censoring), "d": failure <= censoring}
    )
    risks = -np.expm1(-hazards)
    truth = {"difference": risks[1] - risks[0], "rmst[0]": risks[0] / hazards[0]}
    truth |= {"ratio": risks[1] / risks[0], "hazard_ratio": rates[1] / rates[0]}
    return Study(frame, pd.Series(truth), {"stop": "t", "event": "d", "arm": "arm"}, jc.Episodes)


def rare_and_confounded(n: int, *, seed: int = 0) -> Study:
    """Those at highest risk are seldom left untreated, so their events carry large weights."""
    generator = np.random.default_rng(seed)
    x = generator.normal(size=n)
    a = generator.random(n) < expit(x)
    y = generator.random(n) < 0.025 * np.exp(0.5 * x - 0.125 - 0.3 * a)
    truth = pd.Series({"mean[never]": 0.025, "difference": 0.025 * np.expm1(-0.3)})
    return Study(
        pd.DataFrame({"x": x, "a": a * 1, "y": y}), truth, {"outcome": "y", "treatment": "a"}
    )


def smaller(cases: list[Case], name: str, n: int, **changes: str) -> Case:
    """A case from another module, with `n` an arm."""
    case = next(case for case in cases if case.name == name)
    title = f"{name}{', psi' * ('label' in changes)}, {n} an arm"
    return dataclasses.replace(case, name=title, n=n, hard=True, **changes)


by_one = jc.ITT(horizon=1)
weighted = jc.IPW(regime={"never": 0, "always": 1}, propensity="x")
weak = partial(jc.simulate.instrument_trial, compliers=0.07)

CASES = [
    *(
        hard(f"ITT, {x} clusters", jc.ITT(), in_clusters(measured, x, 0.5), 10 * x, "difference")
        for x in (6, 8, 12, 20)
    ),
    hard("ITT, responders in 10 clusters", jc.ITT(), responders_in_clusters, 100, "difference"),
    hard("IPCW, 12 clusters", jc.IPCW(**models), in_clusters(trial, 12, 4), 150, "difference"),
    hard("SNMM, 8 clusters", jc.SNMM(**models), in_clusters(trial, 8, 4), 150, "difference"),
    hard(
        "MMRM, 8 clusters",
        jc.MMRM(covariates="base"),
        in_clusters(trials.dropout, 8, 2),
        60,
        "difference",
    ),
    hard(
        "RPSFTM, 8 clusters", jc.RPSFTM(), in_clusters(jc.simulate.switching_trial, 8, 0), 100, PSI
    ),
    smaller(compliance.CASES, "IPCW", 30),
    smaller(compliance.CASES, "IPCW", 50),
    smaller(compliance.CASES, "SNMM", 50),
    smaller(compliance.CASES, "SNMM", 50, label="psi[new, Intercept]"),
    smaller(compliance.CASES, "SNDM, bounded g", 50),
    smaller(regimes.CASES, "ICE, compliers", 30),
    smaller(regimes.CASES, "DoublyRobust", 40),
    smaller(likelihood.CASES, "beta_mar, loss integrated out", 50),
    smaller(trials.CASES, "ReferenceBased", 30),
    hard(
        "ITT, six covariates, 30 an arm",
        jc.ITT(),
        measured,
        30,
        "difference",
        lambda fit: fit.adjusted("a + b + c + d + e + f"),
    ),
    hard(
        "ITT, hazard ratio, 30 an arm",
        jc.ITT(),
        partial(rare_in_time, rates=(0.5, 0.3)),
        30,
        "hazard_ratio",
        lambda fit: fit.hazard_ratio(),
    ),
    hard("SNFTM, 150 subjects", jc.SNFTM(propensity="x"), jc.simulate.survival_cohort, 150, PSI),
    hard(
        "IPCW, alpha3, heavy weights",
        jc.IPCW(**models, alpha3=0.03),
        partial(trial, alpha3=0.03),
        500,
        "difference",
    ),
    hard(
        "IPCW, heavy weights", jc.IPCW(**models), partial(trial, confounding=1.0), 500, "difference"
    ),
    hard("ITT, 0.2 events expected", jc.ITT(), partial(rare, risks=(0.01, 0.06)), 20, "mean[0]"),
    hard(
        "ITT, 0.2 against 1.2 events", jc.ITT(), partial(rare, risks=(0.01, 0.06)), 20, "difference"
    ),
    hard("ITT, 2 against 5 events", jc.ITT(), partial(rare, risks=(0.02, 0.05)), 100, "difference"),
    hard(
        "ITT, 1 against 3 events, on Episodes",
        by_one,
        partial(rare_in_time, rates=(0.02, 0.06)),
        60,
        "difference",
    ),
    hard(
        "ITT, rmst with 2 events",
        by_one,
        partial(rare_in_time, rates=(0.04, 0.1)),
        60,
        "rmst[0]",
        lambda fit: fit.rmst(1),
    ),
    hard(
        "ITT, ratio of 5 to 8 events",
        by_one,
        partial(rare_in_time, rates=(0.17, 0.1)),
        60,
        "ratio",
        lambda fit: fit.ratio(),
    ),
    hard("IPW, 3 weighted events", weighted, rare_and_confounded, 300, "mean[never]"),
    hard("IPW, 3 against 3 weighted events", weighted, rare_and_confounded, 300, "difference"),
    hard("SNMM, instrument with F near 3", jc.SNMM(instrument="z"), weak, 500, PSI),
    hard("SNMM, instrument with F near 10", jc.SNMM(instrument="z"), weak, 2000, PSI),
    hard(
        "SNMM, mean, instrument with F near 10",
        jc.SNMM(instrument="z"),
        weak,
        2000,
        "mean",
        most_studies=200,
    ),
]
