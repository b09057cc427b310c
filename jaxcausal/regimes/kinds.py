"""What `regime=` accepts, and the regime that it gives to each arm."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from jaxcausal.columns import show
from jaxcausal.errors import SpecificationError, regime_at_fault
from jaxcausal.keywords import Level, Rule
from jaxcausal.regimes.grace_period import GracePeriod
from jaxcausal.regimes.mixed_regime import MixedRegime
from jaxcausal.regimes.modified_regime import ModifiedRegime
from jaxcausal.regimes.random_regime import RandomRegime

# One regime. A plain level, or a list with one for each period, is a static one.
Regime: TypeAlias = Rule | RandomRegime | MixedRegime | GracePeriod | ModifiedRegime

# A regime, a dict with one for each arm, or a dict of named regimes, each of which may be by arm.
# With several treatments, a regime is itself a dict with a rule for each.
Regimes: TypeAlias = Regime | Mapping[Any, "Regimes"]

# The same for the estimators that take no random regime.
Rules: TypeAlias = Rule | Mapping[Any, Rule | Mapping[Any, Rule]]


def names_arms(regime: Any, arms: Sequence[Level | None]) -> bool:
    """Whether this is a dict with a regime for each arm, rather than one of named regimes."""
    return isinstance(regime, Mapping) and set(map(show, regime)) == set(map(show, arms))


@regime_at_fault()
def deterministic(regime: Regimes, user: str) -> Rule:
    """The regime of an estimator that takes no random one."""
    if isinstance(regime, GracePeriod | ModifiedRegime):
        raise SpecificationError(
            f"{user} takes no {type(regime).__name__}, since that needs a model of the treatment "
            "itself. Use jc.IPW."
        )
    if isinstance(regime, RandomRegime | MixedRegime | Mapping):
        raise SpecificationError(
            f"{user} needs one regime that is not random. For a random one, use jc.IPW."
        )
    return regime


def in_arm(regime: Any, arm: Level | None, arms: Sequence[Level | None]) -> Any:
    """The regime for one arm. A dict by arm stays whole for arms that are fitted jointly (None)."""
    if not isinstance(regime, Mapping):
        return regime
    if not names_arms(regime, arms) or any(isinstance(x, Mapping) for x in regime.values()):
        raise SpecificationError(
            f"A dict inside regime= must give each arm a regime, but its keys are {list(regime)}. "
            "For probabilities by level, write jc.RandomRegime({...})."
        )
    return regime if arm is None else {show(k): x for k, x in regime.items()}[show(arm)]
