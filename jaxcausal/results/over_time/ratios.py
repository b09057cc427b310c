"""Ratios of risks, means or hazards, for the pairs whose differences a fit reports."""

from __future__ import annotations

import dataclasses
import functools
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcausal.analysis.analysis import Analysis, Part
from jaxcausal.analysis.labels import Label
from jaxcausal.analysis.timeline import RiskModel
from jaxcausal.engine.arrays import Array, shared
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.engine.spans import SpanPath
from jaxcausal.errors import IdentificationError, SpecificationError
from jaxcausal.models.cox_tables import two_sample_hazard_ratio
from jaxcausal.results.meanings import Meaning, Meanings

NEGLIGIBLE = 1e-10  # one side of a ratio, relative to the other
OTHERS = " For the ratios of the others, fit again without that arm or regime."


class Pair(NamedTuple):
    """Two quantities, by their positions among a fit's labels, and what their ratio is called."""

    above: int
    below: int
    label: Label
    meaning: Meaning


def pairs_of(analysis: Analysis, meanings: Meanings, name: str) -> list[Pair]:
    names, pairs = list(meanings), []
    for label, meaning in zip(analysis.labels, meanings.values(), strict=True):
        if meaning.minuend is not None and meaning.subtrahend is not None:
            above, below = names.index(meaning.minuend), names.index(meaning.subtrahend)
            pairs.append(Pair(above, below, label._replace(name=name), meaning.of_ratio()))
    if not pairs and any(x.compares for x in meanings.values()):
        raise SpecificationError(
            f"{name}() needs the means or risks themselves, but this fit has only "
            f"{', '.join(names)}. Call it on the first fit."
        )
    if not pairs:
        raise SpecificationError(
            f"{name}() needs two arms or two regimes to compare, but this fit has only "
            f"{', '.join(names)}. Give the data arm=, or give regime= a dict."
        )
    return pairs


def ratios(analysis: Analysis, pairs: list[Pair], values: np.ndarray) -> Analysis:
    for i in sorted(
        {i for pair in pairs for i in pair[:2] if not values[i] > NEGLIGIBLE * values.max()}
    ):
        raise IdentificationError(
            f"A ratio needs two positive quantities, but {analysis.labels[i]} is {values[i]:.3g}. "
            f"Use the difference.{OTHERS * (len(pairs) > 1)}"
        )

    def divide(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        above, below = (np.array([pair[side] for pair in pairs]) for side in (0, 1))
        unit = np.eye(len(values))
        with np.errstate(all="ignore"):
            ratio = np.where(values[above] >= 0, values[above], np.nan) / values[below]
            return ratio, (unit[above] - ratio[:, None] * unit[below]) / values[below][:, None]

    labels = [pair.label for pair in pairs]
    return dataclasses.replace(analysis, labels=labels, maps=(*analysis.maps, divide))


def require_defined(analysis: Analysis, meanings: Meanings, when: str) -> None:
    """For ratios that were made at one time, and are read at another."""
    with np.errstate(all="ignore"):
        values = analysis.combine([part.solution.targets for part in analysis.parts]).estimate
    for (name, meaning), value in zip(meanings.items(), values, strict=True):
        if meaning.scale == "log" and not NEGLIGIBLE < value < 1 / NEGLIGIBLE:
            raise IdentificationError(
                f"A ratio needs two positive quantities, but at {when} one of the risks in {name} "
                "is 0. Use the difference."
            )


class _RiskTables(Model):
    """The shares who have the event at each time up to `last`, and then those at risk."""

    model: RiskModel
    last: Array = shared()

    wide: ClassVar[bool] = True

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        events, at_risk = self.model.risk_sets(solve, weights, sensitivity)
        within = jnp.arange(events.size) <= self.last
        return jnp.concatenate([events * within, at_risk * within])


def hazard_ratios(analysis: Analysis, pairs: list[Pair], *, beyond: bool) -> Analysis:
    """For an analysis in which each part has one risk. With `beyond`, the horizon sets no limit."""
    counts = []
    for part in analysis.parts:
        line = part.setup.targets.timeline
        assert line is not None
        counts.append(line.events + line.earlier_events)
    sizes = np.array([analysis.subjects.weights[part.members].sum() for part in analysis.parts])
    solve = functools.partial(_cox_pairs, pairs, counts, sizes / sizes.sum())

    def risk_sets(part: Part) -> Part:
        model, line = part.model.for_hazard_ratio(()), part.setup.targets.timeline
        assert line is not None
        if not beyond:
            last = int(model.last)
        else:  # risk sets of real subjects resume after a gap
            last = len(line.times) - 1 if isinstance(model, SpanPath) else line.reach
        return part.derive(_RiskTables(model=model, last=last), ())

    result = dataclasses.replace(
        analysis.each_part(risk_sets), labels=[x.label for x in pairs], matrix=None, maps=(solve,)
    )
    found = result.combine([part.solution.targets for part in result.parts]).estimate
    for pair in (pair for pair, ratio in zip(pairs, found, strict=True) if np.isnan(ratio)):
        sides = " and ".join(str(analysis.labels[i]) for i in pair[:2])
        raise IdentificationError(
            f"A hazard ratio needs events on both sides while both have subjects at risk, and "
            f"{sides} do not have them. Use the difference of the risks."
            f"{OTHERS * (len(pairs) > 1)}"
        )
    return result


def _cox_pairs(
    pairs: list[Pair], counts: list[np.ndarray], sizes: np.ndarray, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    tables = targets.reshape(len(sizes), 2, -1) * sizes[:, None, None]
    values, jacobian = np.full(len(pairs), np.nan), np.zeros((len(pairs), *tables.shape))
    for i, pair in enumerate(pairs if np.isfinite(tables).all() else []):
        sides, tied = list(pair[:2]), np.maximum(counts[pair.above] + counts[pair.below], 1)
        values[i], slopes = two_sample_hazard_ratio(tables[sides, :, : len(tied)], tied)
        jacobian[i, sides, :, : len(tied)] = slopes * sizes[sides, None, None]
    return values, jacobian.reshape(len(pairs), -1)
