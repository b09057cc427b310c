"""From a trial's rows to the repeated-measures model of its outcome."""

from __future__ import annotations

import dataclasses
import re
from typing import NamedTuple

import formulaic
import numpy as np

from jaxcausal.analysis.setup import Setup
from jaxcausal.columns import show
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.data.panel.periods import period_at
from jaxcausal.errors import DataError, SpecificationError
from jaxcausal.estimators.baseline_terms import BaselineTerms
from jaxcausal.formulas.expression import Column
from jaxcausal.formulas.syntax import Formula, quoted
from jaxcausal.keywords import Time
from jaxcausal.models.covariances import Structure, StructureName
from jaxcausal.models.repeated_measures import REML, RepeatedMeasures
from jaxcausal.wording import counted

MOST_VISITS = 30
FEWEST_KINDS = 16  # patterns are padded to a power of 2 from here, so that trials share programs
ONE_VISIT_FEWER = (
    "Leave that visit out of the data, or move its rows to a planned one with Panel.from_visits."
)


class Shifts(NamedTuple):
    """Terms of the mean that follow the baseline ones, with coefficients of their own."""

    terms: np.ndarray  # subjects by terms
    layout: np.ndarray  # terms by visits by coefficients, as in `RepeatedMeasures`

    def added_to(self, model: RepeatedMeasures) -> RepeatedMeasures:
        (terms, _, coefficients), (more, _, further) = model.layout.shape, self.layout.shape
        layout = np.pad(model.layout, ((0, more), (0, 0), (0, further)))
        layout[terms:, :, coefficients:] = self.layout
        return model.replace(terms=np.hstack([model.terms, self.terms]), layout=layout)


@dataclasses.dataclass(frozen=True)
class TrialVisits:
    """The visits at which the outcome is measured after baseline, with the baseline terms."""

    cohort: Cohort
    periods: np.ndarray  # their positions among the cohort's
    outcomes: np.ndarray  # subjects by visits, NaN if not observed; (y - origin) / unit
    origins: np.ndarray  # by visit
    unit: float
    terms: BaselineTerms  # those with a coefficient at each visit come first

    @classmethod
    def of(cls, cohort: Cohort, setup: Setup, covariates: str) -> TrialVisits:
        terms = BaselineTerms.of(cohort, setup, _by_visit_and_shared(cohort, covariates))
        outcomes = cohort.outcomes_by_visit()
        periods = np.flatnonzero(cohort.by_period(~np.isnan(outcomes)))
        if not len(periods):
            raise DataError(f"Nobody has a value of the outcome {cohort.roles.outcome!r}.")
        if len(periods) > 1 and _is_baseline(cohort, outcomes[:, periods[0]], terms):
            setup.account.notes.append(
                f"The outcome{cohort.period(periods[0])} follows from the covariates, so that "
                "visit is taken for the baseline and is not modelled."
            )
            periods = periods[1:]
        if len(periods) > MOST_VISITS:
            raise DataError(
                f"The outcome has {len(periods)} visits, and a repeated-measures model takes at "
                f"most {MOST_VISITS}. Group them with Panel.from_visits."
            )
        outcomes = outcomes[:, periods]
        origins, spreads = np.array([cohort.moments(y[~np.isnan(y)]) for y in outcomes.T]).T
        unit = float(spreads.mean())
        return cls(cohort, periods, (outcomes - origins) / unit, origins, unit, terms)

    @property
    def arm(self) -> np.ndarray:
        return self.cohort.subjects.arm[self.cohort.members]

    def position(self, horizon: Time | None) -> int:
        if horizon is None:
            return len(self.periods) - 1
        return period_at(self.cohort.periods[self.periods], horizon, self.cohort.roles.time)

    def model(
        self, setup: Setup, used: np.ndarray, structure: StructureName, by_arm: bool
    ) -> RepeatedMeasures:
        """The model of the outcomes that are marked as `used`."""
        cohort, arms, count = self.cohort, len(self.cohort.subjects.arms), len(self.periods)
        own = int(np.sum(self.terms.source < 1))
        self._require_estimable(used, own)
        pattern, kinds = distinct_rows(cohort, self.arm, used)
        arm, observed = kinds[:, 0], kinds[:, 1:] * 1.0
        shared = len(self.terms.names) - own
        layout = np.zeros((own + shared, count, own * count + shared))
        layout[:own, :, : own * count] = np.eye(own * count).reshape(own, count, -1)
        layout[own:, :, own * count :] = np.eye(shared)[:, None]
        start = Structure(structure, count).start(self._rough_covariance(used))
        setup.account.remedies[REML] = (
            "Choose a simpler covariance=, and look for two visits that nobody attended both of, "
            "or whose outcomes are the same."
        )
        return RepeatedMeasures(
            terms=self.terms.own,
            outcomes=np.where(used, self.outcomes, 0.0),
            pattern=pattern,
            observed=observed,
            group=arm * by_arm,
            cells=(np.eye(arms)[arm][:, :, None] * observed[:, None]).reshape(len(arm), -1),
            layout=layout,
            subjects=float(cohort.count(used.sum(axis=1) > 0)),
            start=np.tile(start, (arms if by_arm else 1, 1)),
            structure=Structure(structure, count),
        )

    def _require_estimable(self, used: np.ndarray, count: int) -> None:
        """The first `count` terms have a coefficient at each visit."""
        cohort, terms, anywhere = self.cohort, self.terms, np.max(used, axis=1)
        if cohort.any(lacking := terms.beyond(cohort, anywhere, len(terms.names))):
            raise DataError(
                f"Those who have an outcome say nothing about {terms.like(cohort, lacking)}. "
                "Merge that rare level with another, or leave its subjects out of the data."
            )
        for period, seen in zip(self.periods, used.T, strict=True):
            for code, arm in enumerate(cohort.subjects.arms):
                if not cohort.any(seen & (self.arm == code)):
                    raise DataError(
                        f"Nobody in arm {show(arm)!r} has an outcome to model"
                        f"{cohort.period(period)}. {ONE_VISIT_FEWER}"
                    )
            if (few := cohort.count(seen)) <= count:
                raise DataError(
                    f"Only {counted(few, 'subject has', 'subjects have')} an "
                    f"outcome{cohort.period(period)}, too few for that visit's "
                    f"{counted(count, 'coefficient')} and its variance. {ONE_VISIT_FEWER}"
                )
            if cohort.any(lacking := terms.beyond(cohort, seen, count)):
                raise DataError(
                    f"Those who have an outcome{cohort.period(period)} say nothing about "
                    f"{terms.like(cohort, lacking)}. Merge rare levels, or give the covariate one "
                    "coefficient for all visits, as site has in "
                    f"covariates='site + base * C({quoted(cohort.roles.time)})'."
                )

    def _rough_covariance(self, used: np.ndarray) -> np.ndarray:
        """From the regression of each visit on those before it. It is positive definite.

        If nobody comes back after a missed visit, this is nearly the estimate itself. That matters
        for strongly correlated visits, whose likelihood is a narrow ridge.
        """
        cohort, z, count = self.cohort, self.terms.own, len(self.periods)
        innovations, factor, variances = np.zeros(used.shape), np.eye(count), np.zeros(count)
        for k, (y, seen) in enumerate(zip(self.outcomes.T, used.T, strict=True)):
            y, size = np.where(seen, y, np.nan), cohort.count(seen)
            residuals = _least_squares(cohort, y, z)[1]
            alone = cohort.total(residuals @ residuals) / size
            if alone < 1e-14:
                when = cohort.period(self.periods[k])
                raise DataError(
                    f"The arm and the covariates predict the outcome{when} exactly, so it has no "
                    "variance to model. Use fewer terms, or leave that visit out."
                )
            if size > 2 * (z.shape[1] + k):
                beta, residuals = _least_squares(cohort, y, np.hstack([innovations[:, :k], z]))
                factor[k, :k] = beta[:k]
            innovations[:, k] = residuals
            variances[k] = max(cohort.total(residuals @ residuals) / size, 1e-10 * alone)
        return (factor * variances) @ factor.T


def distinct_rows(cohort: Cohort, *columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each subject's position among the distinct rows of small whole numbers, and those rows."""
    mine, position = np.unique(
        np.column_stack(columns).astype(np.int32), axis=0, return_inverse=True
    )
    kinds = np.unique(cohort.everyone(mine), axis=0)
    found = {row.tobytes(): i for i, row in enumerate(kinds)}
    size = max(FEWEST_KINDS, 1 << (len(kinds) - 1).bit_length())
    positions = np.array([found[row.tobytes()] for row in mine])[position.ravel()]
    return positions, np.pad(kinds, ((0, size - len(kinds)), (0, 0)), mode="edge")


def _least_squares(cohort: Cohort, y: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients among those who have `y`, and the residuals, with 0 for the others."""
    z, y = z * ~np.isnan(y)[:, None], np.nan_to_num(y)
    beta = np.linalg.lstsq(cohort.total(z.T @ z), cohort.total(z.T @ y), rcond=1e-12)[0]
    return beta, y - z @ beta


def _is_baseline(cohort: Cohort, y: np.ndarray, terms: BaselineTerms) -> bool:
    """As when the change from baseline is 0 there, or the baseline value is a covariate."""
    mean, spread = cohort.moments(y[~np.isnan(y)])
    return not cohort.any(np.abs(_least_squares(cohort, y - mean, terms.own)[1]) > 1e-7 * spread)


def _by_visit_and_shared(cohort: Cohort, covariates: str) -> list[Formula]:
    """The terms with a coefficient at each visit, and then those with one for all visits.

    A formula that does not mention the visit has only the first kind.
    """
    formula, time = cohort.parse(covariates, "covariates"), cohort.roles.time
    if time not in formula.expression.columns():
        return [formula]
    key = next((k for k, x in formula.expression.named.items() if x == Column(str(time))), None)
    visit = {f"C({key})"}
    if not np.issubdtype(np.asarray(cohort.periods).dtype, np.number):
        visit.add(str(key))
    by_visit, shared = [*formulaic.Formula("1")], [*formulaic.Formula("1")]
    for term in formula.terms:
        others = [factor for factor in term.factors if factor.expr not in visit]
        if key is None or any(re.search(key, factor.expr) for factor in others):
            raise SpecificationError(
                f"covariates= may use the visit {time!r} only as the factor C({quoted(time)}), "
                f"as in 'site + base * C({quoted(time)})'."
            )
        if others and str(term) != "1":
            (by_visit if len(others) < len(term.factors) else shared).append(type(term)(others))
    return [
        dataclasses.replace(formula, terms=formulaic.SimpleFormula(list(dict.fromkeys(terms))))
        for terms in (by_visit, shared)
    ]
