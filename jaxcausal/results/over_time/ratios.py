"""Ratios of risks, means or odds, for the pairs whose differences a fit reports."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxcausal.analysis.analysis import Analysis
from jaxcausal.analysis.labels import Label
from jaxcausal.errors import IdentificationError, SpecificationError
from jaxcausal.results.meanings import Meaning, Meanings

NEGLIGIBLE = 1e-10  # one side of a ratio, relative to the other
NO_SHARE = 1e-9  # a proportion that only rounding keeps from 0
OTHERS = " For the ratios of the others, fit again without that arm or regime."


class Pair(NamedTuple):
    """Two quantities, by their positions among a fit's labels, and what their ratio is called."""

    above: int
    below: int
    label: Label
    meaning: Meaning


def pairs_of(
    analysis: Analysis, meanings: Meanings, name: str, called: str | None = None
) -> list[Pair]:
    """For the method of this `name`. Their labels have it too, unless they are `called` another."""
    names, pairs = list(meanings), []
    for label, meaning in zip(analysis.labels, meanings.values(), strict=True):
        if meaning.minuend is not None and meaning.subtrahend is not None:
            above, below = names.index(meaning.minuend), names.index(meaning.subtrahend)
            own = label._replace(name=called or name)
            pairs.append(Pair(above, below, own, meaning.of_ratio()))
    if not pairs and any(x.compares for x in meanings.values()):
        raise SpecificationError(
            f"{name}() needs the quantities themselves, but this fit has only "
            f"{', '.join(names)}. Call it on the first fit."
        )
    if not pairs:
        raise SpecificationError(
            f"{name}() needs two arms or two regimes to compare, but this fit has only "
            f"{', '.join(names)}. Give the data arm=, or give regime= a dict."
        )
    return pairs


def why_undefined(analysis: Analysis, pairs: list[Pair], values: np.ndarray) -> str | None:
    """A sentence, if one of the ratios has no interval on the log scale."""
    for i in sorted({i for pair in pairs for i in pair[:2]}):
        found = f"{analysis.labels[i]} is {values[i]:.3g}"
        if _are_of_odds(pairs) and not NO_SHARE < values[i] < 1 - NO_SHARE:
            return f"An odds ratio needs two proportions between 0 and 1, but {found}."
        if not values[i] > NEGLIGIBLE * values.max():
            return f"A ratio needs two positive quantities, but {found}."
    return None


def no_ratio(reason: str, pairs: list[Pair], other_way: str) -> IdentificationError:
    """The refusal, with what can be done instead."""
    others = OTHERS * (len(pairs) > 1)
    return IdentificationError(f"{reason} Use the difference.{other_way}{others}")


def ratios(analysis: Analysis, pairs: list[Pair]) -> Analysis:
    """The analysis that reports them. Pairs that are labelled `odds_ratio` divide the odds."""
    above, below = (np.array([pair[side] for pair in pairs]) for side in (0, 1))

    def divide(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slopes = np.eye(len(values))
        with np.errstate(all="ignore"):
            if _are_of_odds(pairs):
                rest = np.where(values <= 1, 1 - values, np.nan)[:, None]
                values, slopes = values / rest[:, 0], np.where(slopes, 1 / rest**2, 0.0)
            ratio = np.where(values[above] >= 0, values[above], np.nan) / values[below]
            return ratio, (slopes[above] - ratio[:, None] * slopes[below]) / values[below][:, None]

    labels = [pair.label for pair in pairs]
    return dataclasses.replace(analysis, labels=labels, maps=(*analysis.maps, divide))


def _are_of_odds(pairs: list[Pair]) -> bool:
    return pairs[0].label.name == "odds_ratio"


def require_defined(analysis: Analysis, meanings: Meanings, when: str) -> None:
    """For ratios that were made at one time, and are read at another."""
    with np.errstate(all="ignore"):
        values = analysis.combine([part.solution.targets for part in analysis.parts]).estimate
    for (name, meaning), value in zip(meanings.items(), values, strict=True):
        if meaning.scale == "log" and not NEGLIGIBLE < value < 1 / NEGLIGIBLE:
            raise IdentificationError(
                f"A ratio needs two positive quantities, but at {when} one of the "
                f"{analysis.parts[0].labels[0].name}s in {name} "
                f"is 0{' or 1' * name.startswith('odds_ratio')}. Use the difference."
            )
