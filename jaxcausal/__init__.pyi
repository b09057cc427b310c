# The public names. Each module is imported when one of its names is first used.

from . import simulate
from .data.episodes import Episodes
from .data.panel import Panel
from .errors import (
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
from .estimators.bounds import iv_bounds
from .estimators.compare import compare
from .estimators.custom import EstimatingEquation, Likelihood
from .estimators.dynamic import ICE, IPW, DoublyRobust
from .estimators.gformula.specification import GFormula
from .estimators.ipcw import IPCW, ITT, PerProtocol
from .estimators.likelihood.specification import MarginalLikelihood
from .estimators.msm import MSM
from .estimators.options import Known, Regression
from .estimators.random_compliance import random_compliance_test
from .estimators.regimes import MixedRegime, RandomRegime
from .estimators.sndm import SNDM
from .estimators.snmm import SNMM
from .estimators.survival.continuous import ContinuousSNDM, ContinuousSNMM
from .estimators.survival.coxmsm import CoxMSM
from .estimators.survival.rpsftm import RPSFTM
from .estimators.survival.snftm import SNFTM
from .estimators.two_active.specification import TwoActiveSMM
from .estimators.worst_case import Bounds
from .files import read
from .plans.run import run_plan
from .reports.output import report
from .reports.saved import load_results
from .results.estimates import Estimates
from .results.fit import Fit
from .results.pooling import pool
from .results.posterior import posterior_probabilities, posterior_summary, save_posterior

__version__: str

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
