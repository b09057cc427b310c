"""Guessing which rows of an ADaM table to analyse, and what kind of endpoint they hold."""

from __future__ import annotations

import re
from typing import Literal

import pandas as pd

from jaxcausal.columns import show
from jaxcausal.formulas.syntax import quoted
from jaxcausal.plans.draft import Draft, equals, listed
from jaxcausal.plans.guesses import ARMS, is_yes, named
from jaxcausal.wording import counted


def analysed_rows(draft: Draft, frame: pd.DataFrame) -> pd.DataFrame:
    """Write the steps that choose the rows of one analysis, and give those rows."""
    if (code := named(frame, "paramcd")) is not None and frame[code].notna().any():
        codes = frame[code].dropna().unique()
        draft.keep(equals(code, codes[0]), f"the parameter to analyse, of {listed(codes)}.")
        frame = frame[frame[code] == codes[0]]
    flag, base = named(frame, "anl01fl"), named(frame, "ablfl")
    if flag is not None and is_yes(frame[flag]).any() and not is_yes(frame[flag]).all():
        condition, kept = equals(flag, "Y"), is_yes(frame[flag])
        if base is not None and (is_yes(frame[base]) & ~kept).any():
            condition, kept = f"({condition}) | ({equals(base, 'Y')})", kept | is_yes(frame[base])
        draft.keep(condition, "these are the rows that are flagged for analysis.")
        frame = frame[kept]
    if (kind := named(frame, "dtype")) is not None:
        imputed = [x for x in frame[kind].dropna().unique() if re.fullmatch(r"\wOCF", str(x))]
        if imputed:
            each = [f"fill({quoted(kind)}, '') != '{x}'" for x in imputed]
            draft.header("[[data.steps]]")
            given = each if each[1:] else each[0]
            draft.guess("keep", given, "values that were carried forward are not measurements.")
            frame = frame[~frame[kind].isin(imputed)]
    if (time := named(frame, "avisitn")) is None or named(frame, "cnsr") is not None:
        return frame
    if frame[time].isna().any():
        draft.keep(f"missing({quoted(time)}) == 0", "rows without a planned visit are not used.")
        frame = frame[frame[time].notna()]
    if base is not None and frame.loc[is_yes(frame[base]), time].nunique() == 1:
        start = frame.loc[is_yes(frame[base]), time].iloc[0]
        if frame[time].dtype.kind in "if" and (frame[time] < start).any():
            draft.keep(f"{quoted(time)} >= {show(start)}", "visits before baseline are not used.")
            frame = frame[frame[time] >= start]
    return frame


def endpoint(frame: pd.DataFrame) -> Literal["score", "response"] | None:
    """What these rows compare the arms on, if they record it at several planned visits."""
    outcome, time, arm = (named(frame, x) for x in ("chg aval", "avisitn", ARMS))
    if outcome is None or time is None or arm is None or named(frame, "cnsr") is not None:
        return None
    if frame[outcome].dtype.kind not in "if" or frame[[time, arm]].nunique().min() < 2:
        return None
    return "response" if frame[outcome].dropna().isin([0, 1]).all() else "score"


def baseline_covariate(frame: pd.DataFrame) -> str | None:
    """The term for the outcome's value at baseline, if the rows record that."""
    if (base := named(frame, "base")) is not None and frame[base].notna().any():
        return quoted(base)
    value, flag = named(frame, "aval"), named(frame, "ablfl")
    if value is not None and flag is not None and is_yes(frame[flag]).any():
        return f"baseline({quoted(value)})"
    return None


def with_baseline(draft: Draft, frame: pd.DataFrame, id: str) -> pd.DataFrame:
    """Write the step that leaves out those who lack the `baseline_covariate`, and give the rest."""
    if (term := baseline_covariate(frame)) is None:
        return frame
    if (base := named(frame, "base")) is None or term != quoted(base):
        return with_first_visit(draft, frame, id)
    if (blank := frame[base].isna()).any():
        lacking = frame.loc[blank, id].nunique()
        draft.keep(
            f"missing({term}) == 0",
            f"the model needs the baseline value, so this leaves out the rows without it, of "
            f"{counted(lacking, 'subject')}. Consider what that selects.",
        )
    return frame[~blank]


def with_first_visit(draft: Draft, frame: pd.DataFrame, id: str) -> pd.DataFrame:
    """Write the step that leaves out those who lack the first visit, and give the rest."""
    if (time := named(frame, "avisitn")) is None or named(frame, "cnsr") is not None:
        return frame
    firsts = frame.groupby(id)[time].transform("min")
    if frame[time].dtype.kind in "if" and (late := firsts > frame[time].min()).any():
        draft.keep(
            f"baseline({quoted(time)}) == {show(frame[time].min())}",
            f"the analysis needs everyone's first visit, so this leaves out the "
            f"{counted(frame.loc[late, id].nunique(), 'subject who lacks', 'subjects who lack')} "
            "it. Consider what that selects.",
        )
        frame = frame[~late]
    return frame
