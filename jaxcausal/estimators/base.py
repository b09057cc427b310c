"""What all estimators share: keyword handling, and fitting arm by arm."""

from __future__ import annotations

import dataclasses
import functools
import inspect
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, Generic, Self, TypeVar, dataclass_transform

import numpy as np

from jaxcausal import limits
from jaxcausal.analysis import settings
from jaxcausal.analysis.adjustment import Adjustment
from jaxcausal.analysis.analysis import Analysis, Part, place, require_solved
from jaxcausal.analysis.setup import Setup
from jaxcausal.checks.data import check_formulas, check_panel
from jaxcausal.checks.named_regimes import check_named_regimes
from jaxcausal.checks.positivity import naming_regime
from jaxcausal.checks.protocol import require_common_protocol
from jaxcausal.data.episodes.episodes import Episodes
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.data.functions.snapshots import fixed_afterwards
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.data.panel.panel import Panel
from jaxcausal.docstrings import with_inherited_keywords
from jaxcausal.engine.devices import Devices
from jaxcausal.engine.problem import Problem, Solution
from jaxcausal.engine.runtime import require_unforked
from jaxcausal.engine.solver import Model, Settings
from jaxcausal.errors import (
    DataError,
    DataWarning,
    JaxCausalWarning,
    checked_keywords,
    warn,
)
from jaxcausal.keywords import DeviceChoice
from jaxcausal.processes.weights.checks import weight_warnings
from jaxcausal.processes.weights.risks import risk_warnings
from jaxcausal.regimes.default_regime import DefaultRegime
from jaxcausal.regimes.joint_rule import joint_regimes
from jaxcausal.regimes.kinds import in_arm, names_arms
from jaxcausal.results.baseline_adjustment import baseline_adjustment
from jaxcausal.results.fit import Fit
from jaxcausal.results.precision import precision_warnings
from jaxcausal.shared_state import filters_restored

HYPOTHETICAL = (
    "Hypothetical: the effect had everyone followed the stated treatment, and stayed in follow-up."
)
STAND_INS = (
    "Where a covariate is missing, what stands in for it holds all that it would have told about "
    "treatment and loss. Otherwise some confounding remains."
)

Result = TypeVar("Result", bound=Fit)


@dataclass_transform(frozen_default=True, kw_only_default=True)
class Estimator(Generic[Result]):
    """An immutable specification. A subclass lists its keywords as fields and defines `_model`."""

    _takes: ClassVar[type] = Panel
    _takes_delayed_entry: ClassVar[bool] = False
    _own_variables: ClassVar[tuple[str, ...]] = ()  # what its formulas may use beside the columns
    _result: ClassVar[type[Fit]] = Fit
    _always_active: ClassVar[frozenset[str]] = frozenset()  # sensitivity parameters, even at 0
    _jackknife_within_arms: ClassVar[bool] = True
    _several_treatments: ClassVar[bool] = False  # whether it takes treatment=[...]
    _strategy: ClassVar[str | None] = HYPOTHETICAL  # for intercurrent events

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        dataclasses.dataclass(frozen=True, kw_only=True, repr=False)(cls)
        cls.__doc__ = with_inherited_keywords(cls, inspect.signature(cls).parameters)
        cls.__init__ = checked_keywords(cls.__init__)  # type: ignore[method-assign]

    def fit(self, data: Panel | Episodes, *, devices: DeviceChoice = None) -> Result:
        """Estimate, with a sandwich variance through every model fitted on the way.

        `devices` spreads the work: "all", a count, or a list from `jax.devices()`.
        """
        return self._fit_and_warn(data, devices)

    def _fit_and_warn(self, data: Any, devices: DeviceChoice) -> Result:
        require_unforked()
        with filters_restored(), fixed_afterwards(self) as specification:
            fit = specification._fit(data, Devices.chosen(devices))
        for warning in fit.warnings:
            warn(warning)
        return fit

    def _model(self, cohort: Any, setup: Setup) -> Model:
        """Build the model for one arm, and describe it in `setup`."""
        raise TypeError(f"{type(self).__name__} cannot be fitted")

    def _risk_model(self, cohort: Cohort, setup: Setup) -> Model:
        """The same for a Panel whose outcome is an event."""
        raise DataError(
            f"{type(self).__name__} needs a Panel with outcome=, but this one has event=. For a "
            "risk, use ITT, PerProtocol, IPCW, IPW, ICE, DoublyRobust, TMLE, GFormula or MSM."
        )

    def _model_for_layout(self, cohort: Any, setup: Setup) -> Model:
        if isinstance(cohort, Cohort) and cohort.endings is not None:
            return self._risk_model(cohort, setup)
        return self._model(cohort, setup)

    def _built(self, cohort: Any, setup: Setup) -> Model:
        """`_model`, with the checks that hold for every estimator."""
        if isinstance(cohort, Cohort):
            check_panel(self, cohort, setup)
        if isinstance(cohort, Cohort | Histories):
            check_formulas(self, cohort)
        model = self._model_for_layout(cohort, setup)
        if isinstance(cohort, Cohort | Histories):
            setup.account.warnings += cohort.rows.cautions
            if notes := cohort.rows.notes_on_missing_values():
                setup.account.notes += notes
                setup.account.assumptions.append(STAND_INS)
        return model

    def _estimand(self, data: Any) -> str | None:
        """Which strategies of ICH E9(R1) the estimator takes, on these data."""
        if self._strategy is None or getattr(data._roles, "competing", None) is None:
            return self._strategy
        if getattr(self, "effect", "direct") == "direct":
            return f"{self._strategy} The competing event is hypothetical too: it is prevented."
        return (
            f"{self._strategy} For the competing event it is while alive: no event counts after it."
        )

    def _baseline_adjustment(
        self, data: Any, formula: str
    ) -> tuple[Adjustment, list[JaxCausalWarning]]:
        return baseline_adjustment(data._cohort(None), formula)

    def _by_arm(self) -> bool:
        """False if the arms are fitted jointly, as one cohort."""
        return True

    def _arms(self, data: Any) -> tuple[Any, ...]:
        """The cohorts to fit: each arm, or None for all subjects together."""
        return data._subjects.arms if self._by_arm() else (None,)

    def _regimes(self, arm: Any, arms: tuple[Any, ...]) -> Mapping[str | None, Estimator]:
        """The specification for each named regime, as it applies in this arm."""
        regimes = getattr(self, "regime", None)
        if not isinstance(regimes, Mapping):
            return {None: self}
        if not regimes:
            raise DataError("regime={} names no regime.")
        limits.require_at_most(len(regimes), limits.REGIMES, "regimes", "Compare fewer at a time.")
        named = {None: regimes} if names_arms(regimes, arms) else regimes
        changed = functools.partial(dataclasses.replace, self)  # type: ignore[type-var]
        return {
            None if name is None else str(name): changed(regime=in_arm(regime, arm, arms))
            for name, regime in named.items()
        }

    def _require_layout(self, data: Any) -> None:
        if not isinstance(data, self._takes):
            kind = self._takes.__name__
            raise DataError(
                f"{type(self).__name__}.fit needs jc.{kind}(df, ...), not a {type(data).__name__}."
            )

    def _for_treatments(self, data: Any) -> Self:
        """If the data have several treatments, with a rule for each in every regime."""
        if not (names := getattr(data._roles, "joint", ())):
            return self
        if not self._several_treatments:
            raise DataError(
                f"{type(self).__name__} takes one treatment, but the data have "
                f"{' and '.join(map(repr, names))}. For regimes that set them together, use IPW, "
                "ICE, DoublyRobust, TMLE or GFormula."
            )
        if not hasattr(self, "regime"):
            return self
        regime = joint_regimes(self.regime, names, len(data._all_periods))
        return dataclasses.replace(self, regime=regime)  # type: ignore[type-var]

    def _require_suitable(self, data: Any) -> None:
        self._require_layout(data)
        if isinstance(data, Panel | Episodes):
            regime = getattr(self, "regime", None)
            check_named_regimes(regime, data)
            if isinstance(regime, DefaultRegime):
                require_common_protocol(data)
        if isinstance(data, Panel) and data._entries is not None and not self._takes_delayed_entry:
            raise DataError(
                f"{type(self).__name__} needs everyone to start in the first period, but these "
                "data have delayed entry. Count time from each subject's entry, or use "
                "SequentialTrials."
            )

    def _prepared(self, data: Any) -> tuple[Self, Any, list[JaxCausalWarning]]:
        """The specification and the data, with whatever all arms must agree on decided."""
        return self, data, []

    def _unfitted(self, data: Any, active: frozenset[str]) -> Iterator[tuple[Any, ...]]:
        """Each arm and regime with its setup and model. This checks the data, and fits nothing."""
        self._require_suitable(data)
        specification, data, _ = self._for_treatments(data)._prepared(data)
        arms = data._subjects.arms
        for arm in self._arms(data):
            cohort = data._cohort(arm)
            for regime, estimator in specification._regimes(arm, arms).items():
                setup = Setup(active, regime, will_fit=False)
                with naming_regime(regime, setup.account.warnings):
                    model = estimator._built(cohort, setup)
                settings.specified(specification, setup, arm, arms)
                yield arm, regime, setup, model

    def _fit(self, data: Any, devices: Devices) -> Result:
        self._require_suitable(data)
        shared, devices = data._across(devices)
        specification, shared, warnings = self._for_treatments(shared)._prepared(shared)
        rebuild = functools.partial(specification._parts, shared, devices)
        analysis = Analysis.of(rebuild(settings.active(self)), shared._subjects, rebuild)
        warnings += self._warnings(analysis)
        return self._result(self, shared, analysis, warnings)  # type: ignore[return-value]

    def _warnings(self, analysis: Analysis) -> list[JaxCausalWarning]:
        """Those of the models, and then those of the estimates."""
        warnings = [warning for part in analysis.parts for warning in part.setup.account.warnings]
        for name in sorted(settings.active(self)):
            if not settings.terms_of(analysis, name) and np.any(getattr(self, name)):
                warnings.append(DataWarning(settings.no_effect(name)))
        warnings += [warning for part in analysis.parts for warning in self._risk_warnings(part)]
        warnings += precision_warnings(analysis)
        return list({str(warning): warning for warning in warnings}.values())

    def _risk_warnings(self, part: Part) -> list[JaxCausalWarning]:
        """Those that depend on the time at which a risk is read."""
        return list(risk_warnings(part))

    def _solved(self, problem: Problem, values: Settings, cohort: Any) -> Solution:
        return problem.solve(values)

    def _parts(self, data: Any, devices: Devices, active: frozenset[str]) -> list[Part]:
        subjects, parts = data._subjects, []
        arms = self._arms(data)
        sizes = [subjects.largest_share(arm) for arm in arms]
        for arm, size in zip(arms, sizes, strict=True):
            cohort = data._cohort(arm)
            room = max(sizes) if max(sizes) <= 2 * size else None  # then arms share a compilation
            for regime, estimator in self._regimes(arm, subjects.arms).items():
                setup = Setup(active, regime)
                sampling = subjects.weights[cohort.members]
                with naming_regime(regime, setup.account.warnings):
                    problem = Problem(estimator._built(cohort, setup), sampling, devices, room)
                values = settings.specified(self, setup, arm, subjects.arms)
                solution = self._solved(problem, values, cohort)
                require_solved(solution, setup, place(arm, regime))
                members = subjects.everywhere(cohort.members)
                again = functools.partial(data._cohort, arm)
                part = Part(
                    arm,
                    regime,
                    members,
                    again,
                    setup,
                    problem,
                    values,
                    setup.targets.labels,
                    solution,
                )
                with naming_regime(regime, setup.account.warnings):
                    while setup.checks.of_solution:  # they may hold the cohort, which is not kept
                        setup.account.warnings += setup.checks.of_solution.pop(0)(solution)
                setup.account.warnings += weight_warnings(
                    part, cohort
                )  # last, as those name a cause
                parts.append(part)
        return parts

    def __repr__(self) -> str:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        given = (f.name for f in fields if repr(getattr(self, f.name)) != repr(f.default))
        return f"{type(self).__name__}({', '.join(f'{n}={getattr(self, n)!r}' for n in given)})"
