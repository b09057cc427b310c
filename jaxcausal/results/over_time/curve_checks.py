"""A fit's checks stop at its horizon. These repeat them where a curve goes further."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

from jaxcausal.analysis.analysis import Part
from jaxcausal.engine.newton import Status
from jaxcausal.errors import (
    IdentificationError,
    JaxCausalError,
    JaxCausalWarning,
    PositivityWarning,
)
from jaxcausal.processes.confounding.bias import IMPOSSIBLE
from jaxcausal.processes.weights.risks import risk_warnings


class CheckedEnd(NamedTuple):
    position: int
    notes: list[str]
    warnings: list[JaxCausalWarning]


def checked_end(part: Part, end: int, *, may_stop: bool) -> CheckedEnd:
    """Where a part's curve ends, and the cautions there.

    If its risk at `end` is refused, a curve that `may_stop` ends at the last time that is not. Most
    curves thin out at the end, as their intervals show, so that is only noted.
    """
    line, sound = part.setup.targets.timeline, int(part.model.last)
    assert line is not None
    refused, tried, refusal = end + 1, min(end, line.reach), None
    cautions: list[JaxCausalWarning] = []
    while sound < tried:
        try:
            cautions, sound = _cautions_at(part, tried), tried
        except JaxCausalError as error:
            if not may_stop:
                raise
            refused, refusal = tried, error
        tried = sound if refusal is None else (sound + refused) // 2
    thin = [x for x in cautions if isinstance(x, PositivityWarning)]
    notes = [f"At {line.when(sound)}: {x}" for x in thin]
    if refusal is not None:
        end = sound
        notes.append(
            f"The curve{part.place} ends at {line.when(end)}, since a later {line.noun} is "
            f"refused. {refusal}"
        )
    return CheckedEnd(end, notes, [x for x in cautions if x not in thin])


def _cautions_at(part: Part, position: int) -> list[JaxCausalWarning]:
    problem = part.problem.with_model(part.model.replace(last=position))
    solution = problem.roots(part.settings, start=part.solution.roots)
    if (IMPOSSIBLE, Status.INVALID) in solution.failures():
        raise IdentificationError(IMPOSSIBLE)
    if not solution.solved:
        return []
    return list(risk_warnings(dataclasses.replace(part, problem=problem, solution=solution)))
