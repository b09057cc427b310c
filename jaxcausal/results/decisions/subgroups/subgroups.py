"""The result of `Fit.subgroups`."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcausal.columns import show, show_time
from jaxcausal.errors import JaxCausalError, SpecificationError, quietly, warn
from jaxcausal.keywords import Better, Level, Margin
from jaxcausal.results import display, meanings
from jaxcausal.results.cautions import distinct
from jaxcausal.results.decisions.subgroups import forest_plot
from jaxcausal.results.decisions.subgroups.interaction import LevelFit, interaction
from jaxcausal.results.decisions.subgroups.levels import BLANK, FirstRows, checked_covariates
from jaxcausal.results.decisions.subgroups.repeating import Recipe, Repeatable
from jaxcausal.results.equivalence import Criteria
from jaxcausal.results.estimates import Estimates
from jaxcausal.results.intervals.inference import checked_level

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NUMBERS = ["estimate", "lower", "upper"]
JOINTLY = "all"  # in place of a parameter, in the test of interaction that joins them
NOT_ESTIMABLE = "not estimable"


class Subset(NamedTuple):
    """One level of one subgroup. It has a `fit`, or else the `reason` for having none."""

    subgroup: str
    level: Level
    counts: pd.DataFrame  # by arm
    fit: LevelFit | None
    reason: str = ""

    @property
    def title(self) -> str:
        return f"[{self.subgroup}: {show(self.level)}]"

    def why_not(self, name: str) -> str:
        """Why the parameter has no estimate here, if it has none."""
        if self.fit is None:
            return self.reason
        if name not in self.fit.result._names:
            return f"Its fit has no {name}."
        if self.fit.result._has_no_width(name):
            return "Everyone who informs it has the same outcome, so it has no standard error."
        return ""


class Subgroups:
    """An analysis in each level of some baseline covariates, with tests of interaction.

    Attributes:
        table: A row for each `subgroup`, `level` and `parameter`, with the number of `subjects`,
            any `events`, `estimate`, `lower`, `upper` and the subgroup's `p_interaction`. `remark`
            says why a row is not estimable, or names the kinds of warning that its fit gave.
        counts: The `subjects` and any `events` in each level, by `arm`.
        interactions: The test of each `subgroup` and `parameter`: `statistic`, `df`,
            `denominator_df` and `p_value`. With several parameters, "all" tests them jointly.
        fits: The result in each level that has one, by subgroup and level.
        level: Of the intervals.

    Example:
        >>> data = jc.simulate.equivalence_trial(500).data()
        >>> found = jc.ITT().fit(data).subgroups(["baseline(x) > 0"])
        >>> found.table["level"].tolist(), int(found.table["subjects"].sum())
        ([False, True], 1000)
    """

    def __init__(
        self,
        whole: Estimates,
        fits: Sequence[Repeatable],
        combine: Callable[[list[Any]], tuple[Estimates, Sequence[Repeatable]]],
        by: str | Sequence[str],
        parameter: str | None,
        level: float,
    ) -> None:
        """`whole` is what `combine` makes of the `fits`, which are one for each imputation."""
        self.level, self._whole, self._combine = checked_level(level), whole, combine
        self._names = _parameters(whole, parameter)
        self._recipes = [Recipe.of(fit) for fit in fits]
        self._baselines = [FirstRows(fit._state.task.data) for fit in fits]
        self._events = [x.events() for x in self._baselines]
        divided = {x: [own.divided(x) for own in self._baselines] for x in checked_covariates(by)}
        self._cautions = distinct(
            x for each in divided.values() for own in each for x in own.warnings
        )
        for warning in self._cautions:
            warn(warning)
        self._keeps_terms = (
            True  # no level has lost a term that gives the coefficients their meaning
        )
        self._subsets, nobody = [], np.zeros(len(self._baselines[0].subjects.ids), bool)
        for text, each in divided.items():
            for own in dict.fromkeys(x for division in each for x in division.levels):
                self._subsets.append(
                    self._subset(text, own, [x.levels.get(own, nobody) for x in each])
                )
        self.fits = {
            (x.subgroup, x.level): x.fit.result for x in self._subsets if x.fit is not None
        }
        keys = [(x.subgroup, x.level) for x in self._subsets]
        self.counts = pd.concat(
            [
                x.counts.assign(subgroup=a, level=pd.Series([b] * len(x.counts), dtype=object))
                for x, (a, b) in zip(self._subsets, keys, strict=True)
            ],
            ignore_index=True,
        )[["subgroup", "level", *self._subsets[0].counts]]
        columns = ["subgroup", "parameter", "statistic", "df", "denominator_df", "p_value"]
        self.interactions = pd.DataFrame(
            [x for text in divided for x in self._tests(text)], columns=columns
        )
        self.table = self._table(self._subsets, self.level)

    def plot(
        self,
        parameter: str | None = None,
        *,
        margin: Margin | None = None,
        non_inferiority: float | None = None,
        alpha: float | None = None,
        better: Better | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """A forest plot, under the estimate for the whole study. Returns the Axes.

        With a `margin` of equivalence, or one of `non_inferiority`, the intervals are those that
        decide that verdict at `alpha`.
        """
        names = [meanings.known_parameter(self._names, parameter)] if parameter else self._names
        criteria, meaning = (
            Criteria(margin, non_inferiority, alpha, better),
            self._whole._meanings[names[0]],
        )
        level = criteria.level(names[0], meaning, self.level)
        table = self._table([*self._overall(), *self._subsets], level)
        table = table[table["parameter"].isin(names)]
        return forest_plot.draw(table, meaning, level, criteria.limits(names[0], meaning), ax)

    def _subset(self, text: str, level: Level, members: Sequence[np.ndarray]) -> Subset:
        counts, fits = self._counts(members), []
        try:
            with quietly():
                for recipe, baseline, inside in zip(
                    self._recipes, self._baselines, members, strict=True
                ):
                    for arm in baseline.subjects.arms:
                        baseline.subjects.among(inside).require_two_units(arm)
                    estimator = recipe.estimator(baseline, text, inside)
                    self._keeps_terms &= recipe.has_terms_of(estimator)
                    fits.append(recipe.among(estimator, inside))
                result, each = self._combine(fits)
                result.conf_int(self.level)
        except JaxCausalError as error:
            return Subset(text, level, counts, None, str(error))
        return Subset(text, level, counts, LevelFit(result, [x._state for x in each]))

    def _counts(self, members: Sequence[np.ndarray]) -> pd.DataFrame:
        """By arm. Over imputations they are means, rounded."""
        arms, found = self._baselines[0].subjects.arms, {"subjects": members}
        if all(x is not None for x in self._events):
            found["events"] = [x & own for x, own in zip(members, self._events, strict=True)]
        table = pd.DataFrame({"arm": list(arms)})
        for name, marks in found.items():
            each = [
                np.bincount(x.subjects.arm[own], minlength=len(arms))
                for x, own in zip(self._baselines, marks, strict=True)
            ]
            table[name] = np.rint(np.mean(each, axis=0)).astype(int)
        return table

    def _overall(self) -> list[Subset]:
        """The whole study as a level of no subgroup, if its estimates mean what theirs do."""
        roles = {self._whole._meanings[name].role for name in self._names}
        if not (self._keeps_terms or roles <= {"difference", "outcome"}):
            return []
        counts = self._counts([x.subjects.weights > 0 for x in self._baselines])
        return [Subset("", "All subjects", counts, LevelFit(self._whole, []))]

    def _tests(self, text: str) -> Iterator[tuple[str | float, ...]]:
        own = [x for x in self._subsets if x.subgroup == text and x.level != BLANK]
        families = {name: [name] for name in self._names}
        for title, names in (
            families | ({JOINTLY: self._names} if self._names[1:] else {})
        ).items():
            levels = [x.fit for x in own if x.fit is not None and not any(map(x.why_not, names))]
            if (test := interaction(levels, names, self._baselines[0].subjects.sample)) is None:
                yield text, title, np.nan, np.nan, np.nan, np.nan
            else:
                yield text, title, test.statistic, test.df, test.denominator_df, test.p_value

    def _table(self, subsets: Sequence[Subset], level: float) -> pd.DataFrame:
        p_values = self.interactions.set_index(["subgroup", "parameter"])["p_value"].to_dict()
        rows = []
        for subset in subsets:
            for name in self._names:
                row = {"subgroup": subset.subgroup, "level": subset.level, "parameter": name}
                row |= subset.counts.drop(columns="arm").sum().to_dict()
                numbers, remark = (np.nan,) * 3, f"{NOT_ESTIMABLE}: {subset.why_not(name)}"
                if subset.fit is not None and not subset.why_not(name):
                    fit = subset.fit.result
                    numbers = (fit.params[name], *fit._intervals[name].limits(level))
                    kinds = (type(x).__name__ for own in subset.fit.states for x in own.warnings)
                    remark = "; ".join(dict.fromkeys(kinds))
                row |= dict(zip(NUMBERS, numbers, strict=True))
                p_value = p_values.get((subset.subgroup, name), np.nan)
                rows.append(row | {"p_interaction": p_value, "remark": remark})
        return pd.DataFrame(rows).assign(level=pd.Series([x["level"] for x in rows], dtype=object))

    def _notes(self) -> Iterator[str]:
        yield "The intervals and the tests of interaction are not adjusted for their number."
        if (time := self._recipes[0].last.time) is not None and self._recipes[0].is_over_time:
            yield f"Every level is read at time {show_time(time)}."
        if not self._keeps_terms:
            yield "A level's model leaves out the terms that are constant within it."
        for text, own in self.interactions.groupby("subgroup", sort=False):
            left_out = [
                show(x.level)
                for x in self._subsets
                if x.subgroup == text
                and (x.level == BLANK or x.fit is None or not all(map(x.fit.informs, self._names)))
            ]
            if own["p_value"].isna().all():
                yield f"[{text}] There is no test of interaction: too few levels inform it."
            elif left_out:
                yield f"[{text}] The test of interaction leaves out {', '.join(left_out)}."
            if self._names[1:] and not np.isnan(joint := own["p_value"].iloc[-1]):
                yield f"[{text}] Interaction in all the comparisons jointly: p = {joint:.3g}."

    def _display(self) -> tuple[str, pd.DataFrame, dict[str, list[str]]]:
        table = self._table([*self._overall(), *self._subsets], self.level)
        table["p_interaction"] = table["p_interaction"].mask(
            table.duplicated(["subgroup", "parameter"])
        )
        table["remark"] = table["remark"].str.partition(":")[0]
        table.index = pd.Index(
            [
                f"{a}: {show(b)}" if a else b
                for a, b in zip(table["subgroup"], table["level"], strict=True)
            ]
        )
        hidden = ["parameter"] * (len(self._names) == 1) + ["remark"] * (not table["remark"].any())
        reasons = ((x.title, x.why_not(name)) for x in self._subsets for name in self._names)
        fitted = ((x.title, state) for x in self._subsets if x.fit for state in x.fit.states)
        warnings = (f"{title} {x}" for title, state in fitted for x in state.warnings)
        sections = {
            display.CONTROL: meanings.controls(self._whole._meanings, self._names),
            "Not estimable": list(dict.fromkeys(f"{title} {why}" for title, why in reasons if why)),
            "Notes": list(self._notes()),
            "Warnings": [*map(str, self._cautions), *dict.fromkeys(warnings)],
        }
        subject = f"{self._whole._title}: {', '.join(self._names)}"
        title = f"{subject} by subgroup, with {100 * self.level:g}% intervals"
        return title, table.drop(columns=["subgroup", "level", *hidden]), sections

    def __repr__(self) -> str:
        return display.as_text(*self._display())

    def _repr_html_(self) -> str:
        return display.as_html(*self._display())


def _parameters(whole: Estimates, chosen: str | None) -> list[str]:
    known = whole._meanings
    if chosen is not None:
        return meanings.named_by(known, chosen) or [meanings.known_parameter(known, chosen)]
    if not (found := meanings.main_parameters(known)):
        raise SpecificationError(meanings.no_default(known))
    return found
