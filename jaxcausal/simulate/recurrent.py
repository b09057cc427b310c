"""A trial with events that recur at any moment, in start-stop form."""

from __future__ import annotations

import numpy as np
import pandas as pd
import scipy

from jaxcausal.data.episodes.episodes import Episodes
from jaxcausal.simulate.study import EPISODE_ROLES, Study, TrueEstimand, check_shares

ROLES = EPISODE_ROLES | {
    "event": "event",
    "competing": "died",
    "recurrent": True,
    "end": "end",
    "arm": "arm",
    "control": "placebo",
    "better": "lower",
}
HORIZON = 2.0
FRAILTY = 2.0  # the shape of its gamma law, whose mean is 1
RATE = 0.8  # of admissions in a year, for a patient on placebo who is not severe
SEVERE = 2.0  # the factor of the rates of admission and of death
MOST_COUNTED = 2  # earlier admissions, each of which multiplies the hazard of stopping by e


def admissions_trial(
    n: int = 500,
    *,
    rate_ratio: float = 0.7,
    stopping: float = 0.1,
    loss: float = 0.05,
    death: float = 0.1,
    seed: int = 0,
) -> Study:
    """A heart failure trial with `n` patients an arm, who may be admitted to hospital many times.

    Columns: id, arm ("placebo" or "new"), start, stop (in years), a (on the new drug), event, died,
    end, and `severe` at baseline. Follow-up ends after 2 to 3 years. A hidden frailty makes some
    patients prone to admission. Those who have been admitted are likelier to stop the drug, or to
    be lost, so "np.minimum(cum(lag(event)), 2)" is the right model of both.

    The truth is for 2 years, had everyone stayed on their treatment. It has the mean counts, and
    the rates while alive.

    Args:
        rate_ratio: The factor by which the drug multiplies the rate of admission.
        stopping, loss: The yearly hazards of a patient who has not been admitted.
        death: The yearly hazard of a patient who is not severe.

    Example:
        >>> jc.simulate.admissions_trial(200).truth.round(2).to_dict()["count[placebo]"]
        2.04
    """
    check_shares(stopping=stopping, loss=loss, death=death)
    generator, size = np.random.default_rng(seed), 2 * n
    new, severe = np.repeat([False, True], n), generator.random(size) < 0.5
    factor, end = SEVERE**severe, generator.uniform(HORIZON, HORIZON + 1, size)
    usual = RATE * factor * generator.gamma(FRAILTY, 1 / FRAILTY, size)
    time, count, treated = np.zeros(size), np.zeros(size), new.copy()
    followed, rows = np.ones(size, bool), []
    while followed.any():
        worse = np.exp(np.minimum(count, MOST_COUNTED))
        hazards = (usual * rate_ratio**treated, death * factor, stopping * worse * treated)
        with np.errstate(divide="ignore"):
            waits = generator.exponential(size=(4, size)) / np.array([*hazards, loss * worse])
        stop = np.minimum(time + waits.min(axis=0), end)
        admitted, dies, stops, _ = (waits.argmin(axis=0) == np.arange(4)[:, None]) & (stop < end)
        columns = {"start": time, "stop": stop, "a": treated * 1, "event": admitted * 1}
        rows.append(pd.DataFrame(columns | {"died": dies * 1})[followed])
        time, count, treated = stop, count + admitted, treated & ~stops
        followed = followed & (admitted | stops)
    patients = pd.DataFrame(
        {"arm": np.where(new, "new", "placebo"), "end": end, "severe": severe * 1}
    )
    frame = pd.concat(rows).join(patients).rename_axis("id").reset_index()
    frame = frame.sort_values(["id", "start"], ignore_index=True)
    truth = TrueEstimand(horizon=HORIZON).marked(_truth(rate_ratio, death))
    return Study(frame, truth, ROLES, Episodes)


def _truth(rate_ratio: float, death: float) -> pd.Series:
    factors = np.array([1.0, SEVERE])
    lived = HORIZON * scipy.special.exprel(-death * factors * HORIZON)
    placebo = RATE * (factors * lived).mean()
    counts = {"new": rate_ratio * placebo, "placebo": placebo}
    truth = {f"count[{arm}]": count for arm, count in counts.items()}
    truth["difference"] = counts["new"] - counts["placebo"]
    return pd.Series(truth | {f"rate[{arm}]": x / lived.mean() for arm, x in counts.items()})
