"""Grace periods, and regimes that modify the natural treatment."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxcausal as jc
from jaxcausal.simulate import Study
from validation.case import Case

cohort = partial(jc.simulate.threshold_cohort, loss=0.15)
WEIGHTS = {"propensity": "cd4", "censoring": "cd4"}
CAP = jc.ModifiedRegime("minimum(a, 1)")
ITERATED = "x * C(a) + lag(cum(a))"


def _dose_chances(x: np.ndarray) -> np.ndarray:
    """Of the levels 0, 1 and 2, by proportional odds."""
    above = expit(1.6 * x[:, None] - np.array([0.0, 1.2]))
    return -np.diff(above, axis=1, prepend=1.0, append=0.0)


def _flare(a: np.ndarray) -> np.ndarray:
    return expit(0.6 - 0.8 * a)


def dose_study(n: int, *, periods: int = 3, seed: int = 0) -> Study:
    """A dose of 0, 1 or 2, which a flare x raises and which prevents the next. The truth is CAP's.

    The outcome rises by 0.5 for each unit of dose, and by 2 with a flare in the last period.
    """
    generator, a, rows, total = np.random.default_rng(seed), np.zeros(n), [], np.zeros(n)
    for time in range(periods):
        x = (generator.random(n) < _flare(a)) * 1
        a = (generator.random((n, 1)) > _dose_chances(x).cumsum(axis=1)[:, :2]).sum(axis=1)
        total += a
        y = 0.5 * total + 2 * x + generator.normal(size=n) if time == periods - 1 else np.nan
        rows.append(pd.DataFrame({"id": np.arange(n), "time": time, "x": x, "a": a, "y": y}))
    doses, truth = np.arange(3), {}
    for name, given in (("natural", doses), ("cap", np.minimum(doses, 1))):
        flare, mean = _flare(np.zeros(1))[0], 0.0
        for _ in range(periods):
            chances, last = np.array([1 - flare, flare]) @ _dose_chances(np.arange(2)), flare
            flare, mean = chances @ _flare(given), mean + 0.5 * chances @ given
        truth[f"mean[{name}]"] = mean + 2 * last
    truth["difference"] = truth["mean[cap]"] - truth["mean[natural]"]
    roles = {"id": "id", "time": "time", "treatment": "a", "outcome": "y"}
    return Study(pd.concat(rows, ignore_index=True), pd.Series(truth), roles)


def _pair_chances(x: np.ndarray, had_a: np.ndarray, a: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of a, which never stops, and of b given a."""
    return np.where(had_a, 1.0, expit(1.2 * x - 1.2)), expit(1.2 * x + 0.8 * a - 1)


def _pair_flare(a: np.ndarray | int, b: np.ndarray | int) -> np.ndarray:
    return expit(0.5 - a - 0.6 * b)


def pair_study(n: int, *, periods: int = 2, seed: int = 0) -> Study:
    """Two treatments, which a flare x prompts and which prevent the next. The truth is PAIRS'."""
    generator, rows = np.random.default_rng(seed), []
    a = b = np.zeros(n, int)
    for time in range(periods):
        x = (generator.random(n) < _pair_flare(a, b)) * 1
        a = (generator.random(n) < _pair_chances(x, a, a)[0]) * 1
        b = (generator.random(n) < _pair_chances(x, a, a)[1]) * 1
        y = (
            2 * x - a - 0.5 * b + a * b + generator.normal(size=n)
            if time == periods - 1
            else np.nan
        )
        rows.append(
            pd.DataFrame({"id": np.arange(n), "time": time, "x": x, "a": a, "b": b, "y": y})
        )
    truth = {"mean[neither]": 2 * _pair_flare(0, 0), "mean[both]": 2 * _pair_flare(1, 1) - 0.5}
    truth["difference"] = truth["mean[both]"] - truth["mean[neither]"]
    roles = {"id": "id", "time": "time", "treatment": ["a", "b"], "outcome": "y"}
    return Study(pd.concat(rows, ignore_index=True), pd.Series(truth), roles)


def treated_study(n: int, *, seed: int = 0) -> Study:
    """One period. The effect grows with x, as does the chance of treatment. For the treated."""
    generator = np.random.default_rng(seed)
    x = generator.integers(4, size=n)
    a = (generator.random(n) < expit(x - 2)) * 1
    frame = pd.DataFrame({"x": x, "a": a, "y": x + a * x + generator.normal(size=n)})
    mean = np.average(np.arange(4), weights=expit(np.arange(4) - 2))
    truth = {"mean[never]": mean, "mean[always]": 2 * mean, "difference": mean}
    return Study(frame, pd.Series(truth), {"treatment": "a", "outcome": "y"})


def of_risk(name: str, estimator: object, label: str) -> Case:
    def curve(study: Study, times: np.ndarray) -> pd.Series:
        return study.curves.loc[times, label]

    return Case(name, estimator, cohort, 2000, label, curve=curve)


CAPPED = {"natural": jc.ModifiedRegime("a"), "cap": CAP}
AT_400 = {400: jc.GracePeriod(3, when="cd4 < 400")}
PAIRS = {"neither": {"a": 0, "b": 0}, "both": {"a": 1, "b": 1}}
TREATED = {"regime": {"never": 0, "always": 1}, "among": "a == 1", "propensity": "x"}
SIMULATED = {"covariates": {"cd4": "lag(cd4) + lag(a)"}, "outcome": "cd4 + a", "propensity": "cd4"}
SIMULATED_DOSE = {"covariates": {"x": "lag(a)"}, "outcome": "x + cum(a)", "propensity": "x"}
CASES = [
    of_risk(
        "IPW, grace period", jc.IPW(**WEIGHTS, regime={"grace": jc.GracePeriod(3)}), "risk[grace]"
    ),
    of_risk(
        "IPW, uniform grace period",
        jc.IPW(**WEIGHTS, regime={"uniform": jc.GracePeriod(3, uniform=True)}),
        "risk[uniform]",
    ),
    Case(
        "IPW, grace period after a threshold",
        jc.IPW(**WEIGHTS, regime=AT_400),
        cohort,
        2000,
        "risk[400]",
    ),
    Case(
        "DoublyRobust, grace period after a threshold",
        jc.DoublyRobust(**WEIGHTS, regime=AT_400, outcome="cd4 + a", link="logit"),
        cohort,
        2000,
        "risk[400]",
    ),
    Case("IPW, capped dose", jc.IPW(propensity="x", regime=CAPPED), dose_study, 1000, "difference"),
    Case(
        "ICE, capped dose", jc.ICE(outcome=ITERATED, regime=CAPPED), dose_study, 1000, "difference"
    ),
    Case(
        "DoublyRobust, capped dose",
        jc.DoublyRobust(propensity="x", outcome=ITERATED, regime=CAPPED),
        dose_study,
        1000,
        "difference",
    ),
    Case(
        "IPW, two treatments", jc.IPW(propensity="x", regime=PAIRS), pair_study, 1500, "difference"
    ),
    Case(
        "DoublyRobust, two treatments",
        jc.DoublyRobust(propensity="x", outcome="x + a * b", regime=PAIRS),
        pair_study,
        1500,
        "difference",
    ),
    Case("IPW, among the treated", jc.IPW(**TREATED), treated_study, 1000, "difference"),
    Case(
        "DoublyRobust, among the treated",
        jc.DoublyRobust(**TREATED, outcome="x * a"),
        treated_study,
        1000,
        "difference",
    ),
    Case(
        "GFormula, grace period after a threshold",
        jc.GFormula(**SIMULATED, regime=AT_400, simulations=4000),
        cohort,
        1000,
        "risk[400]",
    ),
    Case(
        "GFormula, capped dose",
        jc.GFormula(**SIMULATED_DOSE, regime=CAPPED, simulations=4000),
        dose_study,
        500,
        "difference",
    ),
]
