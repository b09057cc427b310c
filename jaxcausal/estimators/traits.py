"""What an estimator accepts and returns, beyond the kinds of outcome that it builds for."""

from __future__ import annotations

import dataclasses
from typing import Literal

from jaxcausal.analysis.specification import Specification
from jaxcausal.checks.named_regimes import check_named_regimes
from jaxcausal.checks.protocol import require_common_protocol
from jaxcausal.data.episodes.episodes import Episodes
from jaxcausal.data.layout import Layout
from jaxcausal.data.panel.panel import Panel
from jaxcausal.errors import DataError, SpecificationError
from jaxcausal.processes.loss.episode_checks import require_direct_effect
from jaxcausal.regimes.default_regime import DefaultRegime
from jaxcausal.results.fit import Fit


@dataclasses.dataclass(frozen=True, kw_only=True)
class Traits:
    """The shared code reads these, and refuses what they rule out.

    Attributes:
        result: The class of its fits.
        spans_arms: One model always holds all the arms.
        several_treatments: It takes a Panel with treatment=[...].
        delayed_entry: It takes a Panel whose subjects start in different periods.
        own_variables: What its formulas may use beside the columns.
        own_regimes: The names of the strategies that it compares, if it makes them itself.
        horizon: "common" if the outcome chooses one that all arms and regimes reach. "settles" too,
            and then a risk stays as it is once everyone at risk has had an event. None if the
            estimator has no horizon, or sets its own.
        competing: What it does with competing events. "either" gives the total or the direct
            effect, and models them only to remove them. "modelled" has a model for the total effect
            too. "prevented" gives only the direct effect, on Episodes with a treatment.
        models_causes: On Episodes it has a model of competing events for the total effect too.
    """

    result: type[Fit] = Fit
    spans_arms: bool = False
    several_treatments: bool = False
    delayed_entry: bool = False
    own_variables: tuple[str, ...] = ()
    own_regimes: tuple[str, ...] = ()
    horizon: Literal["common", "settles"] | None = None
    competing: Literal["either", "modelled", "prevented"] | None = None
    models_causes: bool = False


def require_suitable(estimator: Specification, traits: Traits, data: Layout) -> None:
    """Refuse data that the traits rule out, and a regime that the data leave in doubt."""
    name, regime = type(estimator).__name__, getattr(estimator, "regime", None)
    if isinstance(data, Episodes) and (
        hasattr(estimator, "regime") or traits.competing == "prevented"
    ):
        data._everyone().require_treatment(name)
    if isinstance(data, Panel | Episodes):
        check_named_regimes(regime, data)
        if isinstance(regime, DefaultRegime):
            require_common_protocol(data)
    if isinstance(data, Panel) and data._entries is not None and not traits.delayed_entry:
        raise DataError(
            f"{name} needs everyone to start in the first period, but these data have delayed "
            "entry. Count time from each subject's entry, or use SequentialTrials."
        )
    if data._roles.joint and not traits.several_treatments:
        raise DataError(
            f"{name} takes one treatment, but the data have "
            f"{' and '.join(map(repr, data._roles.joint))}. For regimes that set them together, "
            "use IPW, ICE, DoublyRobust, TMLE or GFormula."
        )
    if traits.competing == "prevented":
        assert isinstance(data, Episodes)
        require_direct_effect(name, data._roles.competing, getattr(estimator, "effect", None))
        data._everyone().require_length(name)
    elif traits.competing is not None:
        _check_competing(estimator, traits, data)


def _check_competing(estimator: Specification, traits: Traits, data: Layout) -> None:
    column = data._roles.competing
    needed = traits.competing == "modelled" or (traits.models_causes and isinstance(data, Episodes))
    direct = getattr(estimator, "effect", None) == "direct"
    modelled = getattr(estimator, "competing", None) is not None
    if column is None and (direct or modelled):
        keyword = "effect='direct'" if direct else "competing="
        raise SpecificationError(
            f"{keyword} concerns competing events, but the data have none. Give the data "
            "competing=, the column that marks them."
        )
    if modelled and not direct and not needed:
        raise SpecificationError(
            f"{type(estimator).__name__} needs a model of competing events only to remove them. "
            "Set effect='direct', or leave competing= out for the total effect."
        )
