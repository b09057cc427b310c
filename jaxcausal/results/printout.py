"""The sections that follow the table, when a fit is printed."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence

from jaxcausal.analysis.analysis import Part
from jaxcausal.analysis.labels import Label
from jaxcausal.columns import show
from jaxcausal.data import conversion
from jaxcausal.results import display
from jaxcausal.results.estimates import Estimates
from jaxcausal.results.intervals import choice
from jaxcausal.results.intervals.standard_errors import CORRECTED, RESAMPLING
from jaxcausal.results.meanings import controls
from jaxcausal.results.population import population
from jaxcausal.results.state import FitState


def sections(fit: Estimates, state: FitState, of_time: Sequence[str]) -> dict[str, list[str]]:
    """`of_time` are the notes on when the estimates are read."""
    parts, data = state.analysis.parts, state.task.data
    notes = [*filter(None, [state.about]), *of_time]
    if (resampling := state.resampling) is not None:
        notes.append(f"Each of {resampling.draws:,} bootstrap replicates estimates psi again.")
    notes += _listed(parts, lambda part: part.setup.account.notes)
    if (adjustment := state.analysis.adjustment) is not None:
        notes.append(f"Adjusted for chance imbalance in {adjustment.formula}.")
    if fit._covariance is not None:
        notes += [kind_of_errors(state), *_correction(state), *choice.named_methods(fit)]
    return {
        display.CONTROL: controls(fit._reported),
        "Estimand": [*filter(None, [population(state), strategy(state)])],
        "Data": [*_counts_by_arm(parts), *conversion.sentences(data._conversions), *data._notes],
        "Models": _listed(parts, _models),
        "Sensitivity parameters": _listed(parts, _sensitivity_values),
        "Assumptions": assumptions(state),
        "Notes": notes,
        "Warnings": [str(warning) for warning in state.warnings],
    }


def assumptions(state: FitState) -> list[str]:
    stated = (x for part in state.analysis.parts for x in part.setup.account.assumptions)
    return list(dict.fromkeys(stated))


def strategy(state: FitState) -> str | None:
    """For intercurrent events, and for the competing event if the data have one."""
    stated = state.analysis.parts[0].setup.account.strategy
    if stated is None or state.task.data._roles.competing is None:
        return stated
    if state.task.outcome.effect == "direct":
        return f"{stated} The competing event is hypothetical too: it is prevented."
    return f"{stated} For the competing event it is while alive: no event counts after it."


def kind_of_errors(state: FitState) -> str:
    """The note on how the standard errors were made."""
    sample, variance = state.analysis.subjects.sample, state.variance
    kind = variance + " through all fitted models" * (variance in RESAMPLING)
    if any(part.setup.checks.losses for part in state.analysis.parts):
        kind = "from the efficient influence function" + ", corrected" * (variance == CORRECTED)
    clusters = "" if sample.clusters is None else f", over {sample.unit_count} clusters"
    return f"Standard errors: {kind}{clusters}."


def _correction(state: FitState) -> list[str]:
    if state.variance != CORRECTED:
        return []
    units = "subjects" if state.analysis.subjects.sample.clusters is None else "clusters"
    return [
        "The sample is too small or uneven for the plain sandwich(), so the most influential "
        f"{units} were left out in turn. The limits are t."
    ]


def _listed(parts: Sequence[Part], lines: Callable[[Part], Sequence[str]]) -> list[str]:
    """Each line once, with the arms that it is about unless it holds for all."""
    holders: dict[str, list[str]] = {}
    for part in parts:
        for line in dict.fromkeys(lines(part)):
            name = ", ".join(show(x) for x in (part.arm, part.regime) if x is not None)
            holders.setdefault(line, []).append(name)
    return [
        line if len(names) == len(parts) else f"[{'; '.join(names)}] {line}"
        for line, names in holders.items()
    ]


def _counts(part: Part) -> list[str]:
    named = {"subjects": len(part.members), **part.setup.account.counts}
    return [", ".join(f"{name}: {count:,}" for name, count in named.items())]


def _counts_by_arm(parts: Sequence[Part]) -> list[str]:
    lines = _listed(parts, _counts)
    shared = len(lines) == 1 and len({part.arm for part in parts}) > 1
    return [f"[each arm] {lines[0]}"] if shared else lines


def _models(part: Part) -> list[str]:
    return [f"{name}: {text}" for name, text in part.setup.account.models.items()]


def _sensitivity_values(part: Part) -> list[str]:
    return [
        f"{Label(name, term if len(terms) > 1 else None, arm)} = {value:g}"
        for name, terms in part.setup.targets.parameters.items()
        for (arm, term), value in zip(
            itertools.product(part.setup.targets.joint_arms or [None], terms),
            part.settings[name],
            strict=True,
        )
    ]
