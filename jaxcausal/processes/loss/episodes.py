"""Who is lost to follow-up in start-stop data, and the models of loss and of competing events."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcausal.analysis.setup import Setup
from jaxcausal.checks.episode_formulas import refuse_arm_terms
from jaxcausal.checks.events import require_planned_losses
from jaxcausal.data.episodes.histories import Histories, OwnTerms
from jaxcausal.errors import DataError, SpecificationError
from jaxcausal.formulas.regression import ModelFormula
from jaxcausal.keywords import SelectionFunction
from jaxcausal.models.cox import RiskSets
from jaxcausal.models.rowwise import padded
from jaxcausal.processes.formulas import formula_of
from jaxcausal.processes.loss.episode_checks import loss_warnings, require_censoring
from jaxcausal.processes.loss.episode_models import LossModels
from jaxcausal.processes.loss.panel import LossProcess, loss_assumption
from jaxcausal.processes.process import Process
from jaxcausal.processes.staying.selective_model import Leaving, RowSelection, Way
from jaxcausal.processes.treatment.episodes import AtRisk, just_before
from jaxcausal.sensitivity_parameters import PHI3
from jaxcausal.wording import agreeing, counted


class Losses(NamedTuple):
    """How each subject's follow-up ends."""

    lost: np.ndarray  # competing events included
    finished: np.ndarray  # could not have been lost when their last row stopped
    outcome: np.ndarray  # on which loss depends under phi3
    missed: np.ndarray | None = None  # of the lost, those who only miss a final measurement


def losses_from_risk_sets(cohort: Histories, setup: Setup, *, modelled: bool) -> Losses:
    """Who is lost, if no planned end is needed. Loss is `modelled` if it has a formula."""
    lost, duration = cohort.lost | cohort.competing, cohort.exit - cohort.entry
    if cohort.roles.lost is not None:
        return Losses(lost, cohort.event, duration)
    if modelled and cohort.end is not None:
        require_planned_losses(cohort, cohort.end)
    if cohort.end is not None or modelled:
        end = cohort.exit.max() if cohort.end is None else cohort.end
        lost = lost | (~cohort.event & (cohort.exit < end))
    else:
        setup.account.assumptions.append("Censoring is unrelated to prognosis.")
    return Losses(lost, ~lost, duration)


def losses_before_end(cohort: Histories, setup: Setup, end: np.ndarray) -> Losses:
    """Who is lost, if each subject must be followed to the event or to `end`."""
    lost = ~cohort.event & (cohort.exit < end)
    if complete := np.sum((cohort.lost | cohort.competing) & ~lost):
        setup.account.notes.append(
            f"{counted(complete, 'subject who is', 'subjects who are')} marked as leaving "
            f"{agreeing(complete, 'was', 'were')} seen alive at the end of follow-up, so nothing "
            "is missing for them."
        )
    return Losses(lost, ~lost, cohort.exit - cohort.entry)


def losses_of_outcome(cohort: Histories) -> Losses:
    """Who is lost, if the outcome must be measured at the end of follow-up."""
    end = np.full_like(cohort.exit, cohort.exit.max()) if cohort.end is None else cohort.end
    lost = np.isnan(cohort.outcome) | cohort.lost | cohort.competing
    if cohort.end is not None:
        lost |= cohort.exit < end
    elif np.any(early := ~lost & (cohort.exit < end)):
        raise SpecificationError(
            f"{counted(early.sum(), 'subject')}{cohort.place} "
            f"{agreeing(early.sum(), 'stops early but has', 'stop early but have')} a value of the "
            f"outcome {cohort.roles.outcome!r} ({cohort.who(early)}), which may or may not be "
            "final. Give Episodes end=, a column or one time, to say when each was due to be "
            "measured."
        )
    missed = lost & (cohort.exit == end)
    if np.ptp(end) > 0 and missed.any():  # no risk set holds just those who are due
        return Losses(lost, ~lost, cohort.outcome, missed)
    return Losses(lost, ~lost & ~missed.any(), cohort.outcome)


def loss_models(
    cohort: Histories,
    setup: Setup,
    losses: Losses,
    given: LossProcess,
    competing: ModelFormula | None = None,
) -> LossModels:
    """A model for each way of leaving that occurs: logistic on a grid, and otherwise Cox's.

    Without a formula for `competing` events, they count as loss.
    """
    lost, finished = losses.lost, losses.finished
    missed = np.zeros_like(lost) if losses.missed is None else losses.missed
    competes = lost & cohort.competing & (competing is not None)
    _require_models(cohort, setup, losses, given, competing)
    setup.account.counts["lost to follow-up"] = int((lost & ~competes).sum())
    if competes.any():
        setup.account.counts["competing events"] = int(competes.sum())
    ways = [
        ("competing", competing, competes, finished),
        ("censoring", given.censoring, lost & ~competes & ~missed, finished | competes | missed),
        ("measurement", given.censoring, missed, finished),
    ]
    stages, selection = [], None
    for name, formula, leavers, safe in ways:
        if not leavers.any():
            continue
        text, _ = formula_of(formula, cohort.cells, name, ("binary",))
        if name == "measurement":
            at_risk = AtRisk(cohort.last_row_of(safe | leavers), cohort.last_row_of(leavers))
        else:
            at_risk = at_risk_of_leaving(cohort, text, name, leavers, safe)
        kind = "logistic" if at_risk.risk_sets is None else "Cox"
        setup.account.models[name] = f"{kind}, {text}"
        stages.append(leaving_model(cohort, text, name, at_risk))
    complete = padded(~lost[cohort.subject])
    if stages and PHI3 in setup.active:
        (stage,) = stages
        selection = Leaving(
            ways=(Way.of(stage, selective=True),),
            ended=complete,
            until=np.zeros(len(complete)),
            selection=_selection(cohort, setup, given.selection, stage.rows.at_risk, losses),
            parameter=PHI3,
        )
    models = LossModels(complete=complete, stages=tuple(stages), selection=selection)
    if stages:
        setup.account.assumptions.append(loss_assumption(selection is not None))
        setup.checks.of_solution.append(functools.partial(loss_warnings, cohort, setup, models))
    return models


def leaving_model(
    cohort: Histories, text: str, name: str, at_risk: AtRisk, own: OwnTerms | None = None
) -> Process:
    rows, happens, sets = at_risk
    return Process(
        design=cohort.design(text, rows, name, past=False, cox=sets is not None, own=own),
        response=padded(1.0 - happens),
        risk_sets=sets,
        rows=cohort.modelled_rows(name, "loss", text, rows, happens),
    )


def _require_models(
    cohort: Histories,
    setup: Setup,
    losses: Losses,
    given: LossProcess,
    competing: ModelFormula | None,
) -> None:
    censored = losses.lost & ~(cohort.competing & (competing is not None))
    if competing is not None and (cohort.roles.competing is None or PHI3 in setup.active):
        raise SpecificationError(
            "A model for competing events needs Episodes(competing=), and cannot go with phi3."
        )
    if losses.lost.all():
        raise DataError(f"Everyone{cohort.place} is lost to follow-up. Check end= of Episodes.")
    require_censoring(cohort, censored, given.censoring)
    if given.censoring is not None:
        formula_of(given.censoring, cohort.cells, "censoring", ("binary",))
    if losses.missed is not None and PHI3 in setup.active:
        raise DataError(
            "phi3 needs one model of loss, but follow-up varies in length and some reach its end "
            f"with no outcome ({cohort.who(losses.missed)}), which needs a second. Use a Panel."
        )


def at_risk_of_leaving(
    cohort: Histories,
    text: str,
    name: str,
    leavers: np.ndarray,
    safe: np.ndarray,
    among: np.ndarray | bool = True,
) -> AtRisk:
    """The rows `among` these that are at risk. The `safe` cannot leave as their last row stops."""
    happens = cohort.last_row_of(leavers)
    if (visits := cohort.visit_rows(happens)) is not None:
        rows = visits & ~cohort.last_row_of(safe) & among
        if cohort.grid is not None and cohort.periods_in(cohort.parse(text, name, past=False)):
            period, _ = pd.factorize(cohort.start)
            rows &= (np.bincount(period, happens) > 0)[period]
        return AtRisk(rows, happens)
    cohort.refuse_own_events(cohort.parse(text, name, past=False), name)
    return leaving_in_time(cohort, leavers, safe, among)


def leaving_in_time(
    cohort: Histories, leavers: np.ndarray, safe: np.ndarray, among: np.ndarray | bool
) -> AtRisk:
    """The rows at risk of leaving and their risk sets, for a Cox model."""
    happens, over = cohort.last_row_of(leavers), cohort.last_row_of(safe)
    rows, stop = np.ones_like(over) & among, just_before(cohort.stop, over)
    sets = RiskSets.of(cohort.start, stop, rows, happens, subjects=len(cohort.members))
    return AtRisk(rows, happens, sets)


def row_selection(
    cohort: Histories, q: SelectionFunction, name: str, rows: np.ndarray, outcome: np.ndarray
) -> tuple[RowSelection, tuple[str, ...]]:
    """A selection function with the `outcome` on each row, and the names of its terms."""
    y = padded(outcome, None)
    if callable(q):
        function, terms = cohort.user_function(q, "y, row", rows, name)
        return RowSelection(outcome=y, function=function), terms
    if isinstance(cohort.arm, str):  # a number keeps its value within an arm
        refuse_arm_terms(cohort, q, name)
    matrix = cohort.matrix(q, rows, name, past=False)
    return RowSelection(outcome=y, columns=padded(matrix.dense()[..., 0])), matrix.names


def _selection(
    cohort: Histories, setup: Setup, q: SelectionFunction, rows: np.ndarray, losses: Losses
) -> RowSelection:
    known = np.where(losses.lost, np.nan, losses.outcome)
    outcome = np.nan_to_num(known, nan=float(np.nanmean(known)))[cohort.subject]
    selection, terms = row_selection(cohort, q, "censoring selection", rows, outcome)
    if setup.targets.parameters.setdefault(PHI3, terms) != terms:
        raise SpecificationError(
            "The arms are fitted jointly and share phi3, but censoring_selection has other terms"
            f"{cohort.place}. Use terms that occur in every arm."
        )
    return selection
