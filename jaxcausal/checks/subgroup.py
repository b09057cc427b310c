"""Checks on the subgroup that an estimate is for."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from jaxcausal.analysis.setup import Setup
from jaxcausal.checks.covariates import FEWEST_TIES, follows_from
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.data.layout import Followed
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.data.roles import made_from
from jaxcausal.errors import SpecificationError
from jaxcausal.regimes.subgroup import Subgroup
from jaxcausal.regimes.support import RegimeSupport


def check_subgroup(cohort: Cohort, subgroup: Subgroup, setup: Setup) -> None:
    """Refuse one that is known only later, and describe it."""
    _refuse_outcomes(cohort, subgroup)
    for alone in () if _reads_treatment(cohort, subgroup) else cohort.each_treatment:
        treated = np.abs(alone.coded - alone.levels[0]) > 0
        _refuse_stored_treatment(alone, subgroup, treated[:, 0], treated.any(axis=1))
    _declare(cohort, subgroup, setup)


def check_subgroup_at_entry(cohort: Histories, subgroup: Subgroup, setup: Setup) -> None:
    """The same on start-stop rows."""
    cohort.refuse_endings(subgroup.expression.columns(), "among=")
    if subgroup.by_level is None and _reads_treatment(cohort, subgroup):
        raise SpecificationError(
            f"among= reads the treatment {cohort.roles.treatment!r}, which has too many levels. "
            "Merge them, or let among= read covariates alone."
        )
    if cohort.roles.treatment is not None and not _reads_treatment(cohort, subgroup):
        treated = cohort.dose != cohort.dose.min()
        ever = cohort.so_far(treated)[cohort.closes] > 0
        _refuse_stored_treatment(cohort, subgroup, treated[cohort.opens], ever)
    _declare(cohort, subgroup, setup)


def _reads_treatment(cohort: Followed, subgroup: Subgroup) -> bool:
    return not subgroup.expression.columns().isdisjoint(cohort.roles.treatments)


def _declare(cohort: Followed, subgroup: Subgroup, setup: Setup) -> None:
    if _reads_treatment(cohort, subgroup) and len(cohort.subjects.arms) > 1:
        raise SpecificationError(
            "among= reads the treatment, which follows randomisation, so it picks different kinds "
            "of subject in each arm, and the arms cannot be compared. To compare regimes within an "
            "arm, give that arm's rows alone. To pool the arms, leave out arm=, and put "
            f"{cohort.roles.arm!r} in the models."
        )
    setup.checks.subgroup = subgroup.inside
    setup.account.counts["in the subgroup"] = cohort.count(subgroup.inside)
    setup.account.notes.append(
        f"The estimates are for those with {subgroup.text} {subgroup.when}. The models are "
        "fitted as they would be without that restriction."
    )


def _refuse_outcomes(cohort: Cohort, subgroup: Subgroup) -> None:
    roles, read = cohort.roles, subgroup.expression.columns()
    for name in filter(None, (roles.outcome, roles.competing)):
        sources = made_from(name, cohort.rows.names)
        if name not in read and not (sources and sources <= read):
            continue
        if cohort.endings is None and len(cohort.periods) > 1:
            values = cohort.spread(cohort.rows.column(name))
            if cohort.any(np.abs(values - values[:, :1]) > 0):
                continue  # it is measured at every visit, and this is its first value
        raise SpecificationError(
            f"among= reads the outcome {name!r}, which treatment may have changed. It may read the "
            "covariates and the treatment of the first period."
        )


def _refuse_stored_treatment(cohort: Followed, subgroup: Subgroup, *treated: np.ndarray) -> None:
    """A column that marks either group of the `treated` would be taken for a covariate."""
    name = cohort.roles.exposure
    sources = made_from(name, cohort.rows.names) - {cohort.roles.arm}
    copies = bool(sources) and sources <= subgroup.expression.columns()
    for group in treated:
        copies |= _split_alike(cohort, group, subgroup.inside)
    if copies:
        raise SpecificationError(
            f"among={subgroup.text!r} follows from the treatment {name!r}. For those who are "
            f"treated {subgroup.when}, let it read {name!r} itself. Those who are treated "
            "later are no subgroup at entry: they had to stay event-free until then."
        )


def refuse_mark_of_ever_treated(cohort: Cohort, keyword: str, read: Collection[str]) -> None:
    """For a condition that is read in every period."""
    ever = (np.abs(cohort.coded - cohort.levels[0]) > 0).any(axis=1)
    for name in sorted(set(read) - set(cohort.roles.treatments)):
        column = cohort.rows.column(name)
        values = cohort.spread(getattr(column, "codes", column))
        low, high = (extreme.reduce(values, axis=1) for extreme in (np.fmin, np.fmax))
        if not cohort.any(low < high) and _split_alike(cohort, ever, high == cohort.greatest(high)):
            raise SpecificationError(
                f"{keyword} reads {name!r}, which marks those who are ever treated. That is not "
                "known as a trial starts, and they had to stay event-free until their treatment."
            )


def _split_alike(cohort: Followed, one: np.ndarray, other: np.ndarray) -> bool:
    """Whether two marks divide the subjects into the same two groups, of some size."""
    large = min(cohort.count(one), cohort.count(~one)) >= FEWEST_TIES
    return large and not (cohort.any(one == other) and cohort.any(one != other))


def require_subgroup_modelled(support: RegimeSupport, modelled: Collection[str]) -> None:
    """For an estimator that predicts the outcome from the `modelled` columns alone."""
    if support.subgroup is None:
        return
    cohort, roles = support.cohort, support.cohort.roles
    known = {*modelled, *roles.treatments, roles.arm, roles.time}
    for name in sorted(support.subgroup.expression.columns() - known):
        if not any(follows_from(cohort, name, x) for x in sorted(modelled)):
            raise SpecificationError(
                f"among= reads {name!r}, but the outcome model does not, so it predicts alike "
                f"inside the subgroup and outside it. Add {name!r}, with its interaction with the "
                "treatment, or give the Panel the subgroup's rows alone."
            )
