"""An estimator's models before they are solved, which needs no compiling."""

from jaxcausal.estimators import fitting


def setups(estimator, data):
    """That of each arm and regime, once every check before the fit has passed."""
    return [x.setup for x in fitting.outline(fitting.prepared(estimator, data), frozenset())]
