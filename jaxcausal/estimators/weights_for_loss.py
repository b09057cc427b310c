"""The keywords of the estimators that weight for loss to follow-up."""

from __future__ import annotations

from jaxcausal.estimators.base import Estimator, Result
from jaxcausal.formulas.regression import ModelFormula
from jaxcausal.keywords import SelectionFunction, SensitivityValue
from jaxcausal.processes.loss.panel import LossProcess


class WeightsForLoss(Estimator[Result]):
    """Keywords for loss to follow-up.

    Args:
        censoring: A formula for the log odds of not being lost after a row (Robins 1998, (19)).
        phi3: Adds phi3 times the outcome to those log odds, for loss that is not ignorable.
        censoring_selection: A formula that multiplies the outcome there, or a function q(y, row).
    """

    censoring: ModelFormula | None = None
    phi3: SensitivityValue | None = None
    censoring_selection: SelectionFunction = "1"

    @property
    def _loss_process(self) -> LossProcess:
        return LossProcess(self.censoring, self.censoring_selection)
