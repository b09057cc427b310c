"""What would the outcome have been had everyone followed the protocol, and how wrong is that?"""

from jaxcausal import simulate
from jaxcausal.data.episodes import Episodes
from jaxcausal.data.files import read
from jaxcausal.data.panel import Panel
from jaxcausal.errors import (
    ConvergenceError,
    ConvergenceWarning,
    DataError,
    DataWarning,
    IdentificationError,
    IdentificationWarning,
    JaxCausalError,
    JaxCausalWarning,
    ModelWarning,
    PositivityWarning,
    SpecificationError,
)
from jaxcausal.estimators.bounds import iv_bounds
from jaxcausal.estimators.compare import compare
from jaxcausal.estimators.custom import EstimatingEquation, Likelihood
from jaxcausal.estimators.dynamic import ICE, IPW, DoublyRobust
from jaxcausal.estimators.gformula.specification import GFormula
from jaxcausal.estimators.ipcw import IPCW, ITT, PerProtocol
from jaxcausal.estimators.likelihood.specification import MarginalLikelihood
from jaxcausal.estimators.msm import MSM
from jaxcausal.estimators.options import Known, Regression
from jaxcausal.estimators.random_compliance import random_compliance_test
from jaxcausal.estimators.regimes import MixedRegime, RandomRegime
from jaxcausal.estimators.sndm import SNDM
from jaxcausal.estimators.snmm import SNMM
from jaxcausal.estimators.survival.continuous import ContinuousSNDM, ContinuousSNMM
from jaxcausal.estimators.survival.coxmsm import CoxMSM
from jaxcausal.estimators.survival.rpsftm import RPSFTM
from jaxcausal.estimators.survival.snftm import SNFTM
from jaxcausal.estimators.two_active.specification import TwoActiveSMM
from jaxcausal.estimators.worst_case import Bounds
from jaxcausal.plans.run import run_plan
from jaxcausal.results.estimates import Estimates
from jaxcausal.results.fit import Fit
from jaxcausal.results.pooling import pool
from jaxcausal.results.posterior import posterior_probabilities, posterior_summary, save_posterior
from jaxcausal.results.report.output import report
from jaxcausal.results.report.saved import load_results

__version__ = "0.1.0"

__all__ = [
    "ICE",
    "IPCW",
    "IPW",
    "ITT",
    "MSM",
    "RPSFTM",
    "SNDM",
    "SNFTM",
    "SNMM",
    "Bounds",
    "ContinuousSNDM",
    "ContinuousSNMM",
    "ConvergenceError",
    "ConvergenceWarning",
    "CoxMSM",
    "DataError",
    "DataWarning",
    "DoublyRobust",
    "Episodes",
    "Estimates",
    "EstimatingEquation",
    "Fit",
    "GFormula",
    "IdentificationError",
    "IdentificationWarning",
    "JaxCausalError",
    "JaxCausalWarning",
    "Known",
    "Likelihood",
    "MarginalLikelihood",
    "MixedRegime",
    "ModelWarning",
    "Panel",
    "PerProtocol",
    "PositivityWarning",
    "RandomRegime",
    "Regression",
    "SpecificationError",
    "TwoActiveSMM",
    "compare",
    "iv_bounds",
    "load_results",
    "pool",
    "posterior_probabilities",
    "posterior_summary",
    "random_compliance_test",
    "read",
    "report",
    "run_plan",
    "save_posterior",
    "simulate",
]
