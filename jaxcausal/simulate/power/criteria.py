"""What counts as a success in one study."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Literal, TypeAlias, cast, get_args

import numpy as np
import pandas as pd

from jaxcausal.errors import SpecificationError, one_of
from jaxcausal.keywords import Better, Margin
from jaxcausal.results import meanings
from jaxcausal.results.decisions.multiplicity import Procedure
from jaxcausal.results.estimates import Estimates
from jaxcausal.results.fit import Fit
from jaxcausal.results.intervals.inference import checked_alpha

DecisionName: TypeAlias = Literal[
    "superiority", "difference", "non_inferiority", "equivalence", "logrank"
]
DecisionFunction: TypeAlias = Callable[[Fit], "bool | np.bool_ | Mapping[str, bool] | pd.Series"]

WITH_MARGIN = ("non_inferiority", "equivalence")
# How each test is described, given its size and its margin.
WORDS = {
    "superiority": "Superiority: the two-sided test at {alpha:g} shows a benefit",
    "difference": "A difference: the two-sided test at {alpha:g} rejects, in either direction",
    "non_inferiority": "Non-inferiority with the margin {margin}, one-sided at {alpha:g}",
    "equivalence": "Equivalence within the margin {margin}, by one-sided tests at {alpha:g}",
    "logrank": "The log-rank test at {alpha:g} rejects, in either direction",
}
ADJUSTED = {
    "dunnett": "adjusted by Dunnett's method",
    "holm": "adjusted by Holm's method",
    "fixed_sequence": "in a fixed sequence",
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class SuccessCriterion:
    """The keywords of `power` that state the decision."""

    decision: DecisionName | DecisionFunction
    margin: Margin | None = None
    parameter: str | Sequence[str] | None = None
    multiplicity: Procedure | None = None
    alpha: float | None = None
    better: Better | None = None

    def __post_init__(self) -> None:
        if not callable(self.decision):
            one_of("decision", self.decision, get_args(DecisionName))
        if self.alpha is not None:
            checked_alpha(self.alpha)
        if self.multiplicity is not None:
            one_of("multiplicity", self.multiplicity, get_args(Procedure))
        if self.decision in WITH_MARGIN and self.margin is None:
            raise SpecificationError(f"decision={self.decision!r} needs the protocol's margin=.")
        if self.decision in ("superiority", "difference") and self.margin is not None:
            raise SpecificationError(
                "Say what margin= is for, with decision='non_inferiority' or 'equivalence'."
            )
        for name in (x for x in self._unread if getattr(self, x) is not None):
            raise SpecificationError(
                f"{name}= has no part in this decision. Leave it out, or state the whole decision "
                "as a function of the fit, as in decision=lambda fit: fit.test().p_value < 0.05."
            )
        if self.multiplicity == "fixed_sequence" and isinstance(self.parameter, str | set | None):
            raise SpecificationError(
                "A fixed sequence needs its order. List the comparisons in it, as in "
                "parameter=['difference[high]', 'difference[low]']."
            )

    @property
    def description(self) -> str:
        if callable(self.decision):
            return "That of the function given as decision=."
        adjusted = "" if self.multiplicity is None else f", {ADJUSTED[self.multiplicity]}"
        return WORDS[self.decision].format(alpha=self._alpha, margin=self.margin) + adjusted + "."

    def verdicts(self, fit: Fit) -> dict[str, bool]:
        """By name, whether each claim is shown. Several comparisons add `any` and `all`."""
        if callable(self.decision):
            return _checked(self.decision(fit))
        if self.decision == "logrank":
            return {"logrank": bool(_logrank(fit) < self._alpha)}
        fit = self._with_parameter(fit)
        shown = self._each(fit) if self.multiplicity is None else self._adjusted(fit)
        if len(shown) == 1:
            return {self.decision: all(shown.values())}
        return shown | {"any": any(shown.values()), "all": all(shown.values())}

    def _with_parameter(self, fit: Fit) -> Fit:
        """The fit itself, or the ratios that are made from it if `parameter` names one."""
        names = [self.parameter] if isinstance(self.parameter, str) else self.parameter or [""]
        kind = next(iter(names)).partition("[")[0]
        if kind not in meanings.RATIOS or meanings.named_by(fit._meanings, kind):
            return fit
        return getattr(fit, kind, lambda: fit)()

    @property
    def _unread(self) -> tuple[str, ...]:
        if callable(self.decision):
            return ("margin", "parameter", "multiplicity", "alpha", "better")
        return {
            "logrank": ("margin", "parameter", "multiplicity", "better"),
            "equivalence": ("multiplicity", "better"),
            "difference": ("better",),
        }.get(self.decision, ())

    @property
    def _alpha(self) -> float:
        return self.alpha or (0.025 if self.decision == "non_inferiority" else 0.05)

    def _each(self, fit: Estimates) -> dict[str, bool]:
        names = self._names(fit._meanings)
        if self.margin is not None and not meanings.with_role(fit._meanings, "difference"):
            names = names if self.parameter else [fit._judged(None)]  # as the fit's own verdict
        return {name: bool(self._shown(fit, name)) for name in names}

    def _shown(self, fit: Estimates, name: str) -> bool:
        if self.decision == "equivalence":
            assert self.margin is not None
            return fit.equivalence(self.margin, name, alpha=self._alpha).equivalent
        if self.decision == "non_inferiority":
            margin = self._distance
            return fit.non_inferiority(margin, name, better=self.better, alpha=self._alpha).shown
        if not fit._meanings[name].has_null:
            raise SpecificationError(
                f"{name} has no value that stands for no effect. Name a difference as parameter=, "
                "or state the decision as a function of the fit."
            )
        return self._is_on_its_side(fit, name) and fit._p_value(name) < self._alpha

    def _adjusted(self, fit: Estimates) -> dict[str, bool]:
        assert self.multiplicity is not None
        if self.decision == "non_inferiority":
            table = fit.multiplicity(
                self.multiplicity,
                self.parameter,
                level=1 - 2 * self._alpha,
                non_inferiority=self._distance,
                better=self.better,
            )
        else:
            table = fit.multiplicity(self.multiplicity, self.parameter, level=1 - self._alpha)
        return {
            str(name): bool(self._is_on_its_side(fit, str(name)) and p < self._alpha)
            for name, p in table["p_value"].items()
        }

    @property
    def _distance(self) -> float:
        return cast(float, self.margin)  # `non_inferiority` refuses any other

    def _is_on_its_side(self, fit: Estimates, name: str) -> bool:
        """Superiority is shown only by an estimate on the side of benefit."""
        if self.decision != "superiority":
            return True
        meaning = fit._meanings[name]
        better = meanings.benefit(name, meaning, self.better)
        return bool((fit._intervals[name].estimate > meaning.null) == (better == "higher"))

    def _names(self, known: meanings.Meanings) -> list[str]:
        if self.parameter is None:
            return meanings.main_parameters(known) or [meanings.main_parameter(known)]
        given = [self.parameter] if isinstance(self.parameter, str) else self.parameter
        each = (meanings.named_by(known, x) or [meanings.known_parameter(known, x)] for x in given)
        return [name for own in each for name in own]


def _logrank(fit: Fit) -> float:
    if not hasattr(type(fit), "logrank"):
        raise SpecificationError(
            f"A fit of {fit._title} has no log-rank test. Use decision='superiority'."
        )
    return float(fit.logrank().p_value)  # type: ignore[attr-defined]


def _checked(found: object) -> dict[str, bool]:
    """A p-value or a test's result would pass for true, so only booleans are taken."""
    named = dict(found) if isinstance(found, Mapping | pd.Series) else {"decision": found}
    for value in named.values() or [found]:
        if not isinstance(value, bool | np.bool_):
            raise SpecificationError(
                f"decision= must return True or False, or a dict of those, not a "
                f"{type(value).__name__}. Return the verdict itself, as in "
                "fit.non_inferiority(2).shown or fit.test().p_value < 0.05."
            )
    return {str(name): bool(value) for name, value in named.items()}
