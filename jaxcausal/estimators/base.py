"""What an estimator is: its keywords, and a builder for each kind of outcome that it takes."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, ClassVar, Generic, Self, TypeVar, cast, dataclass_transform

from jaxcausal.analysis.analysis import Part
from jaxcausal.data.episodes.episodes import Episodes
from jaxcausal.data.functions.snapshots import fixed_afterwards
from jaxcausal.data.layout import Layout, Members
from jaxcausal.data.panel.panel import Panel
from jaxcausal.data.subjects import Subjects
from jaxcausal.docstrings import with_inherited_keywords
from jaxcausal.engine.devices import Devices
from jaxcausal.engine.problem import Problem, Solution
from jaxcausal.engine.runtime import require_unforked
from jaxcausal.engine.solver import Model, Settings
from jaxcausal.errors import checked_keywords, warn
from jaxcausal.estimators import declarations, fitting, shared_keywords
from jaxcausal.estimators.traits import Traits
from jaxcausal.keywords import DeviceChoice
from jaxcausal.outcomes.base import EVERYONE, Following, Outcome
from jaxcausal.results.fit import Fit
from jaxcausal.shared_state import filters_restored

Result = TypeVar("Result", bound=Fit)
Builder = TypeVar("Builder", bound=Callable[..., Model])


def builds(*kinds: type[Outcome]) -> Callable[[Builder], Builder]:
    """Marks the method that builds one arm's model for these kinds of outcome.

    It is called as `method(outcome, cohort, setup)`, once for each arm and named regime, and then
    `regime` is that one regime. It returns the model, and fills `setup` with its labels and all
    else that is to be said of it. It fits nothing.
    """

    def marked(builder: Builder) -> Builder:
        builder.kinds = kinds  # type: ignore[attr-defined]
        return builder

    return marked


@dataclass_transform(frozen_default=True, kw_only_default=True)
class Estimator(Generic[Result]):
    """An immutable specification.

    A subclass lists its keywords as fields, and marks a method with `builds` for each kind of
    outcome. That is enough: `fitting` does the rest. `_traits` and the hooks below are for
    estimators that depart from the usual.
    """

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]
    _traits: ClassVar[Traits] = Traits()
    _builders: ClassVar[dict[type[Outcome], Callable[..., Model]]] = {}
    _hints: ClassVar[dict[str, object]] = {}  # the type of each keyword

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        dataclasses.dataclass(frozen=True, kw_only=True, repr=False)(cls)
        keywords = inspect.signature(cls).parameters
        hints = inspect.get_annotations(cls, eval_str=True)
        cls._hints = cls._hints | {name: x for name, x in hints.items() if name in keywords}
        own = {kind: x for x in vars(cls).values() for kind in getattr(x, "kinds", ())}
        cls._builders = cls._builders | own
        cls.__doc__ = with_inherited_keywords(cls, keywords, shared_keywords.MEANINGS)
        cls.__init__ = checked_keywords(cls.__init__)  # type: ignore[method-assign]

    def __post_init__(self) -> None:
        """Validates each keyword. A subclass adds the rules that join several."""
        declarations.validate(self, self._hints)

    def fit(self, data: Panel | Episodes, *, devices: DeviceChoice = None) -> Result:
        """Estimate, with a sandwich variance through every model fitted on the way.

        `devices` spreads the work: "all", a count, or a list from `jax.devices()`.
        """
        return self._fit_and_warn(data, devices)

    def _fit_and_warn(self, data: Layout, devices: DeviceChoice) -> Result:
        require_unforked()
        with filters_restored(), fixed_afterwards(self) as estimator:
            fit = estimator._fit(data, Devices.chosen(devices))
        for warning in fit.warnings:
            warn(warning)
        return fit

    def _fit(self, data: Layout, devices: Devices) -> Result:
        """The whole road. Override it only to try another specification if this one fails."""
        return cast(Result, fitting.fit(self, data, devices))

    def _for_data(self, data: Layout) -> Self:
        """Refuse data that it cannot take, and settle the keywords that the whole study decides.

        The data have a kind of outcome that it builds for, and so are in that kind's layout.
        """
        return self

    def _spans_arms(self, data: Layout) -> bool:
        """Whether one model holds all the arms. Its builder then gets everyone as one cohort."""
        return self._traits.spans_arms

    def _following(self, cohort: Members) -> Following:
        """Whose rows must reach a common horizon."""
        return EVERYONE

    def _solution(self, problem: Problem, values: Settings, cohort: Members) -> Solution:
        """Solve one model, at these values of its sensitivity parameters."""
        return problem.solve(values)

    def _finished(
        self, parts: list[Part], subjects: Subjects, again: Callable[[Self], list[Part]]
    ) -> list[Part]:
        """The parts to report, if the solved ones need a second step.

        `again` gives those of a changed specification, on the same data.
        """
        return parts

    def __repr__(self) -> str:
        fields = dataclasses.fields(self)
        given = (f.name for f in fields if repr(getattr(self, f.name)) != repr(f.default))
        return f"{type(self).__name__}({', '.join(f'{n}={getattr(self, n)!r}' for n in given)})"
