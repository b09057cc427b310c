"""alpha3 and phi3 as the difference in mean outcome that they imply for those who left."""

from __future__ import annotations

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from jaxcausal.analysis import settings
from jaxcausal.analysis.analysis import Analysis, Part
from jaxcausal.analysis.settings import Coordinate
from jaxcausal.engine.arrays import Array, find
from jaxcausal.engine.solver import Model, Settings, Solver, in_arm
from jaxcausal.errors import SpecificationError
from jaxcausal.processes.staying.model import FollowUp
from jaxcausal.sensitivity_parameters import PARAMETERS


class _Lost(Model):
    """By arm, the share who are lost and then their total outcome, as the weights imply them."""

    follow_ups: tuple[FollowUp, ...]

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        found = []
        for i, arm in enumerate(self.follow_ups):
            own = in_arm(sensitivity, i, len(self.follow_ups))
            stands_for = weights * (arm.weights(solve, weights, own)[:, 0] - arm.seen)
            found.append(jnp.stack([stands_for.sum(), stands_for @ arm.outcome]))
        return jnp.concatenate(found)


def implied_differences(analysis: Analysis, at: Coordinate, values: Sequence[float]) -> np.ndarray:
    """At each value: the mean outcome of those who left, less what it would be at 0.

    At 0 they fare like similar subjects who stayed. Arms that share the value are pooled.
    """
    if (selects := PARAMETERS[at.name].selects) is None:
        return np.array(values, float)  # these are in the outcome's units already
    assigned = settings.assign(analysis, [at], np.array([0.0, *values])[:, None])
    shifts, shares = np.zeros(len(values)), 0.0
    for part, own in zip(analysis.parts, assigned, strict=True):
        if at.positions(part):
            each = [{name: x[i] for name, x in own.items()} for i in range(len(values) + 1)]
            totals, share = (_of_lost if selects == "follow-up" else _of_leavers)(part, each, at)
            size = analysis.subjects.weights[part.members].sum()
            shifts, shares = (
                shifts + at.sign(part) * size * (totals[1:] - totals[0]),
                shares + size * share,
            )
    return shifts / shares


def _of_lost(part: Part, each: Sequence[Settings], at: Coordinate) -> tuple[np.ndarray, float]:
    follow_ups = tuple(find(FollowUp, part.model))
    if not any(x.model is not None and x.model.selection is not None for x in follow_ups):
        raise _not_a_mean(at)
    problem = part.problem.with_model(_Lost(follow_ups=follow_ups))
    found = np.array([x.targets if x.solved else x.targets * np.nan for x in problem.grid(each)])
    found = found.reshape(len(each), -1, 2)
    if at.arm is not None and part.setup.targets.joint_arms:
        found = found[:, [part.setup.targets.joint_arms.index(at.arm)]]
    share, total = found.sum(axis=1).T
    return total / share * share[0], float(share[0])


def _of_leavers(part: Part, each: Sequence[Settings], at: Coordinate) -> tuple[np.ndarray, float]:
    """Those who stay have their own outcome, so all that the mean moves is due to the others."""
    names = [label.name for label in part.labels]
    leaving = next((x for x in part.setup.checks.weighting_models if x.name == "propensity"), None)
    if "mean" not in names or leaving is None:
        raise _not_a_mean(at)
    cohort, position = part.cohort(), names.index("mean")
    weights = cohort.subjects.weights[cohort.members]
    left, everyone = part.total(np.array([weights @ leaving.events.any(axis=1), weights.sum()]))
    solutions = part.problem.grid(each, part.solution.roots)
    return np.array(
        [x.targets[position] if x.solved else np.nan for x in solutions]
    ), left / everyone


def _not_a_mean(at: Coordinate) -> SpecificationError:
    return SpecificationError(
        f"{at.name} can be shown in the outcome's units only for a fit that weights for a measured "
        "outcome, such as ITT, IPCW or SNMM. For events it is already a log odds ratio."
    )
