"""The notes on weights that several models write, or that the results read."""

from __future__ import annotations

from typing import NamedTuple

from jaxcausal.engine.arrays import Array
from jaxcausal.engine.notes import ModelNote, Note
from jaxcausal.engine.solver import Mode, Solver

# Subjects by periods: each row's chance of doing what the analysis needs, which is to stay, or to
# take the reference or the regime's treatment. Every `WeightingModel` notes it.
ROW_SUPPORT = ModelNote[Array]("{}")
# Subjects by periods: each row's factor in the weights, if that is not one over `ROW_SUPPORT`.
ROW_FACTORS = ModelNote[Array]("{} weight")


class FactorMoments(NamedTuple):
    """What a model of the treatment expects of its `ROW_FACTORS`, given the past."""

    mean: Array | None  # one number; None if the factors are stabilised, so that it is 1
    square: Array  # subjects by periods: the mean square of the factor over its mean
    unmet: Array  # subjects by periods: the wanted chance of the levels that have none in the data


FACTOR_MOMENTS = ModelNote[FactorMoments]("{} moments")

# By subject: the weight for loss of those who follow the regime to the end, and 0 for the others.
FOLLOWER_WEIGHTS = Note[Array]("followers")
# 1 by the padded spans of a risk in continuous time: the weight that each has in it.
SPAN_WEIGHTS = Note[Array]("span weights")
# The same shape: those weights with their numerator, after any truncation.
STABILISED_WEIGHTS = Note[Array]("stabilised weights")
# Subjects by periods: the weight that each row of a Panel has in the estimate, after any bound,
# truncation and tilt, and apart from the sampling weight.
ROW_WEIGHTS = Note[Array]("row weights")


def note_row_weights(solve: Solver, weights: Array, tag: str = "") -> None:
    """They are large, so a fit does not keep them. Only a replay at its roots notes them."""
    if solve.mode is Mode.REPLAY:
        solve.note(ROW_WEIGHTS.in_arm(tag), weights)
