"""Structural nested mean models: Robins (1998), 6.1 and 7.1, with Yang and Lok's bias function."""

from __future__ import annotations

from typing import Any, ClassVar

from jaxcausal.checks.formulas import warn_if_it_reads_outcome
from jaxcausal.data.cohort import Cohort
from jaxcausal.engine.solver import Model
from jaxcausal.errors import DataError, SpecificationError, one_of
from jaxcausal.estimators.nested.fit import NestedFit
from jaxcausal.estimators.nested.model import NestedModel
from jaxcausal.estimators.nested.optimal import Optimal
from jaxcausal.estimators.nested.specification import Nested
from jaxcausal.processes.formulas import formula_of
from jaxcausal.results.fit import Fit
from jaxcausal.results.setup import Setup


class SNMM(Nested[NestedFit]):
    """G-estimation of a structural nested mean model.

    With H_m the outcome less the blips of periods m and later, psi solves

        sum_m W_m q_m (A_m - E[A_m | past]) (H_m - A_m g_m(eta) - b_m) = 0,

    and `mean` is the weighted mean of H_0. See `Nested` and `WeightsForLoss` for the keywords that
    other estimators share.

    Args:
        blip: A formula that multiplies the treatment, or a JAX function(psi, a, row).
        outcome: A formula for b_m, solved jointly with psi. It makes psi doubly robust.
        link: "identity" for additive blips, "log" for multiplicative ones.
        q: "blip" for the blip's design row, or "optimal" (needs `outcome`).
        variance: With the optimal q, a formula for the log variance of H_m; by default constant.
        bias, eta: g_m = eta' bias is how much higher Y(d) is among the treated than among the
            untreated with the same past, on the scale of the link.
        adjustment: "current" subtracts A_m g_m. "cumulative" subtracts sum_{k>=m} (A_k - p_k) g_k,
            which needs the propensity model to be right.
    """

    _result: ClassVar[type[Fit]] = NestedFit

    outcome: Any = None
    link: str = "identity"
    q: str = "blip"
    variance: str | None = None
    bias: str = "1"
    eta: Any = 0.0
    adjustment: str = "current"

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("link", self.link, ("identity", "log"))
        one_of("q", self.q, ("blip", "optimal"))
        one_of("adjustment", self.adjustment, ("current", "cumulative"))
        if self.q == "optimal" and (self.outcome is None or self.instrument is not None):
            raise SpecificationError("q='optimal' needs outcome=, and no instrument.")
        if self.variance is not None and self.q != "optimal":
            raise SpecificationError("variance= applies only with q='optimal'.")
        if self.adjustment == "cumulative" and self.link == "log":
            raise SpecificationError(
                "adjustment='cumulative' is defined for the identity link only."
            )

    def _model(self, cohort: Cohort, setup: Setup) -> Model:
        mean, spread = cohort.moments(cohort.outcome[cohort.seen])
        if self.link == "log" and cohort.any(negative := cohort.outcome < 0):
            raise DataError(
                f"The outcome {cohort.roles.outcome!r} is negative for {cohort.where(negative)}, "
                "but a multiplicative model (link='log') needs it to be 0 or more."
            )
        fields = self._shared(cohort, setup, self.link)
        risk = fields["risk"]
        if self.outcome is not None:
            text, _ = formula_of(self.outcome, cohort, "outcome", ("normal",))
            warn_if_it_reads_outcome(cohort, setup, cohort.parse(text, "outcome"))
            matrix = cohort.matrix(text, risk, "outcome", past=True, implicit=True)
            fields["outcome"] = matrix.design()
            setup.models["outcome"] = f"{'log-' * (self.link == 'log')}linear, {text}"
        elif self.link == "identity" and abs(mean) > 2 * spread and _feels_origin(fields):
            setup.notes.append(
                "The outcome is far from 0 and the propensity model may not balance the blip's "
                "terms, so psi may be needlessly imprecise. Give outcome=, if only '1'."
            )
        if self.q == "optimal":
            variance = None
            if self.variance is not None:
                matrix = cohort.matrix(self.variance, risk, "variance", past=True, implicit=True)
                variance = matrix.design()
            fields["optimal"] = Optimal(variance=variance, coarse=self.coarse)
            setup.notes.append("q is the locally efficient one.")
        if "eta" in setup.active:
            matrix = cohort.matrix(self.bias, risk, "bias", past=True)
            fields["bias"], setup.parameters["eta"] = matrix.dense(), matrix.names
            setup.models["bias"] = f"{self.bias}, {self.adjustment} adjustment"
        either = self.outcome is not None and "alpha3" not in setup.active
        either &= self.adjustment == "current" or "eta" not in setup.active
        measure = "ratio" if self.link == "log" else "difference"
        setup.assumptions.append(
            f"The blip gives the {measure} of mean outcomes, "
            f"and the propensity model {'or the outcome model ' * either}is right."
        )
        return NestedModel(
            **fields,
            centre=0.0,
            spread=(mean or 1.0) if self.link == "log" else spread,
            response="mean",
            link=self.link,
            cumulative=self.adjustment == "cumulative",
        )


def _feels_origin(fields: dict[str, Any]) -> bool:
    """A constant added to the outcome cancels only if the propensity's own equations cancel it."""
    assignment = fields["assignment"]
    design = assignment.linear if assignment.binary is None else assignment.binary.design
    if design is None or not (assignment.weighted or fields["follow_up"].model is None):
        return True
    return not set(fields["blip"].terms) <= {*design.terms, *["Intercept"] * design.per_period}
