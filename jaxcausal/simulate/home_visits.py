"""A trial shaped like Fast Track, in which staff deviate from a rule for home visits."""

from __future__ import annotations

import functools

import numpy as np
import pandas as pd
from scipy.special import expit

from jaxcausal.simulate.study import Study, check_chances

SEMESTERS = 4


VISITS = np.array([4, 8, 16])


SITES = np.array([-0.4, 0.0, 0.1, 0.4])  # on the log odds of more visits


def _rule(score: np.ndarray) -> np.ndarray:
    return (score <= 16).astype(int) + (score <= 8)


def _children(
    generator: np.random.Generator, n: int, h: float | None = None, control: bool = False
) -> dict[str, np.ndarray]:
    """Semesters by children, treated by the staff or, given `h`, by the mixed regime."""
    site, family = generator.integers(len(SITES), size=n), generator.standard_normal(n)
    stress, level, rows = np.zeros(n), np.ones(n, int), []
    for m in range(SEMESTERS):
        stress = 0.5 * stress + 0.85 * generator.standard_normal(n)
        score = 13.5 + 3 * family - stress + 0.5 * (level - 1) + 2.5 * generator.standard_normal(n)
        score = np.clip(np.round(score), 1, 24).astype(int)
        rule, draw = _rule(score), generator.logistic(size=n)
        if h is None:
            push = 3.9 * (rule - 1) + 0.5 * (level - 1) + 0.4 * stress + SITES[site] + draw
            level = (push > -2.1).astype(int) + (push > 2.1)
        else:
            usual = (draw[:, None] < _usual_log_odds()[m][rule]).sum(axis=1)
            level = np.where(generator.random(n) < h, rule, usual)
        benefit = 0.0 if control else 0.1 - 0.19 * np.abs(level - rule)
        rows.append((score, stress, level, 0.12 * stress - benefit))
        level = np.ones(n, int) if control else level
    names = ("score", "stress", "level", "change")
    return {"site": site, **dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))}


@functools.cache
def _usual_log_odds() -> np.ndarray:
    """The limit of the proportional-odds fit of the staff's choices on the rule's three groups.

    The result is semesters by groups by the log odds of at least 8 and of 16 visits.
    """
    from scipy.optimize import minimize

    def log_odds(theta: np.ndarray) -> np.ndarray:
        return theta[:3, None] - np.array([0.0, np.exp(theta[3])])

    def deviance(theta: np.ndarray, shares: np.ndarray) -> float:
        above = np.column_stack([np.ones(3), expit(log_odds(theta)), np.zeros(3)])
        return -(shares * np.log(-np.diff(above))).sum()

    staff = _children(np.random.default_rng(0), 100_000)
    cells = 3 * _rule(staff["score"]) + staff["level"]
    tables = [np.bincount(row, minlength=9).reshape(3, 3) / len(row) for row in cells]
    return np.array([log_odds(minimize(deviance, np.ones(4), (table,)).x) for table in tables])


@functools.cache
def _effect(h: float) -> float:
    children = _children(np.random.default_rng(1), 50_000, h)
    return float((children["change"] - 0.12 * children["stress"]).sum(axis=0).mean())


def fast_track(
    n: int = 202, *, controls: int | None = None, h: float = 1.0, seed: int = 0
) -> Study:
    """A trial shaped like Fast Track (Murphy et al. 2001, section 6), with invented numbers.

    In each of four semesters, a child in the arm "intervention" should get 16 home visits if the
    family's `score` is 8 or less, 4 if it is 17 or more, and 8 otherwise. Staff deviate about one
    time in five, by a proportional-odds model in the rule's three groups, lag(visits) as a
    category, `site` and `stress`. Controls get 0 visits. `y` is behaviour problems at the end, and
    `problems` their level at the start. Visits help most when they match the rule.

    Args:
        n, controls: The sizes of the arms; by default 202 to 377, as in Murphy et al. (2001).
        h: The truth is that of their mixed regime with this weight on the rule, to within
            about 0.001. At 1 it is exact.

    Example:
        >>> study = jc.simulate.fast_track(200)
        >>> study.data()
        Panel(573 subjects, 4 periods, arms control, intervention)
    """
    check_chances(h=h)
    generator, frames = np.random.default_rng(seed), []
    controls = round(n * 377 / 202) if controls is None else controls
    for arm, size, first in (("control", controls, 0), ("intervention", n, controls)):
        children = _children(generator, size, control=arm == "control")
        baseline = generator.standard_normal(size)
        y = 0.5 * baseline + children["change"].sum(axis=0) + 0.7 * generator.standard_normal(size)
        child, semester = (x.ravel() for x in np.indices((size, SEMESTERS)))
        columns = {
            "id": first + child,
            "arm": arm,
            "semester": semester + 1,
            "site": children["site"][child] + 1,
            "problems": baseline[child],
            "score": children["score"].T.ravel(),
            "stress": children["stress"].T.ravel(),
            "visits": VISITS[children["level"].T.ravel()] * (arm != "control"),
            "y": np.where(semester == SEMESTERS - 1, y[child], np.nan),
        }
        frames.append(pd.DataFrame(columns))
    effect = -0.1 * SEMESTERS if h == 1 else _effect(h)
    truth = {"mean[control]": 0.0, "mean[intervention]": effect, "difference": effect}
    truth |= {"beta[Intercept]": 0.0, "beta[problems]": 0.5, "beta[arm[T.intervention]]": effect}
    roles = {"outcome": "y", "treatment": "visits", "id": "id", "time": "semester", "arm": "arm"}
    roles |= {"control": "control", "better": "lower"}
    return Study(pd.concat(frames, ignore_index=True), pd.Series(truth), roles)
