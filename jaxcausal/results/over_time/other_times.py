"""What the sources of curves share: reading a fit at another time, and refusing to."""

from __future__ import annotations

from jaxcausal.analysis.analysis import Analysis
from jaxcausal.errors import ConvergenceWarning, JaxCausalWarning, SpecificationError
from jaxcausal.keywords import Time
from jaxcausal.results.cautions import warn_of_new, warnings_of
from jaxcausal.results.fit import Fit


def refitted_at(fit: Fit, time: Time) -> Fit:
    """The estimator's fit with this horizon, after all that was done to the first."""
    other = fit._refit(horizon=time)
    kept = (x for x in fit.warnings if isinstance(x, ConvergenceWarning))
    other = other._with(warnings=(*kept, *other.warnings))
    warn_of_new(other.warnings, fit.warnings)
    return after_steps(fit, other)


def after_steps(fit: Fit, other: Fit) -> Fit:
    """The other fit, after the ratios, contrasts and predictions that gave the first."""
    for step in fit._state.steps:
        other = step(other)
    return other


def rechecked(fit: Fit, analysis: Analysis) -> tuple[JaxCausalWarning, ...]:
    """The warnings of new targets, by the checks that the fit had. The new ones are given."""
    warnings = warnings_of(fit.estimator, analysis)
    warn_of_new(warnings, fit.warnings)
    return tuple(warnings)


def no_event(fit: Fit, method: str) -> SpecificationError:
    """For a method that needs a risk, where the kind of outcome has none."""
    outcome, roles = fit._task.outcome, fit._task.data._roles
    kind = f"a {outcome.quantity}" if outcome.cumulative else "a measured outcome"
    return SpecificationError(
        f"{method}() needs the time to an event, but {roles.given().get(str(outcome.role))!r} is "
        f"{kind}. Give the data event= in place of {outcome.role}=."
    )


def made_from_risks(fit: Fit, method: str) -> SpecificationError:
    """For a method that needs the risks themselves."""
    return SpecificationError(
        f"{method}() needs a fit of {fit._task.outcome.quantity}s, but this one has "
        f"{', '.join(fit._names)}. Call it on the first fit, as in fit.at(t).ratio()."
    )
