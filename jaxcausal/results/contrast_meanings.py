"""What a contrast means, read off its slopes in the parameters that it uses."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from jaxcausal.analysis.analysis import Map
from jaxcausal.errors import IdentificationError
from jaxcausal.keywords import Better
from jaxcausal.results.meanings import Meaning, Meanings, Role, from_name, opposite

Slopes = Mapping[str, float]  # by label, without those that are 0


def contrast_meanings(
    names: Sequence[str], evaluate: Map, estimate: np.ndarray, se: np.ndarray, meanings: Meanings
) -> dict[str, Meaning]:
    """The meaning of each of the contrasts that `evaluate` gives.

    A direction of benefit is clear only if it is the same at the estimate and on the other side of
    no effect. So the square of a difference has none, and nor has its reciprocal. A positive
    contrast that is 1 without an effect is a ratio, and takes the log scale.
    """
    # What is compared with what is the same whichever direction is better.
    supposed = {k: dataclasses.replace(x, better=x.better or "higher") for k, x in meanings.items()}
    no_effect = _without_effect(estimate, meanings)
    values, jacobian = evaluate(estimate)
    nulls, at_no_effect = _tried(evaluate, no_effect, jacobian.shape)
    beyond = _tried(evaluate, no_effect - (estimate - no_effect) / 100, jacobian.shape)[1]
    # The estimates may show no effect at all, so curvature is sought away from them too.
    step = np.nan_to_num(se, posinf=0.0) * np.linspace(0.1, 0.5, len(se))
    nearby = _tried(evaluate, estimate + step, jacobian.shape)[1]
    coefficients = np.array([meaning.role == "other" for meaning in meanings.values()])
    at_zero = np.where(coefficients, [meaning.null for meaning in meanings.values()], no_effect)
    nulls_of_coefficients = _tried(evaluate, at_zero, jacobian.shape)[0]
    errors, found = dict(zip(meanings, se, strict=True)), {}
    for i, name in enumerate(names):
        slopes, used = _slopes(jacobian[i], meanings), jacobian[i] != 0
        meaning = _from_slopes(slopes, supposed)
        better, null = meaning.better, meaning.null
        if meaning.role in ("difference", "effect"):
            other_side = _from_slopes(_slopes(beyond[i], meanings), supposed)
            if not np.isfinite(nulls[i]) or other_side.better != better:
                better = None
        elif from_name(name, None).role == "difference":
            meaning = dataclasses.replace(meaning, role="difference")
        linear = all(np.allclose(jacobian[i], x[i], 1e-6, 0) for x in (at_no_effect, nearby))
        of_ratios = any(meanings[x].null != 0 for x in slopes)
        if meaning.role != "outcome" and (of_ratios or not linear):
            null = float((nulls_of_coefficients if coefficients[used].all() else nulls)[i])
            null = null if np.isfinite(null) else np.nan
        if abs(nulls[i] - 1) < 1e-9 and abs(values[i]) < 1e-9 and not linear:
            raise IdentificationError(
                f"{name} is a ratio that comes out as 0, as when an arm has no events, so it has "
                "no interval on the log scale. Use the difference."
            )
        is_ratio = abs(null - 1) < 1e-9 and values[i] > 0
        sides = _through_differences(slopes, meanings)
        found[name] = dataclasses.replace(
            meaning,
            better=better if all(meanings[x].better for x in _deciding(slopes, meanings)) else None,
            null=1.0 if is_ratio else null,
            scale="log" if is_ratio else "identity",
            between_arms=any(meanings[x].between_arms for x in slopes),
            control_stated=all(x.control_stated for x in meanings.values()),
            spread=float(
                sum(abs(x) * max(errors[k], meanings[k].spread) for k, x in sides.items())
            ),
        )
    return found


def _tried(evaluate: Map, point: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """The contrasts and their slopes at a point where the user's function may be undefined."""
    try:
        return evaluate(point)
    except (ArithmeticError, ValueError):
        return np.full(shape[0], np.nan), np.full(shape, np.nan)


def _without_effect(estimate: np.ndarray, meanings: Meanings) -> np.ndarray:
    """The parameters if no treatment had an effect, so that every mean were its control's."""
    values = dict(zip(meanings, estimate, strict=True))
    sides = {x.minuend: x.subtrahend for x in meanings.values() if x.minuend and x.subtrahend}
    found = []
    for name, meaning in meanings.items():
        control = name
        while control in sides:
            control = sides[control]
        if meaning.role == "outcome" and name not in sides:
            control = _in_control_arm(control, meanings)
        found.append(meaning.null if meaning.role in ("difference", "effect") else values[control])
    return np.array(found)


def _in_control_arm(name: str, meanings: Meanings) -> str:
    """The control's counterpart of a label that has no difference, such as quantile[new, 0.5]."""

    def without_arm(label: str) -> tuple[str, str]:
        return label.partition("[")[0], label.partition(", ")[2]

    in_control = [label for label, meaning in meanings.items() if meaning.of_control_arm]
    return next((x for x in in_control if without_arm(x) == without_arm(name)), name)


def _slopes(row: np.ndarray, meanings: Meanings) -> Slopes:
    return {name: slope for name, slope in zip(meanings, row, strict=True) if slope != 0}


def _deciding(slopes: Slopes, meanings: Meanings) -> Slopes:
    """Without baseline terms, which only say at what covariates an effect is taken."""
    return {name: x for name, x in slopes.items() if meanings[name].role != "other"} or slopes


def _from_slopes(slopes: Slopes, meanings: Meanings) -> Meaning:
    slopes = _deciding(slopes, meanings)
    used = [meanings[name] for name in slopes]
    roles = {meaning.role for meaning in used}
    in_outcomes = _through_differences(slopes, meanings)
    if (better := _agreed(in_outcomes, meanings, reversed_for=[])) is not None:
        order: tuple[Role, ...] = ("difference", "effect", "outcome", "other")
        return Meaning(
            next(role for role in order if role in roles),
            better,
            _compares(slopes, meanings),
            of_control_arm=all(meaning.of_control_arm for meaning in used),
            of_first_regime=all(meaning.of_first_regime for meaning in used),
        )

    # It may set an arm against the control, whose good outcomes count against that arm.
    in_control = [name for name in in_outcomes if meanings[name].of_control_arm]
    in_first = [name for name in in_outcomes if meanings[name].of_first_regime]
    for control in (in_control, in_first):
        if (better := _agreed(in_outcomes, meanings, reversed_for=control)) is None:
            continue
        if control is in_first and "difference" not in roles and in_outcomes[control[0]] > 0:
            break  # the user may regard the first regime as the new one
        others = [name for name in in_outcomes if name not in control]
        compares = f"compares {' and '.join(others)} with {' and '.join(control)}"
        if control is in_first or all(meaning.control_stated for meaning in used):
            compares += ", the control"
        elif "difference" not in roles:
            better = None  # either arm may be the new one
        role: Role = "effect" if roles == {"effect"} else "difference"
        if "difference" in roles:
            compares = _compares(slopes, meanings)
        return Meaning(role, better, compares)
    return Meaning("other", None, _compares(slopes, meanings))


def _through_differences(slopes: Slopes, meanings: Meanings) -> Slopes:
    """The slopes, with each difference replaced by its two sides."""
    total = dict.fromkeys(meanings, 0.0)
    for name, slope in slopes.items():
        meaning = meanings[name]
        total[meaning.minuend or name] += slope
        if meaning.subtrahend is not None:
            total[meaning.subtrahend] -= slope
    return _slopes(np.array(list(total.values())), meanings)


def _agreed(slopes: Slopes, meanings: Meanings, reversed_for: Sequence[str]) -> Better | None:
    """The direction in which the contrast moves as any of its parameters gets better."""
    found = set()
    for name, slope in slopes.items():
        if (better := meanings[name].better) is None or np.isnan(slope):
            return None
        found.add(better if (slope > 0) != (name in reversed_for) else opposite(better))
    return found.pop() if len(found) == 1 else None


def _compares(slopes: Slopes, meanings: Meanings) -> str:
    sources = [f"{x}, which {meanings[x].compares}" for x in slopes if meanings[x].compares]
    return f"is a function of {', and of '.join(sources)}" if sources else ""
