"""Studies with a known truth, for planning trials and for checking methods."""

from jaxcausal.simulate.cohort import initiation_cohort
from jaxcausal.simulate.feedback import feedback_study
from jaxcausal.simulate.instruments import instrument_trial, two_active_trial
from jaxcausal.simulate.markers import marker_trial
from jaxcausal.simulate.regimes import fast_track, sequential_study
from jaxcausal.simulate.study import Study
from jaxcausal.simulate.survival import continuous_trial, survival_cohort, switching_trial
from jaxcausal.simulate.trial import equivalence_trial

__all__ = [
    "Study",
    "continuous_trial",
    "equivalence_trial",
    "fast_track",
    "feedback_study",
    "initiation_cohort",
    "instrument_trial",
    "marker_trial",
    "sequential_study",
    "survival_cohort",
    "switching_trial",
    "two_active_trial",
]
