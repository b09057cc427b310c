"""Under alpha3 and phi3, the ways of leaving the risk sets of start-stop rows."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy

from jaxcausal.analysis.setup import Setup
from jaxcausal.checks.unrepresented import unrepresented
from jaxcausal.errors import DataError, IdentificationError
from jaxcausal.keywords import SelectionFunction
from jaxcausal.models.rowwise import padded
from jaxcausal.processes.loss.checks import CHANCE, FEWEST_STAND_INS
from jaxcausal.processes.loss.episode_events import Censoring, CensoringCause
from jaxcausal.processes.loss.episodes import leaving_model, row_selection
from jaxcausal.processes.loss.panel import AFTER_LEAVING
from jaxcausal.processes.staying.selective_model import Leaving, Recurrences, SelectionOverTime, Way
from jaxcausal.processes.weights.time_varying import StabilisedWeight, Weight, treatment_models
from jaxcausal.sensitivity_parameters import ALPHA3, PHI3
from jaxcausal.wording import agreeing, counted


def risk_selection(
    own: Censoring,
    setup: Setup,
    factors: Sequence[Weight],
    informative: tuple[StabilisedWeight, SelectionFunction] | None,
) -> SelectionOverTime | None:
    """The selection, if any, in the risk on the rows of `own`, which the `factors` weight.

    Loss that depends on the event also selects on later treatment. So under phi3 it is modelled in
    everyone: apart once they have left the regime, unless the formula uses the treatment.
    """
    cohort, process = own.cohort, own.process
    everyone = Censoring(cohort, process, np.ones_like(own.rows))
    selects = PHI3 in setup.active and bool(everyone.lost.any())
    if not selects and informative is None:
        return None
    if np.any(late := cohort.entry > cohort.entry.min()):
        raise DataError(
            f"{'phi3' if selects else 'alpha3'} concerns the event from the origin on, but "
            f"{counted(late.sum(), 'subject')}{cohort.place} "
            f"{agreeing(late.sum(), 'enters', 'enter')} later ({cohort.who(late)}). Count time "
            "from each entry."
        )
    adherence = None
    if informative is not None:
        weight, q = informative
        models = filter(None, (weight.denominator.entry, weight.denominator))
        ways = [Way.of(x, selective=True, at_start=True, origin=weight.origin) for x in models]
        adherence = _leaving(own, setup, ALPHA3, ways, q)
    if selects:
        _require_leavers_followed(own, everyone)
        censoring = _selective_loss(own, everyone, setup)
    else:
        modelled = own.modelled()
        ways = [_way(own, setup, x, False) for x in (*modelled, *own.unrelated(modelled))]
        censoring = _leaving(own, setup, PHI3, ways, None)
    return SelectionOverTime(
        censoring=censoring,
        adherence=adherence,
        treatments=treatment_models(factors) if selects else {},
        clock=padded(cohort.clock.times),
    )


def _selective_loss(own: Censoring, everyone: Censoring, setup: Setup) -> Leaving:
    cohort, process = own.cohort, own.process
    sides = {"": everyone}
    if not process.mentions_treatment(cohort.cells):
        sides = {"": own, AFTER_LEAVING: Censoring(cohort, process, ~own.rows)}
    losses = [
        x.by_loss()._replace(name=f"censoring{tag}") for tag, x in sides.items() if x.lost.any()
    ]
    competing = everyone.by_competing_event()
    ways = [_way(own, setup, x, False) for x in competing]
    ways += [_way(own, setup, x, True) for x in losses]
    ways += [_way(own, setup, x, False) for x in everyone.unrelated([*competing, *losses])]
    return _leaving(everyone, setup, PHI3, ways, process.loss.selection)


def _way(censoring: Censoring, setup: Setup, way: CensoringCause, selective: bool) -> Way:
    setup.account.models[way.name] = f"{way.kind}, {way.formula}{way.own}"
    model = leaving_model(censoring.cohort, way.formula, way.name, way.at_risk, way.own)
    return Way.of(model, selective=selective)


def _leaving(
    censoring: Censoring, setup: Setup, parameter: str, ways: list[Way], q: SelectionFunction | None
) -> Leaving:
    """The outcome is whether a subject has the event on the rows of `censoring`, or how often."""
    cohort, selection = censoring.cohort, None
    if q is not None:
        rows = np.logical_or.reduce([x.model.rows.at_risk for x in ways if x.selective])
        name = "selection" if parameter == ALPHA3 else "censoring selection"
        event = np.bincount(cohort.subject, cohort.events_at_stop * censoring.rows)[cohort.subject]
        selection, setup.targets.parameters[parameter] = row_selection(cohort, q, name, rows, event)
    return Leaving(
        ways=tuple(ways),
        ended=padded(censoring.ended[cohort.subject]),
        until=padded(cohort.last_stop(censoring.rows)[cohort.subject]),
        selection=selection,
        parameter=parameter,
        of_event=cohort.counts is None,
        recurrences=None
        if cohort.counts is None
        else Recurrences(counts=padded(cohort.counts * censoring.rows), times=padded(cohort.stop)),
    )


def _require_leavers_followed(own: Censoring, everyone: Censoring) -> None:
    """Some of those who leave the regime must not be lost, to stand for all who left."""
    cohort, left, kept = own.cohort, ~own.whole, ~everyone.lost
    followed, sampling = np.sum(left & kept), cohort.subjects.weights[cohort.members]
    chance = scipy.stats.hypergeom.cdf(followed, len(left), kept.sum(), left.sum())
    if followed >= FEWEST_STAND_INS or chance >= CHANCE:
        return
    if unrepresented(cohort, sampling * left, sampling).matters:
        raise IdentificationError(
            f"phi3 needs those who leave the regime to be followed too, but all except {followed} "
            f"of the {left.sum()}{cohort.place} are lost ({cohort.who(left & ~kept)}). If "
            "follow-up ended on leaving, make a Panel with to_panel(), and use jc.IPCW."
        )
