"""Studies with a known truth, for planning trials and for checking methods."""

from jaxcausal.simulate.adam import adam_trial
from jaxcausal.simulate.continuous import continuous_trial
from jaxcausal.simulate.counts import exacerbation_trial
from jaxcausal.simulate.decisions import decision_study
from jaxcausal.simulate.dropout import dropout_trial
from jaxcausal.simulate.equivalence import equivalence_trial
from jaxcausal.simulate.events import event_study
from jaxcausal.simulate.feedback import feedback_study
from jaxcausal.simulate.home_visits import fast_track
from jaxcausal.simulate.initiation import initiation_cohort
from jaxcausal.simulate.instruments import instrument_trial, two_active_trial
from jaxcausal.simulate.markers import marker_trial
from jaxcausal.simulate.nonlinear import nonlinear_study
from jaxcausal.simulate.recurrent import admissions_trial
from jaxcausal.simulate.registry import registry_cohort
from jaxcausal.simulate.sequential import sequential_study
from jaxcausal.simulate.study import Study
from jaxcausal.simulate.survival import survival_cohort, switching_trial
from jaxcausal.simulate.symptoms import symptom_study
from jaxcausal.simulate.thresholds import threshold_cohort

__all__ = [
    "Study",
    "adam_trial",
    "admissions_trial",
    "continuous_trial",
    "decision_study",
    "dropout_trial",
    "equivalence_trial",
    "event_study",
    "exacerbation_trial",
    "fast_track",
    "feedback_study",
    "initiation_cohort",
    "instrument_trial",
    "marker_trial",
    "nonlinear_study",
    "registry_cohort",
    "sequential_study",
    "survival_cohort",
    "switching_trial",
    "symptom_study",
    "threshold_cohort",
    "two_active_trial",
]
