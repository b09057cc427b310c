"""A regime laid over the data: what it gives, who follows it, and whether the data support it."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxcausal.checks.weights import thin_support
from jaxcausal.columns import first, show
from jaxcausal.data.cohort import Cohort
from jaxcausal.engine.problem import Solution
from jaxcausal.errors import (
    DataError,
    IdentificationError,
    JaxCausalWarning,
    ModelWarning,
    PositivityWarning,
)
from jaxcausal.nuisance.treatment import Policy
from jaxcausal.processes import treatment
from jaxcausal.regimes import stated
from jaxcausal.regimes.mixed_regime import MixedRegime
from jaxcausal.regimes.probabilities import require_probabilities
from jaxcausal.regimes.random_regime import RandomRegime
from jaxcausal.results.setup import Setup

FEW_FOLLOWERS = 10


@dataclasses.dataclass(frozen=True)
class RegimeSupport:
    """Masks are subjects by periods. To follow a regime is to have a treatment that it may give."""

    cohort: Cohort
    regime: Any
    prescribed: np.ndarray | None  # by a deterministic rule
    chances: dict[float, np.ndarray] | None  # of a random rule, by level and then by row
    at_risk: np.ndarray  # has followed the regime before this row
    follows: np.ndarray  # and in it

    @classmethod
    def of(cls, cohort: Cohort, regime: Any) -> RegimeSupport:
        rule = regime.rule if isinstance(regime, MixedRegime) else regime
        prescribed = chances = None
        if isinstance(rule, RandomRegime):
            chances = stated.chances_on_rows(cohort, rule.probabilities, "regime")
            allowed = stated.may_give(cohort, chances)
        else:
            prescribed = cohort.prescribed(rule)
            stated.refuse_peeking(cohort, rule, "regime")
            allowed = cohort.coded == prescribed
        if isinstance(regime, MixedRegime) and regime.h < 1:
            allowed = cohort.present
        follows = np.logical_and.accumulate(allowed & cohort.present, axis=1)
        at_risk = cohort.present & np.pad(follows[:, :-1], ((0, 0), (1, 0)), constant_values=True)
        course = cls(cohort, regime, prescribed, chances, at_risk, follows)
        course.require_defined(at_risk)
        return course

    @property
    def random(self) -> bool:
        return isinstance(self.regime, RandomRegime | MixedRegime)

    def require_defined(self, rows: np.ndarray) -> None:
        """Refuse a regime that does not say what to do in one of these rows."""
        cohort = self.cohort
        cohort.treatment(self.at_risk)
        if self.chances is not None:
            require_probabilities(self.chances, rows[cohort.present], cohort.rows.where, "regime")
        elif np.any(undefined := rows & np.isnan(self.prescribed)):  # type: ignore[arg-type]
            raise DataError(f"The regime gives no treatment level for {cohort.where(undefined)}.")

    def policy(self, setup: Setup, tag: str) -> Policy:
        cohort, regime, rule = self.cohort, self.regime, self._rule()
        if not isinstance(regime, MixedRegime):
            return Policy(rule=rule)
        observed = treatment.treatment_model(cohort, setup, f"observed{tag}", regime.observed)
        setup.notes.append(f"The regime follows its rule with probability h = {regime.h:g}.")
        return Policy(rule=rule, observed=observed.treatment, h=regime.h)

    def demands(self) -> Iterator[tuple[float, np.ndarray]]:
        """Each level that the rule may give, with the rows in which it may."""
        if isinstance(self.regime, MixedRegime) and self.regime.h == 0:
            return
        if self.chances is not None:
            for level, chance in self.chances.items():
                yield level, self.cohort.spread(chance) > 0
        elif len(self.cohort.levels) <= treatment.MOST_LEVELS:
            assert self.prescribed is not None
            given = np.unique(self.prescribed[self.at_risk])[: treatment.MOST_LEVELS + 1]
            for level in np.unique(self.cohort.everyone(given)):
                yield level, self.prescribed == level

    def possible(self, rows: np.ndarray) -> np.ndarray:
        """Observed levels by subjects by periods: where, in `rows`, the regime may give each."""
        cohort = self.cohort
        result = self._rule() > 0
        if isinstance(self.regime, MixedRegime) and self.regime.h < 1:
            usual = ~treatment.settled(cohort) | (cohort.coded == cohort.levels[:, None, None])
            result = (result & (self.regime.h > 0)) | usual
        return result & rows

    def _rule(self) -> np.ndarray:
        if self.chances is not None:
            return stated.on_levels(self.cohort, self.chances)
        return (self.cohort.levels[:, None, None] == self.prescribed).astype(float)

    def check(
        self, setup: Setup, known: np.ndarray | None = None, lenient: bool | None = None
    ) -> None:
        """Refuse what the data cannot support, or if `lenient` warn of it.

        `known` are the probabilities of the levels, if the design fixed them. `lenient` is None for
        an estimator that can never extrapolate.
        """
        cohort = self.cohort
        column, followers = cohort.roles.exposure, cohort.by_period(self.follows)
        certain, unmet = treatment.settled(cohort), []
        for level, asked in self.demands():
            rows, name = asked & self.at_risk, cohort.level_name(level)
            if not cohort.any(rows):
                continue
            if level not in cohort.levels:
                raise self._never_observed(name, rows)
            barred = certain & (cohort.coded != level) & ~np.isnan(cohort.coded)
            why = f"in column {column!r} nobody ever changes from the level that this subject had"
            if known is not None:
                barred = known[np.searchsorted(cohort.levels, level)] == 0
                why = "its known probability there is 0"
            if cohort.any(barred & rows):
                unmet.append(
                    f"The regime asks for treatment {name} for {cohort.where(barred & rows)}, but "
                    f"{why}. Make the regime depend on past treatment, so that it asks only for "
                    "what can happen."
                )
            absent = (cohort.by_period(cohort.coded == level) == 0) & (followers > 0)
            if cohort.any(cells := rows & absent):
                setup.warnings.append(
                    PositivityWarning(
                        f"The regime asks for treatment {name} for {cohort.where(cells)}, a period "
                        f"in which nobody{cohort.place} had it. Nobody in the data stands for "
                        "those subjects: change the regime, or merge rare levels."
                    )
                )
        if not followers.all():
            m = first(followers == 0)
            last = self.at_risk & (np.arange(len(followers)) == m)
            unmet.append(
                f"Nobody{cohort.place} follows the regime to the end: by column {column!r}, no "
                f"subject is still on it{cohort.period(m)} (see "
                f"{cohort.where(last if last.any() else self.at_risk)}). Check the coding of the "
                "treatment and of the regime."
            )
        if unmet and not lenient:
            advice = " To extrapolate by the outcome model instead, set borrow=True."
            raise IdentificationError(unmet[0] + ("" if lenient is None else advice))
        if unmet:
            advice = " The estimate rests on extrapolation by the outcome model."
            setup.warnings.append(PositivityWarning(unmet[0] + advice))
        if column is not None:
            setup.counts["follow the regime to the end"] = int(followers[-1])
        if 1 < len(followers) <= 20 and self.cohort.any(self.at_risk & ~self.follows):
            setup.notes.append(f"On the regime, by period: {', '.join(map(str, followers))}.")

    def _never_observed(self, level: str, rows: np.ndarray) -> IdentificationError:
        cohort = self.cohort
        seen = ", ".join(cohort.level_name(x) for x in cohort.levels[:10])
        remedy = "Check the regime and the coding of the treatment."
        if cohort.roles.exposure is None:
            remedy = "Give Panel a treatment= column."
        elif cohort.arm is not None and len(cohort.levels) == 1:
            only = seen if cohort.labels is None else repr(seen)
            arms = (
                f"{show(arm)!r}: {only if arm == cohort.arm else 'rule'}"
                for arm in cohort.subjects.arms
            )
            remedy = f"Give each arm its own regime, as in regime={{{', '.join(arms)}}}."
        return IdentificationError(
            f"The regime asks for treatment {level} (for {cohort.where(rows)}), a level that is "
            f"never observed{cohort.place}: column {cohort.roles.exposure!r} has only {seen}. "
            + remedy
        )


def check_weights(cohort: Cohort, setup: Setup, tag: str, note: str | None) -> None:
    """Once fitted, warn of thin support in a joint fit's arm, and if `note` is far from mean 1."""
    members = cohort.present[:, 0]

    def check(solution: Solution) -> Iterator[JaxCausalWarning]:
        if tag:
            yield from thin_support(solution.notes[f"weights{tag}"], cohort, cohort.place, members)
        if note is None:
            return
        weights = cohort.everyone(solution.notes[note + tag][members])
        sampling = cohort.everyone(cohort.subjects.weights[cohort.members][members])
        shares = sampling / sampling.sum()
        mean = shares @ weights
        if abs(mean - 1) > max(0.25, 5 * np.linalg.norm(shares * (weights - mean))):
            yield ModelWarning(
                f"The weights{cohort.place} have mean {mean:.3g} where it should be 1. Either a "
                "model for treatment or loss is wrong, or some treatment histories never occur. "
                "See fit.diagnostics()."
            )

    setup.checks.append(check)
