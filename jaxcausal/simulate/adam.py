"""A randomised trial whose tables have the shape of CDISC's ADaM."""

from __future__ import annotations

from typing import Literal

import numpy as np
import pandas as pd
from scipy.special import expit

from jaxcausal.data.episodes.episodes import Episodes
from jaxcausal.errors import SpecificationError, one_of
from jaxcausal.simulate.study import Study, TrueEstimand, check_sd

WEEKS = np.array([0, 4, 8, 12])
LAST_DAY = 180
ELDERLY = 0.4  # the share who are 65 or older


def adam_trial(
    n: int = 600,
    *,
    endpoint: Literal["score", "event"] = "score",
    sd: float | None = None,
    seed: int = 0,
) -> Study:
    """`n` randomised subjects and some who failed screening, as ADaM tables.

    `tables` has "adsl", with a row for each subject, and the table of the endpoint. `frame` has the
    rows to analyse, joined to ADSL, with the column ELDERLY for `AGE >= 65`. The truth is for
    the subjects with `ITTFL == 'Y'`, had nobody been lost.

    Args:
        endpoint: "score" gives "adqs", with two parameters at four visits, repeated measurements
            that ANL01FL leaves out, and LOCF rows. The truth is the mean CHG of SCORE at week 12.
            On placebo those who worsen drop out, and `censoring="CHG + ELDERLY"` is right. ADSL
            then has each dropout's reason, in DCSREAS.
            "event" gives "adtte", with two parameters. The truth is the risk of PFS by day 180.
            The elderly are lost sooner, and `censoring="ELDERLY"` is right.
        sd: Of the CHG of SCORE at week 12, within an arm and age group. By default it is 5.2.

    Example:
        >>> study = jc.simulate.adam_trial(200)
        >>> study.data()
        Panel(200 subjects, 4 periods, arms Active, Placebo)
    """
    one_of("endpoint", endpoint, ("score", "event"))
    if sd is not None and endpoint == "event":
        raise SpecificationError("sd= is for endpoint='score'.")
    generator = np.random.default_rng(seed)
    adsl = _subjects(n, generator)
    randomised = adsl[adsl["ITTFL"] == "Y"]
    active, elderly = (
        x.to_numpy(float) for x in (randomised["TRT01P"] == "Active", randomised["AGE"] >= 65)
    )
    ids, roles = randomised["USUBJID"].to_numpy(), {"id": "USUBJID"}
    roles |= {"arm": "TRT01P", "control": "Placebo", "better": "lower"}

    def analysed(rows: pd.DataFrame) -> pd.DataFrame:
        return rows.merge(adsl.assign(ELDERLY=(adsl["AGE"] >= 65) * 1), on="USUBJID")

    if endpoint == "event":
        adtte = _times(ids, active, elderly, generator)
        risks = 1 - np.exp(-LAST_DAY * _hazard(np.array([[0], [1]]), np.array([0, 1])))
        truth = _truth("risk", *risks @ [1 - ELDERLY, ELDERLY])
        roles |= {"stop": "AVAL", "event": "1 - CNSR"}
        frame = analysed(adtte[adtte["PARAMCD"] == "PFS"])
        return Study(frame, truth, roles, Episodes, tables={"adsl": adsl, "adtte": adtte})
    step = 3.0 if sd is None else check_sd(sd) / np.sqrt(len(WEEKS) - 1)
    adqs = _scores(ids, active, elderly, step, generator)
    adsl = adsl.assign(DCSREAS=adsl["USUBJID"].map(_reasons(adqs, generator)))
    truth = _truth("mean", *(len(WEEKS) - 1) * _drift(np.array([0, 1]), ELDERLY))
    roles |= {"time": "AVISITN", "outcome": "CHG"}
    used = (adqs["PARAMCD"] == "SCORE") & (adqs["ANL01FL"] == "Y") & adqs["DTYPE"].isna()
    return Study(analysed(adqs[used]), truth, roles, tables={"adsl": adsl, "adqs": adqs})


def _truth(name: str, placebo: float, active: float) -> pd.Series:
    """Nobody changes treatment, so the two strategies have one estimand."""
    truth = {f"{name}[Active]": active, f"{name}[Placebo]": placebo, "difference": active - placebo}
    stated = TrueEstimand(("Hypothetical", "Treatment policy"), horizon=LAST_DAY)
    return stated.marked(pd.Series(truth))


def _reasons(adqs: pd.DataFrame, generator: np.random.Generator) -> pd.Series:
    """By subject, for those who dropped out: their score had worsened, or something else."""
    carried = adqs[(adqs["PARAMCD"] == "SCORE") & (adqs["DTYPE"] == "LOCF")]
    change = carried.groupby("USUBJID")["CHG"].last()
    others = ["ADVERSE EVENT", "WITHDRAWAL BY SUBJECT", "LOST TO FOLLOW-UP"]
    drawn = generator.choice(others, len(change), p=[0.45, 0.35, 0.2])
    return pd.Series(np.where(change > 2, "LACK OF EFFICACY", drawn), change.index)


def _subjects(n: int, generator: np.random.Generator) -> pd.DataFrame:
    size = n + n // 20
    order = generator.permutation(size)
    elderly = generator.random(size) < ELDERLY
    arms = np.where(order % 2 == 1, "Active", "Placebo")
    return pd.DataFrame(
        {
            "STUDYID": "SIM01",
            "USUBJID": [f"SIM01-{i:04}" for i in range(1, size + 1)],
            "TRT01P": np.where(order < n, arms, "Screen Failure"),
            "AGE": generator.integers(np.where(elderly, 65, 40), np.where(elderly, 86, 65)),
            "SEX": generator.choice(["F", "M"], size),
            "ITTFL": np.where(order < n, "Y", "N"),
        }
    )


def _drift(active: np.ndarray, elderly: np.ndarray | float) -> np.ndarray:
    """The mean change of the score from one visit to the next. Higher is worse."""
    return 0.6 + 1.0 * elderly - 1.5 * active


def _scores(
    ids: np.ndarray,
    active: np.ndarray,
    elderly: np.ndarray,
    step: float,
    generator: np.random.Generator,
) -> pd.DataFrame:
    shape = (len(ids), len(WEEKS))

    def walk(drift: np.ndarray | float, spread: float) -> np.ndarray:
        steps = drift + generator.normal(0, spread, shape)
        return np.cumsum(steps * (WEEKS > 0), axis=1).round(1)

    score = walk(_drift(active, elderly)[:, None], step)
    slope = np.where(active == 1, 0.05, 0.3)[:, None] * (3 / step)
    stays = generator.random(shape) < expit(2.4 - slope * score - 0.6 * elderly[:, None])
    last = np.logical_and.accumulate(stays[:, :-1], axis=1).sum(axis=1)
    subject, visit = (x.ravel() for x in np.indices(shape))
    parts = []
    for code, level, changes in (("SCORE", 40, score), ("WEIGHT", 75, walk(0.0, 1.0))):
        base = generator.normal(level, 6, len(ids)).round(1)[subject]
        change = changes[subject, np.minimum(visit, last[subject])]
        rows = pd.DataFrame(
            {
                "USUBJID": ids[subject],
                "PARAMCD": code,
                "AVISIT": np.array(["Baseline", *(f"Week {x}" for x in WEEKS[1:])])[visit],
                "AVISITN": WEEKS[visit],
                "AVAL": (base + change).round(1),
                "BASE": base,
                "CHG": np.where(visit > 0, change, np.nan),
                "ABLFL": _marked("Y", visit == 0),
                "ANL01FL": "Y",
                "DTYPE": _marked("LOCF", visit > last[subject]),
            }
        )
        again = rows[(visit > 0) & rows["DTYPE"].isna() & (generator.random(len(rows)) < 0.05)]
        error = generator.normal(0, 2, len(again))
        remeasured = {name: (again[name] + error).round(1) for name in ("AVAL", "CHG")}
        parts += [rows, again.assign(**remeasured, ANL01FL=None)]
    return pd.concat(parts).sort_values(["USUBJID", "PARAMCD", "AVISITN"], ignore_index=True)


def _marked(text: str, where: np.ndarray) -> np.ndarray:
    return np.array([None, text])[where * 1]


def _hazard(active: np.ndarray, elderly: np.ndarray) -> np.ndarray:
    return 0.002 * np.exp(1.6 * elderly - 0.6 * active)


def _times(
    ids: np.ndarray, active: np.ndarray, elderly: np.ndarray, generator: np.random.Generator
) -> pd.DataFrame:
    progression = generator.exponential(1 / _hazard(active, elderly))
    lost = generator.exponential(1 / (0.0008 * np.exp(2.3 * elderly)))
    end, parts = np.minimum(np.ceil(lost), LAST_DAY), []
    death = progression + generator.exponential(120, len(ids))
    for code, time in (("PFS", progression), ("OS", death)):
        days = np.minimum(np.ceil(time), end).astype(int)
        columns = {"USUBJID": ids, "PARAMCD": code, "AVAL": days, "CNSR": (time > end) * 1}
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts).sort_values("USUBJID", kind="stable", ignore_index=True)
