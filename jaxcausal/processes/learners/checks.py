"""The cross-validated loss of a learner, beside that of a constant."""

from __future__ import annotations

import numpy as np

from jaxcausal.analysis.setup import LearnerLoss, Setup
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.errors import ModelWarning

MUCH_WORSE = 1.2  # times the constant's loss, if that is also beyond chance


def record_loss(
    cohort: Cohort,
    setup: Setup,
    name: str,
    description: str,
    measure: str,
    rows: np.ndarray,
    loss: np.ndarray,
    constant: np.ndarray,
) -> None:
    """Record a learner's mean held-out loss in each period, and warn if it plainly overfits."""
    weights = rows * cohort.subjects.weights[cohort.members][:, None]
    both = np.where(rows, [loss, constant], 0.0) * weights
    for m in np.flatnonzero(rows.any(axis=0)):
        means = both[:, :, m].sum(axis=1) / weights[:, m].sum()
        count = int(rows[:, m].sum())
        setup.checks.losses.append(LearnerLoss(name, cohort.periods[m], count, measure, *means))
    own, plain = both.sum(axis=(1, 2)) / weights.sum()
    setup.account.models[name] = (
        f"{description}; cross-validated {measure} {own:.4g}, against {plain:.4g} for a constant"
    )
    excess = (both[0] - both[1]).sum(axis=1)
    if own > MUCH_WORSE * plain and excess.sum() > 3 * np.linalg.norm(excess - excess.mean()):
        setup.account.warnings.append(
            ModelWarning(
                f"The {name} learner{cohort.place} predicts worse than a constant: its "
                f"cross-validated {measure} is {own:.3g}, against {plain:.3g}. It overfits, which "
                "biases the estimate. Regularise it, as with larger leaves, or use "
                "jc.Learner('default', ...)."
            )
        )
