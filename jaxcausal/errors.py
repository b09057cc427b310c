"""The errors and warnings that jaxcausal raises."""

from __future__ import annotations

import contextlib
import contextvars
import difflib
import functools
import inspect
import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Self, TypeVar

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

_is_quiet = contextvars.ContextVar("is_quiet", default=False)


class JaxCausalError(Exception):
    """Base of every error that jaxcausal raises on purpose.

    Example:
        >>> frame = jc.simulate.equivalence_trial(200, periods=1).frame
        >>> try:
        ...     jc.ITT().fit(frame)
        ... except jc.JaxCausalError as error:
        ...     print(error)
        ITT.fit needs jc.Panel(df, ...) or jc.Episodes(df, ...), not a DataFrame.
    """

    _equation: str | None = None  # the name of the one that has no solution
    _of_regime: bool = False  # a fit that compares several regimes will say which

    def _about(self, equation: str) -> Self:
        self._equation = equation
        return self

    def _about_regime(self) -> Self:
        self._of_regime = True
        return self


class DataError(JaxCausalError, ValueError):
    """The data do not have the form that the analysis needs.

    Example:
        >>> frame = jc.simulate.equivalence_trial(200, periods=1).frame
        >>> try:
        ...     jc.Panel(frame, outcome="Y")
        ... except jc.DataError as error:
        ...     print(error)
        outcome='Y' is not a column. Did you mean 'y'?
    """


class SpecificationError(DataError, TypeError):
    """An argument, a formula or a plan asks for something that makes no sense.

    Example:
        >>> try:
        ...     jc.RPSFTM(recensor="yes")
        ... except jc.SpecificationError as error:
        ...     print(error)
        recensor='yes' is not known. Use one of True, False, 'all'.
    """


class ConvergenceError(JaxCausalError):
    """An equation has no root, or the solver could not find it.

    Example:
        >>> data = jc.simulate.switching_trial(300, psi=-0.5).data()
        >>> try:
        ...     jc.RPSFTM(search=(2, 3)).fit(data)
        ... except jc.ConvergenceError as error:
        ...     print("Widen search=" in str(error))
        True
    """


class IdentificationError(JaxCausalError):
    """The data cannot determine the quantity asked for.

    Example:
        >>> study = jc.simulate.switching_trial(100)
        >>> data = jc.Episodes(study.frame.assign(a=0), **study.roles)  # nobody is treated
        >>> try:
        ...     jc.RPSFTM().fit(data)
        ... except jc.IdentificationError as error:
        ...     print(str(error).partition(". ")[0])
        Column 'a' is 0 on every row, so RPSFTM cannot identify its effect
    """


class JaxCausalWarning(UserWarning):
    """Base of every warning that jaxcausal gives.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=jc.JaxCausalWarning):
        ...     fit = jc.ITT().fit(jc.simulate.equivalence_trial(500).data())  # or else it raises
        >>> len(fit.warnings)
        0
    """


class DataWarning(JaxCausalWarning):
    """The data were usable, but may not mean what was assumed.

    Example:
        >>> import warnings
        >>> data = jc.simulate.equivalence_trial(500).data()  # nobody is lost
        >>> with warnings.catch_warnings(action="ignore", category=jc.DataWarning):
        ...     fit = jc.ITT(phi3=0.1).fit(data)
        >>> any(isinstance(x, jc.DataWarning) for x in fit.warnings)
        True
    """


class PositivityWarning(JaxCausalWarning):
    """Some subjects had almost no chance of following the regime or of being followed up.

    Example:
        >>> import warnings
        >>> data = jc.simulate.equivalence_trial(200, stopping=0.97).data()
        >>> with warnings.catch_warnings(action="ignore", category=jc.PositivityWarning):
        ...     fit = jc.IPCW(propensity="x").fit(data)
        >>> any(isinstance(x, jc.PositivityWarning) for x in fit.warnings)
        True
    """


class IdentificationWarning(JaxCausalWarning):
    """The estimate is weakly identified, or identified by a parametric form alone.

    Example:
        >>> import warnings
        >>> data = jc.simulate.instrument_trial(300, compliers=0.02).data()  # a weak instrument
        >>> with warnings.catch_warnings(action="ignore", category=jc.IdentificationWarning):
        ...     fit = jc.SNMM(instrument="z").fit(data)
        >>> any(isinstance(x, jc.IdentificationWarning) for x in fit.warnings)
        True
    """


class ModelWarning(JaxCausalWarning):
    """A model is visibly at odds with the data.

    Example:
        >>> import warnings
        >>> data = jc.simulate.feedback_study(2000).data()  # treatment tends to go on
        >>> with warnings.catch_warnings(action="ignore", category=jc.ModelWarning):
        ...     fit = jc.DoublyRobust(propensity="x + z", outcome="x + z", regime=1).fit(data)
        >>> any(isinstance(x, jc.ModelWarning) for x in fit.warnings)
        True
    """


class ConvergenceWarning(JaxCausalWarning):
    """Some replicates, grid points or chains failed.

    Example:
        >>> import warnings
        >>> fit = jc.RPSFTM(search=(-0.7, -0.3)).fit(jc.simulate.switching_trial(300).data())
        >>> with warnings.catch_warnings(action="ignore", category=jc.ConvergenceWarning):
        ...     replicates = fit.bootstrap(50)
        >>> replicates.failed > 0
        True
    """


@contextlib.contextmanager
def regime_at_fault() -> Iterator[None]:
    """Errors in here concern one regime, so a fit that compares several will say which."""
    try:
        yield
    except JaxCausalError as error:
        error._about_regime()
        raise


def nearest(name: object, known: Iterable[object]) -> str:
    """A sentence suggesting the known name closest to `name`, or listing a few of them."""
    names = {str(k).lower(): str(k) for k in known}
    close = difflib.get_close_matches(str(name).lower(), names, n=1)
    if close:
        return f"Did you mean {names[close[0]]!r}?"
    shown = ", ".join(list(names.values())[:15]) or "none"
    return f"Available: {shown}{', ...' if len(names) > 15 else ''}."


def one_of(name: str, value: T, allowed: Iterable[Any]) -> T:
    """`value`, if it is one of those allowed for the argument `name`."""
    allowed = list(allowed)
    if not any(
        value is option or (isinstance(value, str) and value == option) for option in allowed
    ):
        raise SpecificationError(
            f"{name}={value!r} is not known. Use one of {', '.join(map(repr, allowed))}."
        )
    return value


def checked_keywords(function: F) -> F:
    """Make an unknown or missing argument a SpecificationError that suggests the nearest name."""
    signature = inspect.signature(function)
    known = [name for name in signature.parameters if name not in ("self", "cls")]

    @functools.wraps(function)
    def checked(*args: Any, **kwargs: Any) -> Any:
        try:
            signature.bind(*args, **kwargs)
        except TypeError as error:
            owner = type(args[0]).__name__ if function.__name__ == "__init__" else function.__name__
            for name in kwargs.keys() - known:
                raise SpecificationError(
                    f"{owner} has no keyword {name!r}. {nearest(name, known)}"
                ) from None
            raise SpecificationError(
                f"{owner}: {error}. Its keywords: {', '.join(known)}."
            ) from None
        return function(*args, **kwargs)

    return checked  # type: ignore[return-value]


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """No warning of ours is given in here, since the caller reports those that the fits keep."""
    token = _is_quiet.set(True)
    try:
        yield
    finally:
        _is_quiet.reset(token)


def warn(warning: JaxCausalWarning) -> None:
    """Give a warning at the line of the user's code that led to it."""
    if _is_quiet.get():
        return
    package, frame, level = os.path.dirname(__file__) + os.sep, inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)
