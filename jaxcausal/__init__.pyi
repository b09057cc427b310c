# The public names. Each module is imported when one of its names is first used.

from . import simulate
from .data.episodes.episodes import Episodes
from .data.panel.panel import Panel
from .data.records.count import Count
from .data.records.ever import Ever
from .data.records.exposure import Exposure
from .data.records.first import First
from .data.records.latest import Latest
from .data.records.records import Records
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
from .estimators.compare import compare
from .estimators.compliance.bounds import Bounds
from .estimators.compliance.ipcw import IPCW
from .estimators.compliance.itt import ITT
from .estimators.compliance.per_protocol import PerProtocol
from .estimators.compliance.random_compliance_test import random_compliance_test
from .estimators.custom.estimating_equation import EstimatingEquation
from .estimators.custom.likelihood import Likelihood
from .estimators.instruments.iv_bounds import iv_bounds
from .estimators.instruments.two_active_smm.specification import TwoActiveSMM
from .estimators.nested.marginal_likelihood.specification import MarginalLikelihood
from .estimators.nested.sndm import SNDM
from .estimators.nested.snmm import SNMM
from .estimators.regimes.doubly_robust import DoublyRobust
from .estimators.regimes.gformula.specification import GFormula
from .estimators.regimes.ice import ICE
from .estimators.regimes.ipw import IPW
from .estimators.regimes.msm import MSM
from .estimators.regimes.optimal_regime.specification import OptimalRegime
from .estimators.regimes.sequential_trials.specification import SequentialTrials
from .estimators.regimes.tmle import TMLE
from .estimators.survival.continuous_sndm import ContinuousSNDM
from .estimators.survival.continuous_snmm import ContinuousSNMM
from .estimators.survival.cox_msm import CoxMSM
from .estimators.survival.ipe import IPE
from .estimators.survival.rpsftm.rpsftm import RPSFTM
from .estimators.survival.snftm.snftm import SNFTM
from .estimators.survival.two_stage.two_stage import TwoStage
from .estimators.trials.mmrm import MMRM
from .estimators.trials.negative_binomial import NegativeBinomial
from .estimators.trials.reference_based import ReferenceBased
from .files.read import read
from .formulas.learner import Learner
from .formulas.regression import Regression
from .plans.run_plan import run_plan
from .regimes.grace_period import GracePeriod
from .regimes.known import Known
from .regimes.mixed_regime import MixedRegime
from .regimes.modified_regime import ModifiedRegime
from .regimes.random_regime import RandomRegime
from .reports.latex.to_latex import to_latex
from .reports.load_results import load_results
from .reports.report import report
from .results.estimates import Estimates
from .results.fit import Fit
from .results.pooling.pool import pool
from .results.posteriors.posterior_plots import plot_posterior
from .results.posteriors.summaries import posterior_probabilities, posterior_summary, save_posterior
from .simulate.power.power import power

__version__: str

__all__ = [
    "ICE",
    "IPCW",
    "IPE",
    "IPW",
    "ITT",
    "MMRM",
    "MSM",
    "RPSFTM",
    "SNDM",
    "SNFTM",
    "SNMM",
    "TMLE",
    "Bounds",
    "ContinuousSNDM",
    "ContinuousSNMM",
    "ConvergenceError",
    "ConvergenceWarning",
    "Count",
    "CoxMSM",
    "DataError",
    "DataWarning",
    "DoublyRobust",
    "Episodes",
    "Estimates",
    "EstimatingEquation",
    "Ever",
    "Exposure",
    "First",
    "Fit",
    "GFormula",
    "GracePeriod",
    "IdentificationError",
    "IdentificationWarning",
    "JaxCausalError",
    "JaxCausalWarning",
    "Known",
    "Latest",
    "Learner",
    "Likelihood",
    "MarginalLikelihood",
    "MixedRegime",
    "ModelWarning",
    "ModifiedRegime",
    "NegativeBinomial",
    "OptimalRegime",
    "Panel",
    "PerProtocol",
    "PositivityWarning",
    "RandomRegime",
    "Records",
    "ReferenceBased",
    "Regression",
    "SequentialTrials",
    "SpecificationError",
    "TwoActiveSMM",
    "TwoStage",
    "compare",
    "iv_bounds",
    "load_results",
    "plot_posterior",
    "pool",
    "posterior_probabilities",
    "posterior_summary",
    "power",
    "random_compliance_test",
    "read",
    "report",
    "run_plan",
    "save_posterior",
    "simulate",
    "to_latex",
]
