"""The results that a report derives from a fit, such as a ratio or the risk at a chosen time."""

from __future__ import annotations

import dataclasses
import inspect
from typing import Any, Literal, NamedTuple, TypeAlias

from jaxcausal.columns import show_time
from jaxcausal.keywords import Time
from jaxcausal.results.estimates import Estimates
from jaxcausal.results.fit import Fit
from jaxcausal.results.intervals.standard_errors import Resampling
from jaxcausal.results.meanings import RATIOS

Measure: TypeAlias = Literal[
    "ratio", "odds_ratio", "hazard_ratio", "rate_ratio", "miettinen_nurminen"
]
OVER_FOLLOW_UP = ("hazard_ratio", "rate_ratio")  # the measures that a regression on time gives
RATES_AS_RATIO = 'For the ratio of the rates that NegativeBinomial gives, ask for "ratio".'


class Derived(NamedTuple):
    """The result of a reading. The fit itself has no title."""

    title: str
    result: Estimates


@dataclasses.dataclass(frozen=True)
class Reading:
    """One way to read a fit: over a span of time, and then perhaps by another measure.

    The span is a time, a restricted mean, a rate or the average over visits. `Reading()` is the fit
    itself.
    """

    at: Time | None = None
    rmst: Time | bool | None = None  # True for the horizon
    average: tuple[Time, ...] | bool = False  # True for every visit
    rate: Time | bool | None = None  # True for the horizon
    measure: Measure | None = None
    options: tuple[tuple[str, Any], ...] = ()  # the arguments of the measure's method

    @property
    def span(self) -> Reading:
        return Reading(self.at, self.rmst, self.average, self.rate)

    @property
    def visits(self) -> list[Time]:
        """The times at which it reads the fit, where it names them."""
        averaged = self.average if isinstance(self.average, tuple) else ()
        return [x for x in (self.at, *averaged) if x is not None]

    @property
    def gives(self) -> str | None:
        """The name in the labels of its comparisons, if its measure settles that."""
        if self.measure == "miettinen_nurminen":
            return dict(self.options).get("measure", "difference")
        return self.measure

    @property
    def methods(self) -> list[str]:
        """Those that it calls on the fit, in turn."""
        used = {
            "at": self.at,
            "rmst": self.rmst,
            "rate": self.rate,
            "average": self.average or None,
        }
        return [name for name, x in used.items() if x is not None] + (
            [self.measure] if self.measure else []
        )

    def of(self, fit: Fit, seed: int = 0) -> Estimates:
        """`seed` is for the fits whose results come from a bootstrap."""
        times: dict[str, list[object]] = {
            "at": [self.at],
            "rmst": [self.at if self.rmst is True else self.rmst],
            "rate": [self.at if self.rate is True else self.rate],
            "average": [None if self.average is True else self.average],
        }
        for name in self.methods:
            if name == "hazard_ratio":
                return fit._hazard_ratio(dict(self.options), Resampling(seed=seed))
            method = getattr(fit, name)
            options = dict(self.options) if name == self.measure else {}
            options |= {"seed": seed} if "seed" in inspect.signature(method).parameters else {}
            fit = method(*times.get(name, []), **options)
        return fit

    def title(self, fit: Fit, result: Estimates) -> str:
        """Of the `result` that `of` gave for the `fit`."""
        if self == Reading():
            return ""
        if self.measure in OVER_FOLLOW_UP:
            meanings = result._meanings.values()
            ratio = next((x for x in meanings if x.role == "difference"), next(iter(meanings)))
            name = self.measure.replace("_", " ").capitalize()
            return f"{name}{ratio.through and f',{ratio.through}'}{ratio.given}"
        if any(label.name == "rate" for label in fit._labels):
            return "Rates over all of the follow-up"
        span = self._span_title(result if isinstance(result, Fit) else fit)
        return f"{span}, with {result._title}" if self.measure == "miettinen_nurminen" else span

    def _span_title(self, fit: Fit) -> str:
        if self.average is True:
            return "Averaged over the visits"
        if (curves := fit._curves) is None:
            return "At the end of follow-up"
        outcome = fit._task.outcome
        clock, time = curves.time_name, curves.horizon if outcome.cumulative else self.at
        if self.average:
            return f"Averaged over {clock} {', '.join(map(show_time, self.visits))}"
        if self.rmst is not None:
            limit = time if self.rmst is True else self.rmst
            return f"Restricted mean time without the event, to {clock} {show_time(limit)}"
        if self.rate is not None:
            limit = time if self.rate is True else self.rate
            return f"Rate of events while alive, to {clock} {show_time(limit)}"
        if outcome.cumulative:
            return f"{outcome.quantity.capitalize()} through {clock} {show_time(time)}"
        return "At the last visit" if time is None else f"At {clock} {show_time(time)}"


def ratio_in(label: str | None) -> Measure | None:
    """The kind of ratio that a label names, if it names one."""
    return next((x for x in RATIOS if x == (label or "").partition("[")[0]), None)
