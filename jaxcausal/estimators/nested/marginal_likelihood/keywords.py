"""The keywords of `MarginalLikelihood`, which the builder of each of its factors reads."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal

from jaxcausal.errors import SpecificationError
from jaxcausal.estimators.base import Estimator, Result
from jaxcausal.estimators.declarations import at_least, keyword
from jaxcausal.estimators.nested.marginal_likelihood.outcome_law import OutcomeDistribution
from jaxcausal.estimators.shared_keywords import by_column
from jaxcausal.formulas.regression import ModelFormula
from jaxcausal.keywords import BlipFunction, SelectionFunction, SensitivityValue
from jaxcausal.limits import require_at_most
from jaxcausal.results.intervals.inference import checked_count

MOST_NODES = 1024


def _within_limit(name: str, nodes: int) -> None:
    remedy = "Leave nodes= out."
    require_at_most(checked_count(name, nodes, 16), MOST_NODES, "quadrature nodes", remedy)


class LikelihoodKeywords(Estimator[Result]):
    covariates: Mapping[str, ModelFormula] | None = keyword(converter=by_column("'lag(x)'"))
    outcome: ModelFormula | None = None
    distribution: OutcomeDistribution | None = None
    blip: BlipFunction | None = None
    scale: str | None = None
    coarse: bool = False
    latent: int = keyword(0, validator=at_least(0))
    start: Mapping[Any, float] | None = None
    borrow: bool = False
    propensity: ModelFormula | None = None
    alpha3: SensitivityValue | Literal["estimate"] = 0.0
    selection: SelectionFunction = "1"
    nodes: int = keyword(48, validator=_within_limit)
    censoring: ModelFormula | None = None
    phi3: SensitivityValue | None = None
    censoring_selection: SelectionFunction = "1"
    integrate_loss: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("borrow", "coarse", "latent", "start"):
            if getattr(self, name) and not self._has_blip:
                raise SpecificationError(f"{name}= has no meaning without blip=, such as blip='1'.")

    @property
    def _has_blip(self) -> bool:
        return self.blip is not None or self.scale is not None
