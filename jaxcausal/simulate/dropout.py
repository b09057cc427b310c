"""A two-arm trial with an outcome at each visit, from which those who do badly drop out."""

from __future__ import annotations

import functools
from typing import Literal

import numpy as np
import pandas as pd
from scipy.special import expit

from jaxcausal.errors import one_of
from jaxcausal.simulate.study import Study, check_shares

EFFECT = 3.0  # at the last visit


def _course(
    n: int, visits: int, dropout: float, active: bool, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The baseline, the outcomes had nobody dropped out, and which visits are attended."""
    base, progress = generator.normal(20, 4, n), np.arange(1, visits + 1) / visits
    noise = 2.5 * generator.normal(size=(n, 1)) + 1.5 * generator.normal(size=(n, visits)).cumsum(1)
    gain = 2 * progress + (0.7 - 0.2 * progress) * (base[:, None] - 20) + noise
    y = 20 + gain + active * EFFECT * progress
    odds = (1 - dropout) ** (-1 / max(visits - 1, 1)) - 1
    with np.errstate(divide="ignore"):
        chance = expit(np.log(odds) - (0.45 if active else 0.1) * gain[:, :-1])
    stays = np.logical_and.accumulate(generator.random(chance.shape) >= chance, axis=1)
    return base, y, np.column_stack([np.ones(n, bool), stays])


@functools.cache
def _share_who_complete(visits: int, dropout: float) -> float:
    """In the active arm, from a million subjects."""
    return float(_course(10**6, visits, dropout, True, np.random.default_rng(0))[2][:, -1].mean())


def dropout_trial(
    n: int = 150,
    *,
    visits: int = 4,
    dropout: float = 0.2,
    strategy: Literal["missing_at_random", "jump_to_reference"] = "missing_at_random",
    seed: int = 0,
) -> Study:
    """`n` subjects an arm, with columns id, visit, arm (placebo or drug), base and y.

    Higher is better. The drug's effect grows to 3 at the last visit. Subjects drop out after a poor
    outcome, above all on the drug, so those who complete overstate the effect. `covariates="base"`
    is right.

    Args:
        dropout: About the share of average subjects who drop out.
        strategy: What the truth assumes of them. Under "jump_to_reference" they lose the effect.

    Example:
        >>> study = jc.simulate.dropout_trial(200)
        >>> study.data()
        Panel(400 subjects, 4 periods, arms drug, placebo)
    """
    check_shares(dropout=dropout)
    jumps = (
        one_of("strategy", strategy, ("missing_at_random", "jump_to_reference"))
        != "missing_at_random"
    )
    generator, arms = np.random.default_rng(seed), []
    for active, name in enumerate(("placebo", "drug")):
        base, y, attended = _course(n, visits, dropout, bool(active), generator)
        subject, visit = np.nonzero(attended)
        columns = {"id": subject + active * n, "visit": visit + 1, "arm": name}
        arms.append(pd.DataFrame(columns | {"base": base[subject], "y": y[attended]}))
    effect = EFFECT * (_share_who_complete(visits, dropout) if jumps else 1.0)
    truth = {"mean[drug]": 22 + effect, "mean[placebo]": 22.0, "difference": effect}
    roles = {"outcome": "y", "id": "id", "time": "visit", "arm": "arm", "control": "placebo"}
    return Study(pd.concat(arms, ignore_index=True), pd.Series(truth), roles | {"better": "higher"})
