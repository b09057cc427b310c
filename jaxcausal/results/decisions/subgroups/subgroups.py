"""The result of `Fit.subgroups`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcausal.columns import show, show_time
from jaxcausal.errors import SpecificationError, warn
from jaxcausal.keywords import Better, Margin
from jaxcausal.results import display, meanings
from jaxcausal.results.cautions import distinct
from jaxcausal.results.decisions.subgroups import forest_plot
from jaxcausal.results.decisions.subgroups.interaction import interaction
from jaxcausal.results.decisions.subgroups.levels import checked_covariates
from jaxcausal.results.decisions.subgroups.repeating import Repeatable
from jaxcausal.results.decisions.subgroups.subsets import Combine, Divider, Subset
from jaxcausal.results.equivalence import Criteria
from jaxcausal.results.estimates import Estimates
from jaxcausal.results.intervals.inference import checked_level

if TYPE_CHECKING:
    from matplotlib.axes import Axes

JOINTLY = "all"  # in place of a parameter, in the test of interaction that joins them
OF_A_TEST = ("statistic", "df", "denominator_df", "p_value")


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
        combine: Combine,
        by: str | Sequence[str],
        parameter: str | None,
        level: float,
    ) -> None:
        """`whole` is what `combine` makes of the `fits`, which are one for each imputation."""
        self.level, self._whole = checked_level(level), whole
        self._names, self._divider = _parameters(whole, parameter), Divider(fits, combine)
        divided = {text: self._divider.divisions(text) for text in checked_covariates(by)}
        self._cautions = distinct(x for own in divided.values() for x in own[0].warnings)
        for warning in self._cautions:
            warn(warning)
        self._subsets = [x for own in divided.values() for x in self._divider.subsets(own)]
        self.fits = {(x.subgroup, x.level): x.fit.result for x in self._subsets if x.fit}
        self.counts = _frame([row for x in self._subsets for row in self._counts(x)])
        self.interactions = pd.DataFrame([row for text in divided for row in self._tests(text)])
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
        criteria = Criteria(margin, non_inferiority, alpha, better)
        meaning = self._whole._meanings[names[0]]
        level = criteria.level(names[0], meaning, self.level)
        table = self._table(self._shown, level)
        table = table[table["parameter"].isin(names)]
        return forest_plot.draw(table, meaning, level, criteria.limits(names[0], meaning), ax)

    @property
    def _shown(self) -> list[Subset]:
        """The subsets, after the whole study unless its coefficients mean something else."""
        roles = {self._whole._meanings[name].role for name in self._names}
        if any(x.has_fewer_terms for x in self._subsets) and roles - {"difference", "outcome"}:
            return self._subsets
        return [self._divider.everyone(self._whole), *self._subsets]

    def _counts(self, subset: Subset) -> Iterator[dict[str, object]]:
        for i, arm in enumerate(self._divider.subjects.arms):
            counts = {name: by_arm[i] for name, by_arm in subset.counts.items()}
            yield {"subgroup": subset.subgroup, "level": subset.level, "arm": arm, **counts}

    def _tests(self, text: str) -> Iterator[dict[str, object]]:
        own = [x for x in self._subsets if x.subgroup == text]
        families = {name: [name] for name in self._names}
        if len(self._names) > 1:
            families[JOINTLY] = self._names
        for title, names in families.items():
            levels = [x.fit for x in own if x.fit and x.is_compared(names)]
            test = interaction(levels, names, self._divider.subjects.sample)
            numbers = {x: np.nan if test is None else getattr(test, x) for x in OF_A_TEST}
            yield {"subgroup": text, "parameter": title, **numbers}

    def _table(self, subsets: Sequence[Subset], level: float) -> pd.DataFrame:
        return _frame([self._row(x, name, level) for x in subsets for name in self._names])

    def _row(self, subset: Subset, name: str, level: float) -> dict[str, object]:
        tests = self.interactions.set_index(["subgroup", "parameter"])["p_value"]
        estimate = lower = upper = np.nan
        remark = f"not estimable: {subset.why_not(name)}"
        if subset.fit and not subset.why_not(name):
            estimate = subset.fit.result.params[name]
            lower, upper = subset.fit.result._intervals[name].limits(level)
            remark = "; ".join(dict.fromkeys(type(x).__name__ for x in subset.fit.warnings))
        return {
            "subgroup": subset.subgroup,
            "level": subset.level,
            "parameter": name,
            **{what: by_arm.sum() for what, by_arm in subset.counts.items()},
            "estimate": estimate,
            "lower": lower,
            "upper": upper,
            "p_interaction": tests.get((subset.subgroup, name), np.nan),
            "remark": remark,
        }

    def _notes(self) -> Iterator[str]:
        yield "The intervals and the tests of interaction are not adjusted for their number."
        if (time := self._divider.recipes[0].horizon) is not None:
            yield f"Every level is read at time {show_time(time)}."
        if any(x.has_fewer_terms for x in self._subsets):
            yield "A level's structural model leaves out the terms that are constant within it."
        for text, tests in self.interactions.groupby("subgroup", sort=False):
            own = (x for x in self._subsets if x.subgroup == text)
            if tests["p_value"].isna().all():
                yield f"[{text}] There is no test of interaction: too few levels inform it."
            elif left_out := [show(x.level) for x in own if not x.is_compared(self._names)]:
                yield f"[{text}] The test of interaction leaves out {', '.join(left_out)}."
            if self._names[1:] and not np.isnan(joint := tests["p_value"].iloc[-1]):
                yield f"[{text}] Interaction in all the comparisons jointly: p = {joint:.3g}."

    def _sections(self) -> dict[str, list[str]]:
        reasons = ((x.title, x.why_not(name)) for x in self._subsets for name in self._names)
        warnings = (f"[{x.title}] {own}" for x in self._subsets if x.fit for own in x.fit.warnings)
        return {
            display.CONTROL: meanings.controls(self._whole._meanings, self._names),
            "Not estimable": list(dict.fromkeys(f"[{x}] {why}" for x, why in reasons if why)),
            "Notes": list(self._notes()),
            "Warnings": [*map(str, self._cautions), *warnings],
        }

    def _display(self) -> tuple[str, pd.DataFrame, dict[str, list[str]]]:
        table = self._table(self._shown, self.level)
        table.loc[table.duplicated(["subgroup", "parameter"]), "p_interaction"] = np.nan
        table["remark"] = table["remark"].str.partition(":")[0]
        table.index = pd.Index([x.title for x in self._shown for _ in self._names])
        hidden = ["parameter"] * (len(self._names) == 1) + ["remark"] * (not table["remark"].any())
        subject = f"{self._whole._title}: {', '.join(self._names)}"
        title = f"{subject} by subgroup, with {100 * self.level:g}% intervals"
        return title, table.drop(columns=["subgroup", "level", *hidden]), self._sections()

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


def _frame(rows: Sequence[Mapping[str, object]]) -> pd.DataFrame:
    """A table in which each level keeps its own type, so that True is not taken for 1."""
    return pd.DataFrame(rows).assign(level=pd.Series([x["level"] for x in rows], dtype=object))
