"""Studies of survival in start-stop form: a trial with switching, and a cohort."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from jaxcausal.data.episodes.episodes import Episodes
from jaxcausal.simulate.study import EPISODE_ROLES, Study, TrueEstimand, check_chances, check_shares

DEATH_ROLES = EPISODE_ROLES | {"event": "event", "better": "lower"}
TRIAL_ROLES = DEATH_ROLES | {"end": "end", "arm": "arm", "control": "control"}


def switching_trial(
    n: int = 500,
    *,
    psi: float = -0.5,
    switching: float = 0.6,
    stopping: float = 0.0,
    progression: bool = False,
    seed: int = 0,
) -> Study:
    """An oncology trial with `n` patients an arm, in which the sicker controls cross over.

    Columns: id, arm ("control" or "new"), start, stop (in years), a (on the new drug), event, end,
    and the baseline `risk` score and `site`. T(0) is exponential given risk, with a median of about
    1.4 years, and follow-up ends after 2 to 4.

    Args:
        psi: Time on the drug uses up T(0) at the rate exp(psi).
        switching: About the share of controls who start the drug at progression, which comes part
            of the way through T(0).
        stopping: The share of the new arm who stop the drug then.
        progression: Record the time of `progression` (missing if none is seen), and a `marker`
            that is measured then and is 0 before. A low marker means a short life, and is the only
            reason for switching, so `TwoStage(covariates="risk + marker")` is right. The truth
            then has each arm's psi of switching, and the `hazard_ratio` given `risk`.

    Example:
        >>> study = jc.simulate.switching_trial(200)
        >>> study.data()
        Episodes(400 subjects, 516 rows, arms control, new)
    """
    check_chances(switching=switching, stopping=stopping)
    generator = np.random.default_rng(seed)
    if progression:
        return _with_progression(generator, n, psi, switching, stopping)
    new, risk = np.repeat([False, True], n), generator.standard_normal(2 * n)
    untreated = generator.exponential(2 * np.exp(-0.5 * risk))
    end, progresses = (
        generator.uniform(2, 4, 2 * n),
        generator.uniform(0.2, 0.7, 2 * n) * untreated,
    )
    chance = np.where(new, stopping, switching * 2 * expit(2 * (1.4 - untreated).clip(-1, 1)))
    switches = generator.random(2 * n) < chance
    before, after = np.exp(psi * new), np.exp(psi * (new ^ switches))
    moment = progresses / before
    death = moment + (untreated - progresses) / after
    splits = switches & (moment < end)
    patients = pd.DataFrame(
        {
            "id": np.arange(2 * n),
            "arm": np.where(new, "new", "control"),
            "start": np.where(splits, moment, 0.0),
            "stop": np.minimum(death, end),
            "a": (new ^ splits).astype(int),
            "event": (death <= end).astype(int),
            "end": end,
            "risk": risk,
            "site": generator.integers(4, size=2 * n),
        }
    )
    early = patients[splits].assign(start=0.0, stop=moment[splits], a=new[splits] * 1, event=0)
    frame = pd.concat([early, patients]).sort_values(["id", "start"], ignore_index=True)
    return Study(frame, pd.Series({"psi[Intercept]": psi}), dict(TRIAL_ROLES), Episodes)


def _with_progression(
    generator: np.random.Generator, n: int, psi: float, switching: float, stopping: float
) -> Study:
    """The time left at progression is |Z| sqrt(2 E), for a normal Z and an exponential E.

    That is Weibull given the marker, log |Z|, and exponential without it, as T(0) is.
    """
    new, risk = np.repeat([False, True], n), generator.standard_normal(2 * n)
    mean, end = 2 * np.exp(-0.5 * risk), generator.uniform(2, 4, 2 * n)
    dies, progresses = generator.exponential(mean), generator.exponential(mean / 4)
    size = np.abs(generator.standard_normal(2 * n))
    left = mean * size * np.sqrt(2 * generator.standard_exponential(2 * n))
    marker = np.log(size) + 0.635  # its mean is 0
    chance = expit(logit(np.where(new, stopping, switching)) - 0.7 * marker)
    moment = np.minimum(dies, progresses) / np.exp(psi * new)
    seen = (progresses < dies) & (moment < end)
    treated = new ^ (seen & (generator.random(2 * n) < chance))
    death = moment + (progresses < dies) * left / np.exp(psi * treated)
    patients = pd.DataFrame(
        {
            "id": np.arange(2 * n),
            "arm": np.where(new, "new", "control"),
            "start": np.where(seen, moment, 0.0),
            "stop": np.minimum(death, end),
            "a": treated * 1,
            "event": (death <= end) * 1,
            "end": end,
            "risk": risk,
            "site": generator.integers(4, size=2 * n),
            "progression": np.where(seen, moment, np.nan),
            "marker": np.where(seen, marker, 0.0),
        }
    )
    early = patients[seen].assign(
        start=0.0, stop=moment[seen], a=new[seen] * 1, event=0, marker=0.0
    )
    frame = pd.concat([early, patients]).sort_values(["id", "start"], ignore_index=True)
    truth = {
        "psi[Intercept]": psi,
        "psi[control, Intercept]": psi,
        "psi[new, Intercept]": -psi,
        "hazard_ratio": np.exp(psi),
    }
    stated = TrueEstimand(given=", given risk")
    return Study(frame, stated.marked(pd.Series(truth)), dict(TRIAL_ROLES), Episodes)


def survival_cohort(
    n: int = 2000,
    *,
    periods: int = 8,
    psi: float = -0.5,
    interaction: float = 0.0,
    confounding: float = 1.0,
    stopping: bool = False,
    loss: float = 0.0,
    shape: float = 1.0,
    seed: int = 0,
) -> Study:
    """A cohort in which the sick are treated, with columns id, start, stop, x, a and event.

    Periods have length 1. The marker x is 0 or 1; it is likelier when T(0) is nearly used up, and
    less likely after treatment. `propensity="x"` and `censoring="x"` are right (with `stopping`,
    `propensity="x + lag(a)"`). About 60% would die untreated.

    Args:
        psi, interaction: Treatment uses up T(0) at the rate exp(psi + interaction x).
        confounding: The slope in x of the log odds of treatment.
        stopping: Whether treatment can stop again.
        loss: Roughly the share lost to follow-up, more often when x is 1.
        shape: Of the Weibull law of T(0). At 1, and with no interaction, psi is also the log hazard
            ratio `beta[a]`.

    Example:
        >>> study = jc.simulate.survival_cohort(200)
        >>> study.data()
        Episodes(200 subjects, 1,233 rows)
    """
    check_shares(loss=loss)
    generator = np.random.default_rng(seed)
    left = 1.1 * periods * generator.weibull(shape, n)
    subject, treated, frames = np.arange(n), np.zeros(n, bool), []
    for m in range(periods):
        size = len(subject)
        marker = generator.random(size) < expit(-1 + 2 * (left < 0.4 * periods) - 0.7 * treated)
        odds = (
            np.log(0.7 / periods) + confounding * marker + stopping * np.log(2 * periods) * treated
        )
        chosen = generator.random(size) < expit(odds)
        treated = chosen if stopping else treated | chosen
        rate = np.exp(treated * (psi + interaction * marker))
        dies, stop = left <= rate, m + np.minimum(left / rate, 1)
        row = {"x": marker * 1, "a": treated * 1, "event": dies * 1}
        frames.append(pd.DataFrame({"id": subject, "start": float(m), "stop": stop, **row}))
        stays = ~dies & (generator.random(size) >= loss / periods * (0.6 + 2.4 * marker))
        subject, treated, left = subject[stays], treated[stays], (left - rate)[stays]
    truth = {"psi[Intercept]": psi, "psi[x]": interaction}
    if shape == 1 and interaction == 0:
        truth["beta[a]"] = psi
    frame = pd.concat(frames).sort_values(["id", "start"], ignore_index=True)
    return Study(frame, pd.Series(truth), DEATH_ROLES | {"end": periods}, Episodes)
