"""From a formula to the iterated outcome regressions."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxcausal.analysis.setup import Setup
from jaxcausal.checks.outcome import require_range
from jaxcausal.checks.outcome_model import too_few_rows
from jaxcausal.checks.positivity import FEW_FOLLOWERS
from jaxcausal.columns import first
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.engine.devices import zeros_with_room
from jaxcausal.errors import (
    IdentificationError,
    SpecificationError,
)
from jaxcausal.estimators.regimes.learned_regressions import Recursion
from jaxcausal.formulas.encoder import MOST_COLUMNS, Encoder, most_bytes
from jaxcausal.formulas.matrix import Matrix
from jaxcausal.formulas.regression import (
    ModelFormulas,
    PeriodFormulas,
    Regression,
    described,
    text_in,
    text_of,
)
from jaxcausal.models.iterated import PeriodRegressions, Regressions, SharedRegression
from jaxcausal.models.laws import MEAN_LINKS
from jaxcausal.models.whitening import Whitening
from jaxcausal.processes.learners.cross_fitting import Learned
from jaxcausal.processes.period_formulas import period_matrices
from jaxcausal.processes.treatment.panel import FOLLOWERS
from jaxcausal.regimes.support import RegimeSupport
from jaxcausal.sensitivity_parameters import ETA
from jaxcausal.wording import agreeing, counted

ROWS_PER_FEATURE = 10
RANGES = {"identity": (-np.inf, np.inf), "logit": (0.0, 1.0), "log": (0.0, np.inf)}
KINDS = {"identity": "linear", "logit": "logistic", "log": "log-linear"}


def outcome_model(
    support: RegimeSupport,
    setup: Setup,
    name: str,
    model: ModelFormulas,
    retained: np.ndarray,
    *,
    link: str,
    borrow: bool,
    sweep: bool,
    rescaled: bool,
    chances: Callable[[], np.ndarray | None],
) -> Regressions:
    """Regressions on the `retained` rows of everyone if they `borrow`, or else of the followers.

    A `rescaled` outcome will be brought within the link's range before they are fitted. A learner
    needs the regime's `chances` of each level in advance.
    """
    cohort = support.cohort
    links = ("identity", "log" if cohort.recurs else "logit")
    family = model.family if isinstance(model, Regression) else None
    if family is not None:
        if MEAN_LINKS.get(family) not in links or (family == "normal" and link != "identity"):
            raise SpecificationError(
                f"The {name} model cannot have family={family!r} with link={link!r}. Use "
                f"link='identity' or link={links[1]!r} alone."
            )
        link = MEAN_LINKS[family]
    if link not in links:
        raise SpecificationError(
            f"link={link!r} does not suit these data, which have {'a' if cohort.recurs else 'no'} "
            f"count=. Use link='identity' or link={links[1]!r}, or leave it out."
        )
    if not rescaled:
        require_range(cohort, link, name)
    pooled = isinstance(model, Regression) and model.per_period is False
    if pooled and sweep:
        raise SpecificationError("sweep=True needs a regression for each period, not a shared one.")
    predicted = cohort.present if borrow else support.at_risk
    fit = retained & (predicted if borrow else support.follows)
    support.require_defined(predicted)
    if not (counts := cohort.by_period(fit)).all():
        m = first(counts == 0)
        raise IdentificationError(
            f"Nobody{cohort.place} is left on whom to fit the {name} model{cohort.period(m)}: all "
            f"who could serve are lost to follow-up (see {cohort.where(cohort.lost & predicted)})."
        )
    formula = cohort.parse(text_of(model), name)
    acts = not formula.expression.columns(current=True).isdisjoint(cohort.roles.treatments)
    rewrite = acts and borrow and not (pooled or support.leaves_a_choice)
    rewrite = rewrite and any(cohort.any(x.settled) for x in cohort.each_treatment)
    rewrite = rewrite and not _continues_what_was_given(support)

    def matrices(text: str, rows: np.ndarray) -> list[Matrix]:
        """At the treatment taken, and then at each setting."""
        views: list[Any] = [(rows, None)]
        if acts and not rewrite:
            views += [(cells, cohort.setting(level)) for level, cells in _options(support, rows)]
        encoder, found = cohort.matrices(text, views, name, implicit=True, each_period=not pooled)
        return [*found, _on_regime_throughout(support, encoder, found[0])] if rewrite else found

    if isinstance(model, PeriodFormulas):
        observed, *settings = period_matrices(cohort, model, predicted, matrices)
    else:
        observed, *settings = matrices(formula.text, predicted)
    shape = "shared by all periods" if pooled else "on the whole history" if sweep else "by period"
    whom = "everyone" if borrow or cohort.roles.exposure is None else FOLLOWERS
    setup.account.models[name] = (
        f"{KINDS[link]}, {shape}, {described(model, formula.text)}; fitted on {whom}"
    )
    setup.account.remedies[name] = "Use fewer terms."
    if isinstance(model, Learned):
        terms, stacks = _stacks(observed, settings, sweep, rewrite)
        skip = int(terms[0] == "Intercept")
        recursion = Recursion(
            model=model,
            terms=terms[skip:],
            stacks=[stack[:, skip:] for stack in stacks],
            needed=[matrix.rows for matrix in (observed, *settings)],
            fit=fit,
            chances=chances(),
            sweep=sweep,
            limits=RANGES["identity" if rescaled and not cohort.recurs else link],
            last_is_recorded=last_row_records_outcome(support, model, borrow),
        )
        learned = recursion.cross_fitted(cohort, setup, name, whom)
        if ETA not in setup.active:
            return learned
        return learned.replace(features=_on_features(cohort, name, stacks, fit, skip))
    if not pooled:
        return _by_period(cohort, setup, observed, settings, fit, link, sweep, rewrite)
    design = (_fitted_only(observed, fit) if settings else observed).design(fit, paddable=True)
    on_regime = tuple(matrix.like(design) for matrix in settings)
    return SharedRegression(design=design, predicted=predicted, settings=on_regime, link=link)


def last_row_records_outcome(support: RegimeSupport, model: object, borrow: bool) -> bool:
    """Whether the last period has nothing to set, so that its prediction is the outcome itself.

    That is so when the outcome is measured at every visit, and those who are lost have no last row.
    """
    cohort, last = support.cohort, len(support.cohort.periods) - 1
    if not last or cohort.endings is not None or cohort.any(cohort.lost[:, last]):
        return False
    read = cohort.parse(text_in(model, last), "outcome").expression.columns(current=True)
    decides = cohort.any(support.at_risk[:, last] & ~cohort.settled[:, last])
    return cohort.roles.outcome in read or not (decides or borrow)


def _fitted_only(matrix: Matrix, fit: np.ndarray) -> Matrix:
    return dataclasses.replace(matrix, columns=matrix.columns[:, fit[matrix.rows]], rows=fit)


def _continues_what_was_given(support: RegimeSupport) -> bool:
    """Whether the regime keeps a permanent treatment only in those who really had it.

    Its own prescriptions then make an impossible history, where the recorded past does not.
    """
    cohort = support.cohort
    prescribed = np.where(cohort.present, support.prescribed, cohort.levels[0])
    each = [prescribed] if cohort.joint is None else cohort.joint.split(prescribed)
    stops = False
    for own, given in zip(cohort.each_treatment, each, strict=True):
        if cohort.any(own.settled & (given != own.coded)):
            return False
        changes = np.isin(given[:, :-1], own.permanent_levels) & (given[:, 1:] != given[:, :-1])
        stops |= cohort.any(changes & cohort.present[:, 1:])
    return stops


def _on_regime_throughout(support: RegimeSupport, encoder: Encoder, observed: Matrix) -> Matrix:
    """The columns with past treatment set by the regime too, as in Robins (1998), section 4.1.

    Where a treatment never stops, to set the current one alone would give impossible histories.
    """
    cohort, table = support.cohort, support.cohort.rows.table()
    table = table.assign(**cohort.treatment_columns(support.prescribed))
    rows = dataclasses.replace(cohort.rows, frame=table, index=np.arange(len(table)))
    inputs = rows.inputs(encoder.formula, observed.rows[cohort.present])
    columns = encoder.matrix(inputs, observed.where)
    return dataclasses.replace(observed, columns=columns[int(bool(observed.intercepts)) :])


def _options(support: RegimeSupport, rows: np.ndarray) -> list[tuple[Any, np.ndarray]]:
    """The treatments at which to predict, each with the rows in which the regime may give it."""
    cohort = support.cohort
    if not support.is_random:
        return [(np.where(rows, support.prescribed, cohort.levels[0]), rows)]
    possible = support.possible(rows)
    return [(level, rows & cells) for level, cells in zip(cohort.levels, possible, strict=True)]


def _stacked(matrix: Matrix) -> np.ndarray:
    """Periods by columns by subjects, with a plain intercept in place of one per period."""
    extra, cells = int(bool(matrix.intercepts)), np.zeros(matrix.rows.shape)
    stack = zeros_with_room((matrix.rows.shape[1], extra + len(matrix.names), len(cells)), 2)
    for j, column in enumerate(matrix.columns, extra):
        cells[matrix.rows] = column
        stack[:, j] = cells.T
    stack[:, :extra] = 1.0
    return stack


def _with_history(stack: np.ndarray, past: np.ndarray, skip: int) -> np.ndarray:
    """Each period's columns, followed by those of `past` in the periods before, latest first."""
    periods, width, subjects = stack.shape
    whole = np.zeros((periods, width + (periods - 1) * (width - skip), subjects))
    whole[:, :width] = stack
    for k in range(1, periods):
        start = width + (k - 1) * (width - skip)
        whole[k:, start : start + width - skip] = past[:-k, skip:]
    return whole


def _stacks(
    observed: Matrix, settings: Sequence[Matrix], sweep: bool, rewrite: bool
) -> tuple[tuple[str, ...], list[np.ndarray]]:
    """The terms, and their `_stacked` columns at the treatment taken and at each setting."""
    name, periods = observed.model, observed.rows.shape[1]
    terms = ("Intercept",) * bool(observed.intercepts) + observed.names
    if not terms:
        raise SpecificationError(f"The {name} model has no terms. Use '1' for none.")
    skip = int(terms[0] == "Intercept")
    stacks = [_stacked(matrix) for matrix in (observed, *settings)]
    if sweep:
        terms += tuple(f"lag({term}, {k})" for k in range(1, periods) for term in terms[skip:])
        cells = observed.rows.size * len(stacks)
        if len(terms) > MOST_COLUMNS or 8.0 * len(terms) * cells > most_bytes():
            raise SpecificationError(
                f"With sweep=True the {name} model would have {len(terms):,} columns, which is too "
                "many. Summarise the history with lag() and cum() instead."
            )
        stacks = [_with_history(stack, stack if rewrite else stacks[0], skip) for stack in stacks]
    return terms, stacks


def _by_period(
    cohort: Cohort,
    setup: Setup,
    observed: Matrix,
    settings: Sequence[Matrix],
    fit: np.ndarray,
    link: str,
    sweep: bool,
    rewrite: bool,
) -> PeriodRegressions:
    name, periods = observed.model, len(cohort.periods)
    terms, stacks = _stacks(observed, settings, sweep, rewrite)
    skip = int(terms[0] == "Intercept")
    centre = (np.arange(len(terms)) > 0) & bool(skip)
    needed = [matrix.rows for matrix in settings] or [observed.rows]
    whitenings = []
    for m in range(periods):
        whitening = cohort.whitening(stacks[0][m].compress(fit[:, m], axis=1), centre=centre)
        for stack, rows in zip(stacks[1:] or stacks, needed, strict=True):
            if not whitening.kept.all() and np.any(
                beyond := whitening.beyond(stack[m]) & rows[:, m]
            ):
                term = first(beyond.any(axis=1))
                raise IdentificationError(
                    f"The {name} model must predict for "
                    f"{cohort.where(beyond[term])}{cohort.period(m)}, but the "
                    f"{counted(whitening.counts[0], 'row')} on which it is fitted there "
                    f"{agreeing(whitening.counts[0], 'says', 'say')} nothing about its term "
                    f"{terms[term]}. Merge its rare levels, or share coefficients with "
                    "jc.Regression(..., per_period=False). If such subjects never follow the "
                    "regime, extrapolate from the others: add the treatment to the formula, with "
                    "borrow=True."
                )
        for stack, rows in zip(stacks, [observed.rows, *needed], strict=False):
            np.multiply(whitening.apply(stack[m]), rows[:, m] * 1.0, out=stack[m])
        whitenings.append(whitening)
    setup.account.terms[name] = tuple(
        term + cohort.period(m) if kept else ""
        for m, whitening in enumerate(whitenings)
        for term, kept in zip(terms, whitening.kept, strict=True)
    )
    _warn_if_few(cohort, setup, name, whitenings)
    return _stacked_regressions(name, stacks, whitenings, fit, link, skip)


def _on_features(
    cohort: Cohort, name: str, stacks: Sequence[np.ndarray], fit: np.ndarray, skip: int
) -> PeriodRegressions:
    """A learner's features as linear regressions. A period with too few rows for them has none."""
    width = stacks[0].shape[1]
    centre, whitenings = (np.arange(width) > 0) & bool(skip), []
    for m in range(fit.shape[1]):
        whitening = cohort.whitening(stacks[0][m].compress(fit[:, m], axis=1), centre=centre)
        used = width if whitening.counts[0] >= ROWS_PER_FEATURE * whitening.kept.sum() else 1
        for stack in stacks:
            stack[m] = whitening.apply(stack[m]) * (np.arange(width) < used)[:, None]
        whitenings.append(whitening)
    return _stacked_regressions(name, stacks, whitenings, fit, "identity", skip)


def _stacked_regressions(
    name: str,
    stacks: Sequence[np.ndarray],
    whitenings: Sequence[Whitening],
    fit: np.ndarray,
    link: str,
    skip: int,
) -> PeriodRegressions:
    settings = None
    if len(stacks) > 1:
        periods, *rest = stacks[0].shape
        settings = np.stack(stacks[1:], 1, zeros_with_room((periods, len(stacks) - 1, *rest), 3))
    return PeriodRegressions(
        columns=stacks[0],
        settings=settings,
        rows=fit,
        transforms=np.array([whitening.transform for whitening in whitenings]),
        centres=np.array([whitening.centres for whitening in whitenings]),
        name=name,
        link=link,
        intercept=bool(skip),
    )


def _warn_if_few(cohort: Cohort, setup: Setup, name: str, whitenings: list[Whitening]) -> None:
    everyone = cohort.count(cohort.present[:, 0])
    for m, whitening in reversed(list(enumerate(whitenings))):
        rows, rank = int(whitening.counts[0]), int(whitening.kept.sum())
        if rows < max(2 * rank, min(FEW_FOLLOWERS, everyone / 5)):
            subjects = f"{counted(rows, 'subject')}{cohort.period(m)}"
            setup.account.warnings.append(too_few_rows(cohort, name, rank, subjects))
            return
