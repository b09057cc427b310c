"""From the keyword `bias` to the bias function of one arm of a Panel."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxcausal.analysis.setup import Setup
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.data.panel.endings import Ending
from jaxcausal.errors import SpecificationError
from jaxcausal.formulas.matrix import Matrix
from jaxcausal.keywords import Effect
from jaxcausal.processes.confounding.bias import Bias, BiasOfLeaving, Possible
from jaxcausal.regimes.support import RegimeSupport
from jaxcausal.sensitivity_parameters import ALPHA3, ETA

ROUNDING = 1e-9


def unconfounded(setup: Setup, assumption: str) -> str:
    """An assumption that ends with the measured past, as it stands in this model."""
    return f"{assumption[:-1]}, and as eta says." if ETA in setup.active else assumption


def is_biased(cohort: Cohort, setup: Setup) -> bool:
    """Whether eta is in use, and has a choice of treatment to act on."""
    if ETA not in setup.active or len(cohort.levels) < 2:
        return False
    if ALPHA3 in setup.active:
        raise SpecificationError(
            "alpha3 and eta describe the same hidden confounding on two scales. Use one of them."
        )
    if cohort.joint is not None:
        raise SpecificationError(
            "eta compares the treated with the untreated, which several treatments leave open. "
            "Give the Panel one treatment=, coded 0 for the untreated."
        )
    if cohort.labels is not None:
        column, example = cohort.roles.exposure, cohort.labels[-1]
        raise SpecificationError(
            f"eta compares the treated with the untreated, but column {column!r} holds text. Say "
            f'who is treated, as in treatment="{column} == {example!r}", and give regime= in 0 '
            "and 1."
        )
    return True


def declare(setup: Setup, formula: str, matrix: Matrix) -> None:
    if not matrix.names:
        raise SpecificationError("bias= has no terms. Use '1' for a constant bias.")
    setup.targets.parameters[ETA] = matrix.names
    setup.account.models["bias"] = formula


def bias_function(cohort: Cohort, setup: Setup, formula: str, rows: np.ndarray) -> Bias | None:
    """On the `rows` in which a treatment is chosen. None if eta has no part in the model."""
    if not is_biased(cohort, setup):
        return None
    rows = rows & ~np.isnan(cohort.coded)
    matrix = cohort.matrix(formula, rows, "bias", past=True)
    declare(setup, formula, matrix)
    taken = np.where(rows, cohort.coded, 0.0)
    return Bias(columns=matrix.dense(), taken=taken, levels=cohort.levels * 1.0)


class RegimeBias(NamedTuple):
    """The keyword `bias`, with what the outcome allows."""

    formula: str
    effect: Effect | None = None  # for an event
    two_values: tuple[float, float] | None = None  # of a measured outcome
    by_covariates: bool = False  # the estimate is a regression on them

    def under(
        self, support: RegimeSupport, setup: Setup, rows: np.ndarray | None = None
    ) -> Bias | None:
        """On these rows, by default those that are reached on the regime."""
        cohort = support.cohort
        bias = bias_function(cohort, setup, self.formula, support.at_risk if rows is None else rows)
        if bias is None or self.by_covariates:
            return bias
        population = cohort.present[:, 0] if support.inside is None else support.inside
        return bias.replace(possible=self.possible(support), population=population * 1.0)

    def of_leaving(self, support: RegimeSupport, setup: Setup) -> BiasOfLeaving | None:
        cohort, leaves = support.cohort, support.leaves
        if not cohort.any(leaves) or (bias := self.under(support, setup)) is None:
            return None
        if len(cohort.levels) > 2:
            raise SpecificationError(
                f"eta needs the treatment that leavers take, but column {cohort.roles.exposure!r} "
                f"has {len(cohort.levels)} levels{cohort.place}, and IPCW models only whether they "
                "leave. Use jc.IPW, or alpha3."
            )
        other = np.where(leaves, bias.taken, cohort.levels.sum() - bias.taken)
        return BiasOfLeaving(**vars(bias), gap=2 * other - cohort.levels.sum(), leaves=leaves)

    def possible(self, support: RegimeSupport) -> Possible | None:
        if (cohort := support.cohort).recurs:  # any ratio leaves a mean count positive
            return None
        own = cohort.spread(support.prescription.chance_of(cohort.coded[cohort.present]), 0.0)
        kept = np.cumprod(support.h * np.nan_to_num(own), axis=1)
        inside = cohort.present[:, 0] if support.inside is None else support.inside
        inside = inside if support.tilt is None else inside * support.tilt
        if self.effect is not None:
            return possible_risks(cohort, kept, inside, self.effect)
        if self.two_values is None:
            return None
        low, high = self.two_values
        at_low, at_high = (
            _surely(cohort, (kept[:, -1] * (cohort.outcome == x))[:, None], inside)
            for x in (low, high)
        )
        return Possible(least=low + (high - low) * at_high, greatest=high - (high - low) * at_low)


def possible_risks(
    cohort: Cohort, kept: np.ndarray, inside: np.ndarray, effect: Effect
) -> Possible:
    """`kept` is the chance that the regime leaves a subject's treatments so far as they were."""
    free = kept * (cohort.risk_sets(effect) & ~cohort.ends_in(Ending.EVENT))
    competes = free * cohort.ends_in(Ending.COMPETING)
    return below(_surely(cohort, free + np.cumsum(competes, axis=1) - competes, inside))


def below(free: np.ndarray) -> Possible:
    """For a risk, given the share at each time who surely have had no event."""
    return Possible(least=np.full(len(free), -ROUNDING), greatest=1 - free)


def at_least(share: np.ndarray, count: int) -> np.ndarray:
    """A share of `count` subjects, less what chance could have added to it."""
    return np.maximum(share - 2 * np.sqrt(np.abs(share * (1 - share)) / count), 0.0) - ROUNDING


def _surely(cohort: Cohort, cells: np.ndarray, inside: np.ndarray) -> np.ndarray:
    weights = cohort.subjects.weights[cohort.members] * inside
    share = cohort.total(weights @ cells) / cohort.total(weights.sum())
    total, squares = cohort.total(np.array([inside.sum(), (inside**2).sum()], float))
    return at_least(share, round(total**2 / squares))
