"""Writing a starting plan from a file's columns, for `jaxcausal init`."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from jaxcausal.data.visits.joins import with_subjects
from jaxcausal.errors import DataError, DataWarning, warn
from jaxcausal.files.read import read
from jaxcausal.plans import adam, guesses
from jaxcausal.plans.draft import Draft, equals, listed, toml
from jaxcausal.plans.guesses import is_yes, named
from jaxcausal.plans.plan import FORMAT
from jaxcausal.reports.dropout import MOST_REASONS
from jaxcausal.wording import counted

SUBJECT_FILES = ("adsl", "subjects", "patients", "participants")
SUFFIXES = (".xpt", ".sas7bdat", ".csv", ".tsv", ".xlsx", ".parquet", ".dta", ".sav")
POPULATIONS = ("ittfl", "fasfl", "randfl", "efffl", "saffl")


def write_starting_plan(file: Path, out: Path) -> None:
    exists = DataError(f"{out} exists, and init replaces nothing. Name another file with --out.")
    if os.path.lexists(out):
        raise exists
    text = starting_plan(file, out.parent)
    out.parent.mkdir(parents=True, exist_ok=True)
    try:
        with out.open("x", encoding="utf-8") as stream:
            stream.write(text)
    except FileExistsError:
        raise exists from None


def starting_plan(file: Path, folder: Path) -> str:
    """For a plan that is kept in `folder`."""
    frame, draft, steps = read(file, columns=[]), Draft(), Draft()
    draft.note(f"A starting plan for {file.name}.")
    draft.note("Check each GUESS and TO DO, and then run jaxcausal check.")
    draft.set("format", FORMAT)
    draft.set("title", f"Analysis of {file.name}")
    top = len(draft.lines)
    draft.header("[data]")
    draft.set("file", _path(file, folder))
    draft.columns(file.name, frame)
    id, endpoint = named(frame, guesses.IDS), None
    if id is not None:
        beside = _subject_file(file)
        joined = None if beside is None else _join(steps, frame, beside, folder, id)
        frame = _population(steps, frame) if joined is None else joined
        everyone = frame[id].nunique()
        frame = adam.analysed_rows(steps, frame)
        if (endpoint := adam.endpoint(frame)) is None:
            frame = adam.with_first_visit(steps, frame, id)
        elif endpoint == "score":
            frame = adam.with_baseline(steps, frame, id)
        if gone := everyone - frame[id].nunique():
            why = f"the steps leave {counted(gone, 'subject')} with no rows"
            if endpoint == "response":
                draft.guess("without_rows", "keep", f'{why}, and so no response. Or write "drop".')
            else:
                why += ', and so out of the analysis. "keep" counts them as lost.'
                draft.guess("without_rows", "drop", why)
    keywords = guesses.roles(draft, frame, id, may_skip=endpoint is not None)
    guesses.arms(draft, frame)
    guesses.direction(draft)
    draft.lines += steps.lines
    _offer_labels(draft)
    if endpoint == "score":
        name = _propose_mmrm(draft, adam.baseline_covariate(frame))
    elif endpoint == "response":
        name = _propose_responders(draft)
    else:
        name = _propose_itt(draft, frame, keywords)
    draft.lines[top:top] = _for_report(name, frame).lines
    return "\n".join(draft.lines) + "\n"


def _for_report(primary: str, frame: pd.DataFrame) -> Draft:
    draft = Draft()
    why = "the only analysis so far. Name the protocol's: the conclusion is drawn from it alone."
    draft.guess("primary", primary, why)
    if (reason := named(frame, guesses.REASONS)) is None or frame[reason].nunique() > MOST_REASONS:
        draft.offer("dropout_reason", "No column's name suggests why subjects left the study.")
    else:
        draft.guess("dropout_reason", reason, "why subjects left the study.")
    return draft


def _offer_labels(draft: Draft) -> None:
    draft.header(
        "# What the report is to call a column or a role, if the file has no label for it:"
    )
    draft.lines += ["# [labels]", '# outcome = "Pain score"', "# [units]", '# time = "weeks"']


def _propose_mmrm(draft: Draft, baseline: str | None) -> str:
    """Like the two below, it gives the name of the analysis that it proposes."""
    draft.header("[estimators.MMRM]")
    why = "a mixed model uses every observed visit, and takes the others to be missing at random."
    draft.guess("estimator", "MMRM", why)
    if baseline is None:
        draft.offer("covariates", "No column holds a baseline value. Give the protocol's terms.")
    else:
        draft.guess(
            "covariates", baseline, "the value at baseline. Add the protocol's other terms."
        )
    draft.guess("curve", True, "the report shows every visit, and not only the last.")
    draft.header("# To see what remains if those who drop out lose the effect of treatment:")
    draft.lines += ['# [estimators."Jump to reference"]', '# estimator = "ReferenceBased"']
    draft.lines += ['# strategy = "jump_to_reference"', f"# covariates = {toml(baseline or '1')}"]
    return "MMRM"


def _propose_responders(draft: Draft) -> str:
    draft.header("[estimators.Responders]")
    draft.guess("estimator", "ITT", "the share of each arm who respond.")
    why = "a missing outcome counts as no response. This needs better under [data]."
    draft.guess("missing", "non_response", why)
    draft.guess("miettinen_nurminen", True, "the difference gets score limits.")
    return "Responders"


def _propose_itt(draft: Draft, frame: pd.DataFrame, keywords: Mapping[str, str]) -> str:
    name = "As randomised" if guesses.arm_of(frame) else "All"
    draft.header(f"[estimators.{name if name.isidentifier() else toml(name)}]")
    draft.guess("estimator", "ITT", "a first analysis, which ignores the treatment received.")
    if "censoring" in keywords:
        why = 'some are lost, and "1" takes that to be completely at random. List what predicts it.'
        draft.guess("censoring", keywords["censoring"], why)
    draft.header("# To correct for leaving the protocol, give [data] a treatment, and then:")
    draft.lines += ["# [estimators.Weighted]", '# estimator = "IPCW"', '# propensity = "x1 + x2"']
    return name


def _path(file: Path, folder: Path) -> str:
    """From the plan's folder, unless the two have little in common."""
    file, folder = file.parent.resolve() / file.name, folder.resolve()
    near = any(file.is_relative_to(x) for x in [folder, *folder.parents[:-1][:2]])
    return Path(os.path.relpath(file, folder) if near else file).as_posix()


def _subject_file(file: Path) -> Path | None:
    """One in the same format is preferred."""
    if file.stem.casefold() in SUBJECT_FILES:
        return None
    beside = {x.name.casefold(): x for x in sorted(file.parent.iterdir()) if x.is_file()}
    names = (x + end for x in SUBJECT_FILES for end in (file.suffix.casefold(), *SUFFIXES))
    return next((beside[name] for name in names if name in beside), None)


def _flags(frame: pd.DataFrame) -> list[str]:
    """Of the analysis populations, the widest first."""
    found = filter(None, (named(frame, x) for x in POPULATIONS))
    return [name for name in found if is_yes(frame[name]).any()]


def _population(draft: Draft, frame: pd.DataFrame) -> pd.DataFrame:
    if not (flags := _flags(frame)):
        return frame
    draft.keep(equals(flags[0], "Y"), f"the population to analyse, of {listed(flags)}.")
    return frame[is_yes(frame[flags[0]])]


def _join(
    draft: Draft, frame: pd.DataFrame, file: Path, folder: Path, id: str
) -> pd.DataFrame | None:
    """Write the step, and give the joined rows. A join that fails is left for check to refuse."""
    try:
        subjects = read(file, columns=[id])
        own = {name.casefold() for name in frame.columns} - {id.casefold()}
        new = [name for name in subjects.columns if name.casefold() not in own]
        joined = with_subjects(frame, subjects[new], id, all_have_rows=False)
        present, flags = subjects[id].isin(frame[id]), _flags(subjects)
        whole = [name for name in flags if present[is_yes(subjects[name])].all()]
        if not whole and not present.all():
            raise DataError(
                f"{(~present).sum():,} of its subjects have no rows in the data. Say with where = "
                "who belongs to the analysis."
            )
    except DataError as error:
        warn(DataWarning(f"{file.name} cannot be joined as it is. {error}"))
        draft.header("[[data.steps]]")
        why = f"this file has the subjects. TO DO: mend the join, or remove the step. {error}"
        draft.guess("join", _path(file, folder), why)
        return None
    draft.header("[[data.steps]]")
    draft.guess("join", _path(file, folder), "this file has a row for each subject of the study.")
    draft.columns(file.name, subjects)
    try:
        with_subjects(frame, subjects, id, all_have_rows=False)
    except DataError as error:
        warn(DataWarning(f"{file.name}: {error}"))
        draft.guess("columns", new, f"only the columns that the data lack. {error}")
    if not whole:
        return joined
    why = f"the population to analyse, of {listed(flags)}."
    if whole[0] != flags[0]:
        absent = (~present & is_yes(subjects[flags[0]])).sum()
        have = counted(absent, "subject has", "subjects have")
        why += f" Under {flags[0]}, {have} no rows, and would count as lost."
    draft.guess("where", equals(whole[0], "Y"), why)
    return joined[joined[id].isin(subjects.loc[is_yes(subjects[whole[0]]), id])]
