"""The structural nested mean model in continuous time: Robins (1998), section 8."""

from __future__ import annotations

from jaxcausal.estimators.survival.continuous.specification import ContinuousNested


class ContinuousSNMM(ContinuousNested):
    """Continuous-time structural nested mean model: H = Y - integral of D(t, psi) dt.

    psi makes the score for H zero in a Cox model for the time of first leaving the protocol.

    Args:
        blip: A formula x, for D = A(t) x(t)'psi; or a function D(t, psi) or D(t, psi, row), which
            is multiplied by the treatment unless it reads the treatment from `row`.
        hazard: The Cox model's formula, Robins's (12).
        dose: A formula for the mean size of the first departure. It gives a second estimate, which
            is combined with the first by inverse variance.
        covariates: "before" (the default) reads them from the row that ends at the departure;
            "same_row" from the row that starts then, as in a `Panel`.
        ties: "efron" or "breslow".
        start: Starting values for a function's parameters, by name.
        steps: The Runge-Kutta steps in each treated row, for a function. The error is checked.
    """
