"""Counting and fitting each level of a subgroup, in one data set or in each of its imputations."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxcausal.columns import show
from jaxcausal.errors import JaxCausalError, SpecificationError, quietly
from jaxcausal.formulas.syntax import quoted
from jaxcausal.keywords import Level
from jaxcausal.results.decisions.subgroups.interaction import LevelFit
from jaxcausal.results.decisions.subgroups.levels import BLANK, Division, FirstRows
from jaxcausal.results.decisions.subgroups.repeating import Recipe, Repeatable
from jaxcausal.results.estimates import Estimates

# From a fit to each imputation: the result, and for each imputation a fit with its labels.
Combine: TypeAlias = Callable[[list[Any]], tuple[Estimates, Sequence[Repeatable]]]


class Subset(NamedTuple):
    """One level of one subgroup. It has a `fit`, or else the `reason` for having none."""

    subgroup: str
    level: Level
    counts: dict[str, np.ndarray]  # of the subjects and of any events, by arm
    fit: LevelFit | None
    reason: str = ""
    has_fewer_terms: bool = False  # than the whole study's structural model

    @property
    def title(self) -> str:
        return f"{self.subgroup}: {show(self.level)}" if self.subgroup else show(self.level)

    def why_not(self, name: str) -> str:
        """Why the parameter has no estimate here, if it has none."""
        if self.fit is None:
            return self.reason
        if name not in self.fit.result._names:
            return f"Its fit has no {name}."
        if self.fit.result._has_no_width(name):
            return "Everyone who informs it has the same outcome, so it has no standard error."
        return ""

    def is_compared(self, names: Sequence[str]) -> bool:
        """Whether it takes part in the test of interaction in these parameters."""
        if self.fit is None or self.level == BLANK or any(map(self.why_not, names)):
            return False
        return all(map(self.fit.informs, names))


class Divider:
    """Makes the subsets of a result that `combine` gives from the `fits`."""

    def __init__(self, fits: Sequence[Repeatable], combine: Combine) -> None:
        self._combine, self.recipes = combine, [Recipe.of(fit) for fit in fits]
        self._rows = [FirstRows(fit._state.task.data) for fit in fits]
        self._events = [x.events(self.recipes[0].horizon) for x in self._rows]
        self.subjects = self._rows[0].subjects

    def divisions(self, text: str) -> list[Division]:
        """One for each imputation. This makes every check, and fits nothing."""
        found, first = [rows.divided(text) for rows in self._rows], self.recipes[0].first
        name = first._state.task.data._roles.outcome
        if first._models_first_visit and name in found[0].columns:
            raise SpecificationError(
                f"The subgroup {text!r} reads the first value of the outcome {name!r}, which this "
                "fit models as a visit after baseline. Divide by a column from before "
                f"randomisation. If that visit is the baseline, add baseline({quoted(name)}) to "
                "covariates=."
            )
        return found

    def subsets(self, divisions: Sequence[Division]) -> list[Subset]:
        """One for each level that any imputation has."""
        nobody = np.zeros(len(self.subjects.ids), bool)
        return [
            self._subset(divisions[0], level, [x.levels.get(level, nobody) for x in divisions])
            for level in dict.fromkeys(level for x in divisions for level in x.levels)
        ]

    def everyone(self, result: Estimates) -> Subset:
        """The whole study, as a level of no subgroup."""
        counts = self._counts([x.subjects.weights > 0 for x in self._rows])
        return Subset("", "All subjects", counts, LevelFit(result, []))

    def _subset(self, division: Division, level: Level, members: Sequence[np.ndarray]) -> Subset:
        found, fits = Subset(division.text, level, self._counts(members), None), []
        try:
            with quietly():
                for recipe, rows, inside in zip(self.recipes, self._rows, members, strict=True):
                    for arm in rows.subjects.arms:
                        rows.subjects.among(inside).require_two_units(arm)
                    rows.require_visits(inside, recipe.last.time, every=recipe.reads_every_visit)
                    terms = recipe.simpler_terms(rows, division, inside)
                    fits.append(recipe.among(inside, terms))
                result, each = self._combine(fits)
                result.conf_int()
        except JaxCausalError as error:
            return found._replace(reason=str(error))
        fit = LevelFit(result, [x._state for x in each])
        return found._replace(fit=fit, has_fewer_terms=bool(terms))

    def _counts(self, members: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
        """Over imputations they are means, rounded."""

        def by_arm(numbers: Sequence[np.ndarray]) -> np.ndarray:
            each = [
                np.bincount(rows.subjects.arm, own, len(self.subjects.arms))
                for rows, own in zip(self._rows, numbers, strict=True)
            ]
            return np.rint(np.mean(each, axis=0)).astype(int)

        if any(x is None for x in self._events):
            return {"subjects": by_arm(members)}
        events = [x * own for x, own in zip(members, self._events, strict=True)]
        return {"subjects": by_arm(members), "events": by_arm(events)}
