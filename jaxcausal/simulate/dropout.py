"""A trial with an outcome at each visit, from which those who do badly drop out."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Literal

import numpy as np
import pandas as pd
from scipy.special import expit

from jaxcausal.errors import SpecificationError, one_of
from jaxcausal.simulate.study import Study, TrueEstimand, check_chances, check_shares, excess_spread

CONTROL = "placebo"


def _course(
    n: int, visits: int, dropout: float, active: bool, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The baseline, the gain over 20 that placebo would bring, and the visits before dropout."""
    base, progress = generator.normal(20, 4, n), np.arange(1, visits + 1) / visits
    noise = 2.5 * generator.normal(size=(n, 1)) + 1.5 * generator.normal(size=(n, visits)).cumsum(1)
    gain = 2 * progress + (0.7 - 0.2 * progress) * (base[:, None] - 20) + noise
    odds = (1 - dropout) ** (-1 / max(visits - 1, 1)) - 1
    with np.errstate(divide="ignore"):
        chance = expit(np.log(odds) - (0.45 if active else 0.1) * gain[:, :-1])
    stays = np.logical_and.accumulate(generator.random(chance.shape) >= chance, axis=1)
    return base, gain, np.column_stack([np.ones(n, bool), stays])


@functools.cache
def _share_who_complete(visits: int, dropout: float) -> float:
    """In an active arm, from a million subjects."""
    return float(_course(10**6, visits, dropout, True, np.random.default_rng(0))[2][:, -1].mean())


def dropout_trial(
    n: int = 150,
    *,
    visits: int = 4,
    dropout: float = 0.2,
    strategy: Literal["missing_at_random", "jump_to_reference"] = "missing_at_random",
    retrieved: float = 0.0,
    effect: float | Mapping[str, float] = 3.0,
    sd: float | None = None,
    seed: int = 0,
) -> Study:
    """`n` subjects an arm, with columns id, visit, arm (placebo or drug), base and y.

    Higher is better. The drug's effect grows steadily up to the last visit. Subjects drop out after
    a poor outcome, above all on the drug, so those who complete overstate the effect.
    `covariates="base"` is right.

    Args:
        dropout: About the share of average subjects who drop out.
        strategy: What the truth assumes of them. Under "jump_to_reference" they lose the effect.
        retrieved: The share of the dropouts who only stop treatment, and stay in the study. Their
            outcomes follow the strategy, and a column `off` is 1 from their stopping on.
        effect: At the last visit. A dict gives the name and the effect of each of several drugs.
        sd: Of the outcome at the last visit, had nobody dropped out. By default it is
            sqrt(10.25 + 2.25 visits), which is 4.4 with four visits.

    Example:
        >>> study = jc.simulate.dropout_trial(200)
        >>> study.data()
        Panel(400 subjects, 4 periods, arms drug, placebo)
    """
    check_shares(dropout=dropout)
    check_chances(retrieved=retrieved)
    jumps = (
        one_of("strategy", strategy, ("missing_at_random", "jump_to_reference"))
        != "missing_at_random"
    )
    effects = dict(effect) if isinstance(effect, Mapping) else {"drug": effect}
    if not effects or CONTROL in effects:
        raise SpecificationError(f"effect= names each arm other than {CONTROL!r}, with its effect.")
    stretch = excess_spread(sd, np.sqrt(10.25 + 2.25 * visits))
    generator, progress, arms = np.random.default_rng(seed), np.arange(1, visits + 1) / visits, []
    for number, (name, own) in enumerate({CONTROL: 0.0, **effects}.items()):
        base, gain, on = _course(n, visits, dropout, number > 0, generator)
        y = 20 + gain + own * progress * (on | (not jumps)) + stretch * (gain - 2 * progress)
        attended = on | (generator.random((n, 1)) < retrieved) if retrieved else on
        subject, visit = np.nonzero(attended)
        columns = {"id": subject + number * n, "visit": visit + 1, "arm": name}
        columns |= {"base": base[subject], "y": y[attended]}
        arms.append(pd.DataFrame(columns | ({"off": 1 - on[attended]} if retrieved else {})))
    kept = _share_who_complete(visits, dropout) if jumps else 1.0
    truth = {f"mean[{name}]": 22 + own * kept for name, own in effects.items()}
    truth[f"mean[{CONTROL}]"] = 22.0
    for name, own in effects.items():
        truth["difference" if len(effects) == 1 else f"difference[{name}]"] = own * kept
    roles = {"outcome": "y", "id": "id", "time": "visit", "arm": "arm", "control": CONTROL}
    roles |= {"better": "higher"} | ({"treatment": "off"} if retrieved else {})
    stated = TrueEstimand(("Treatment policy" if jumps else "Hypothetical",))
    return Study(pd.concat(arms, ignore_index=True), stated.marked(pd.Series(truth)), roles)
