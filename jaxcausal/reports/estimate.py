"""One estimate of one analysis: what it compares, when it is read, and what it is called."""

from __future__ import annotations

import dataclasses
import functools
import re

from jaxcausal.analysis.labels import Label
from jaxcausal.data.panel.panel import Panel
from jaxcausal.reports.findings import first_fit
from jaxcausal.reports.vocabulary import QUANTITIES, Vocabulary
from jaxcausal.results.estimates import Estimates
from jaxcausal.results.fit import Fit
from jaxcausal.results.meanings import Meaning
from jaxcausal.results.pooling.pooled import Pooled


@dataclasses.dataclass(frozen=True)
class Estimate:
    """The parameter `name` of a `result`, which is the fit `origin` or was derived from it."""

    name: str
    result: Estimates
    origin: Fit | Pooled
    words: Vocabulary

    @property
    def meaning(self) -> Meaning:
        return {**self.result._meanings, **self.result._reported}[self.name]

    @property
    def whole(self) -> Fit | Pooled:
        """The result, unless it is one such as score limits, which leaves the rest to its fit."""
        return self.result if isinstance(self.result, Fit | Pooled) else self.origin

    @functools.cached_property
    def _source(self) -> Fit:
        """The fit that has the two sides of a ratio. For any other estimate, its own fit."""
        fit = first_fit(self.whole)
        return fit if fit._state.contrast_of is None else fit._state.contrast_of[0]

    @functools.cached_property
    def _labels(self) -> dict[str, Label]:
        return {str(x): x for x in (*self._source._labels, *self.result._labels)}

    @property
    def label(self) -> Label:
        return self._labels.get(self.name, Label(self.name))

    @functools.cached_property
    def sides(self) -> tuple[Label, Label] | None:
        """The arm or regime that it compares, and the one that it compares it with."""
        if not self.meaning.compares.startswith(("is arm ", "is regime ")):
            return None  # a user's own contrast may have any name, and run either way
        if self.label.name not in QUANTITIES:
            return None
        difference = self.meaning
        if difference.minuend is None:
            key = str(self.label._replace(name="difference"))
            difference = self._source._meanings.get(key, difference)
        if difference.minuend in self._labels and difference.subtrahend in self._labels:
            return self._labels[str(difference.minuend)], self._labels[str(difference.subtrahend)]
        if not self.meaning.between_arms:
            return self._regimes
        subjects = first_fit(self.origin)._analysis.subjects
        others = [x for x in subjects.arms if x != subjects.control]
        others = others if self.label.arm is None else [self.label.arm]
        if len(others) != 1:
            return None
        return self.label._replace(arm=others[0]), self.label._replace(arm=subjects.control)

    @property
    def _regimes(self) -> tuple[Label, Label] | None:
        """Those of a hazard ratio, whose own fit has no risks."""
        found = re.match(r"is regime (.+) over regime (.+), the control", self.meaning.compares)
        if found is None:
            return None
        return self.label._replace(regime=found[1]), self.label._replace(regime=found[2])

    @property
    def called(self) -> str:
        """As in "difference, drug minus placebo". A coefficient keeps its label."""
        label = self.label
        if label.name not in QUANTITIES or label.term is not None:
            return self.name
        if self.sides is None:
            kind = "proportion" if self._is_proportion else QUANTITIES[label.name]
            return ", ".join(filter(None, [kind, self.words.group(label)]))
        one, other = map(self.words.group, self.sides)
        link = "minus" if label.name == "difference" else "against"
        return f"{QUANTITIES[label.name]}, {one} {link} {other}"

    @property
    def _is_proportion(self) -> bool:
        """Whether it is the mean of an outcome of 0s and 1s, in one of the groups compared."""
        shares = (x for x in self.whole._meanings.values() if x.of_proportions)
        compared = any(self.name in (x.minuend, x.subtrahend) for x in shares)
        return self.label.name == "mean" and compared

    @property
    def when(self) -> str:
        """As in " at week 12" or " by 3 years", and nothing if it holds for no one time."""
        fit, words = first_fit(self.whole) if self.sides is None else self._source, self.words
        if self.label.name in ("hazard_ratio", "rate_ratio"):
            return words.timed(self.meaning.through)
        if self.quantity not in ("mean", "risk", "count", "rmst"):
            return ""
        if averaged := re.search(r" averaged over .+(?=, with)", fit._state.about or ""):
            return averaged[0]
        if (curves := fit._curves) is None or curves.read_at is None:
            data, is_own = fit._task.data, not (fit._state.about or fit._state.contrast_of)
            is_timed = isinstance(data, Panel) and "time" in words.roles and is_own
            if not is_timed or self.quantity != "mean":
                return ""
            visit = fit._task.outcome.read_at(data)
            return "" if visit is None else f" at {words.moment(visit)}"
        if "time" not in words.roles:
            return ""
        link = {"mean": "at", "rmst": "up to"}.get(self.quantity, "by")
        return f" {link} {words.moment(curves.read_at, curves.time_name)}"

    @property
    def stretches_time(self) -> bool:
        """Whether it is the one psi by which treatment changes the time to an event."""
        task = first_fit(self.whole)._task
        is_alone = self.whole._names == ["psi[Intercept]"] and task.keyword("modifier") is None
        return task.outcome.cumulative and is_alone

    @property
    def given(self) -> str:
        """What a hazard ratio is conditional on, as in ", given age"."""
        return self.words.in_terms(self.meaning.given)

    @property
    def quantity(self) -> str:
        """The kind of label that it is, or that it compares."""
        if self.sides is None or self.label.name in ("hazard_ratio", "rate_ratio"):
            return self.label.name
        return self.sides[0].name
