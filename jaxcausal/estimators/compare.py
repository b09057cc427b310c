"""Several estimators on one data set, in one call."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Literal, TypeAlias, cast

from jaxcausal.analysis.specification import changed
from jaxcausal.data.episodes.episodes import Episodes
from jaxcausal.data.panel.panel import Panel
from jaxcausal.errors import (
    ConvergenceWarning,
    JaxCausalError,
    SpecificationError,
    nearest,
    one_of,
    warn,
)
from jaxcausal.estimators.base import Estimator
from jaxcausal.keywords import DeviceChoice
from jaxcausal.results.comparison.comparison import Comparison, by_name
from jaxcausal.results.comparison.comparison_plots import NOT_RECENSORED
from jaxcausal.results.endpoints.fit_with_ratios import FitWithRatios
from jaxcausal.results.fit import Fit
from jaxcausal.results.intervals.inference import checked_level
from jaxcausal.results.over_time.fit_with_curves import FitWithCurves

Method: TypeAlias = Estimator | Fit
Methods: TypeAlias = Method | Mapping[Any, Method] | Iterable[Method | tuple[str, Method]]

KEYWORDS = ("data", "estimators", "parameter", "level", "errors", "recensor", "devices")


def compare(
    *arguments: Panel | Episodes | Methods,
    data: Panel | Episodes | None = None,
    estimators: Methods = (),
    parameter: str | None = None,
    level: float = 0.95,
    errors: Literal["warn", "raise"] = "warn",
    recensor: Literal["both"] | None = None,
    devices: DeviceChoice = None,
    **named: Methods,
) -> Comparison:
    """Fit several estimators to the same data, and set them side by side.

    Write `compare(data, {"naive": jc.PerProtocol(), "weighted": jc.IPCW(...)})`. The estimators may
    also be a list, separate arguments or keywords. A fit that you have already made can take an
    estimator's place, and if all are fits then no data are needed.

    The result has a `table`, a `summary(parameter, level)` and a forest `plot`. Its `params` holds
    every estimate of every fit, `fits` the fits by name, and `errors` the error of each estimator
    that failed. For survival fits it also has `hazard_ratios`, `curves` and `plot_curves`.

    Args:
        parameter: The label to compare. By default it is every difference, or else the effect or
            mean that most of the fits report. "ratio" and "hazard_ratio" take that method of each
            fit. The second is the default for survival fits that have no label in common, or whose
            risks are at different times.
        level: The confidence level of the intervals.
        errors: With "warn", an estimator that fails gives a warning and keeps its row, with the
            reason. With "raise" its error is raised, as it is whenever all of them fail.
        recensor: "both" adds a row without recensoring after each estimator that recensors.
        devices: The devices to compute on, as in an estimator's `fit`.

    Example:
        >>> data = jc.simulate.equivalence_trial(500).data()  # the true difference is 0
        >>> comparison = jc.compare(data, [jc.ITT(), jc.IPCW(propensity="C(time) + x")])
        >>> comparison.table["estimate"].round(1).to_dict()
        {'ITT': 3.5, 'IPCW': -0.2}
    """
    one_of("errors", errors, ("warn", "raise"))
    checked_level(level)
    for keyword, value in named.items():
        if not _is_method(value):
            raise SpecificationError(
                f"compare has no keyword {keyword!r}. {nearest(keyword, KEYWORDS)}"
            )
    methods = [x for x in arguments if _is_method(x)]
    others = [x for x in (*arguments, data) if x is not None and not _is_method(x)]
    if len(others) > 1:
        raise SpecificationError(
            "compare takes one data set, and estimators or fits, but it was given "
            f"{' and '.join(f'a {type(x).__name__}' for x in others)}."
        )
    chosen = by_name(_entries([*methods, estimators, named]))
    if not chosen:
        raise SpecificationError("compare needs estimators, as in compare(data, [jc.ITT(), ...]).")
    if one_of("recensor", recensor, (None, "both")):
        chosen = by_name(_also_not_recensored(chosen))
    results: dict[str, Fit | JaxCausalError] = {}
    for name, method in chosen.items():
        if not isinstance(method, Fit) and not others:
            raise SpecificationError(f"{name} is not fitted, so compare needs the data too.")
        try:
            if isinstance(method, Fit):
                results[name] = method
            else:  # which says what is wrong with anything that is not data
                results[name] = method.fit(cast("Panel | Episodes", others[0]), devices=devices)
        except JaxCausalError as error:
            if errors == "raise":
                raise
            results[name] = error
    failed = {name: x for name, x in results.items() if isinstance(x, JaxCausalError)}
    if len(failed) == len(results):
        raise next(iter(failed.values()))
    for name, reason in failed.items():
        warn(ConvergenceWarning(f"{name} could not be fitted, so its row is empty. {reason}"))
    if (parameter or "").partition("[")[0] == "ratio":
        results = {name: _as_ratio(x) for name, x in results.items()}
    return Comparison(results, parameter, level)


def _as_ratio(result: Fit | JaxCausalError) -> Fit | JaxCausalError:
    """A fit's `ratio()`, if it compares means and is not that already."""
    if isinstance(result, FitWithRatios | FitWithCurves) and any(
        x.minuend and x.scale != "log" for x in result._meanings.values()
    ):
        return result.ratio()
    return result


def _also_not_recensored(chosen: Mapping[str, Method]) -> Iterator[tuple[str, Method]]:
    for name, method in chosen.items():
        yield name, method
        if isinstance(method, Fit):
            if method._task.keyword("recensor"):
                yield name + NOT_RECENSORED, method._refit(recensor=False)
        elif getattr(method, "recensor", False):
            yield name + NOT_RECENSORED, changed(method, recensor=False)


def _is_method(value: object) -> bool:
    """Whether an argument stands for estimators, and not for the data."""
    kinds = Estimator | Fit | Mapping | list | tuple | Iterator | type
    return isinstance(value, kinds)


def _entries(value: object, name: str | None = None) -> Iterator[tuple[str | None, Method]]:
    if isinstance(value, Estimator | Fit):
        yield name, value
    elif isinstance(value, Mapping):
        for key, inner in value.items():
            yield from _entries(inner, str(key))
    elif isinstance(value, tuple) and len(value) == 2 and isinstance(value[0], str):
        yield from _entries(value[1], value[0])
    elif isinstance(value, list | tuple | Iterator):
        for inner in value:
            yield from _entries(inner, name)
    else:
        hint = f" Write {value.__name__}(...), with brackets." if isinstance(value, type) else ""
        raise SpecificationError(
            f"compare needs estimators or fits, but {name or 'one'} is a "
            f"{type(value).__name__}.{hint}"
        )
