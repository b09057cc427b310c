"""A registry on calendar time, in which subjects become eligible and may then start treatment."""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from jaxcausal.errors import one_of
from jaxcausal.simulate.study import Study, TrueEstimand, check_shares

DIAGNOSIS = 0.5  # the chance in each period, until it comes


class _Registry(NamedTuple):
    """Chances in one period, given the marker `x` and the treatment `a`."""

    periods: int
    benefit: float
    loss: float

    def marker(self, x: np.ndarray, before: np.ndarray) -> np.ndarray:
        return expit(-0.8 + 1.8 * x - self.benefit * before)

    def treatment(self, x: np.ndarray, before: np.ndarray) -> np.ndarray:
        inertia = 0.9 + np.log(max(1, self.periods / 2))
        return expit(inertia * (2 * before - 1) - 0.3 + 1.2 * x)

    def event(self, x: np.ndarray, a: np.ndarray) -> np.ndarray:
        return expit(-1.4 - np.log(self.periods) + 1.4 * x - 0.5 * self.benefit * a)

    def leaving(self, x: np.ndarray) -> np.ndarray:
        odds = ((1 - self.loss) ** (-1 / self.periods) - 1) * np.exp(1.5 * x - 0.8)
        return odds / (1 + odds)


def _either(chance: np.ndarray) -> np.ndarray:
    """The chances of 0 and of 1, along a new last axis."""
    return np.stack([1 - chance, chance], axis=-1)


def _entry_markers(chances: _Registry, arrivals: np.ndarray) -> np.ndarray:
    """The share of all trials' entries that have each value of the marker."""
    x, none = np.array([0.0, 1.0]), np.zeros(2)
    moves = _either(chances.marker(x, none))
    goes_on = (1 - chances.event(x, none)) * (1 - chances.leaving(x))
    waiting, eligible, total = np.zeros(2), np.zeros(2), np.zeros(2)  # by the previous marker
    for share in arrivals:
        waiting = (waiting + np.array([share, 0.0])) @ moves
        eligible = eligible @ moves + DIAGNOSIS * waiting
        total += eligible
        waiting *= (1 - DIAGNOSIS) * goes_on
        eligible *= (1 - chances.treatment(x, none)) * goes_on
    return total / total.sum()


def _risks(chances: _Registry, markers: np.ndarray, arm: int, per_protocol: bool) -> np.ndarray:
    """The exact risk through each time of follow-up, by a sum over marker and treatment."""
    x, a = np.indices((2, 2))
    at_risk, risks = markers[:, None] * (a == arm), []
    taken = _either(a * 1.0 if per_protocol else chances.treatment(x, a))
    for _ in range(chances.periods):
        risks.append((at_risk * chances.event(x, a)).sum())
        left = at_risk * (1 - chances.event(x, a))
        at_risk = np.einsum("xa,xay,yab->yb", left, _either(chances.marker(x, a)), taken)
    return np.cumsum(risks)


def registry_cohort(
    n: int = 4000,
    *,
    periods: int = 6,
    estimand: Literal["intention_to_treat", "per_protocol"] = "intention_to_treat",
    benefit: float = 1.0,
    loss: float = 0.0,
    late: float = 0.3,
    seed: int = 0,
) -> Study:
    """`n` subjects, with columns id, time, diagnosed, x (a binary marker), a and y (the event).

    Once diagnosed, subjects may start the treatment `a`, and stop it. The marker raises the hazard
    and leads to treatment, which lowers both. The truth is for `SequentialTrials` with
    `eligible="(diagnosed == 1) & (lag(cum(a)) == 0)"`, averaged over all entries, and `curves` has
    it at every time of follow-up. These models are right: `outcome="a * x * C(followup)"`,
    `propensity="x + lag(a)"` and `censoring="x"`.

    Args:
        estimand: Which of the two effects the truth is for.
        benefit: Scales the treatment's effects. At 0 it has none.
        loss: About the share who would be lost over all periods, more often when x is 1.
        late: The share who join the registry after its first period.

    Example:
        >>> study = jc.simulate.registry_cohort(200)
        >>> study.data()
        Panel(200 subjects, 6 periods)
    """
    check_shares(loss=loss, late=late)
    one_of("estimand", estimand, ("intention_to_treat", "per_protocol"))
    chances, generator = _Registry(periods, benefit, loss), np.random.default_rng(seed)
    arrivals = np.append(1 - late, np.full(periods - 1, late / max(periods - 1, 1)))
    entry = generator.choice(periods, n, p=arrivals / arrivals.sum())
    x, a, diagnosed = np.zeros((3, n), np.int8)
    gone, rows = np.zeros(n, bool), []

    def drawn(chance: np.ndarray | float) -> np.ndarray:
        return ((generator.random(n) < chance) & here).astype(np.int8)

    for time in range(periods):
        here = (entry <= time) & ~gone
        x, diagnosed = drawn(chances.marker(x, a)), diagnosed | drawn(DIAGNOSIS)
        a = diagnosed & drawn(chances.treatment(x, a))
        y = drawn(chances.event(x, a))
        columns = {"id": np.arange(n), "time": time, "diagnosed": diagnosed, "x": x, "a": a, "y": y}
        rows.append(pd.DataFrame(columns)[here])
        gone |= (y | drawn(chances.leaving(x))) == 1
    frame = pd.concat(rows).sort_values(["id", "time"], ignore_index=True)
    markers = _entry_markers(chances, arrivals)
    untreated, treated = (_risks(chances, markers, x, estimand == "per_protocol") for x in (0, 1))
    curves = pd.DataFrame({"risk[untreated]": untreated, "risk[treated]": treated})
    curves = curves.assign(difference=treated - untreated).rename_axis("followup")
    roles = {"event": "y", "treatment": "a", "id": "id", "time": "time", "delayed_entry": True}
    roles |= {"better": "lower"}
    stated = TrueEstimand(("Hypothetical" if estimand == "per_protocol" else "Treatment policy",))
    return Study(frame, stated.marked(curves.iloc[-1].rename(None)), roles, curves=curves)
