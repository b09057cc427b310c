"""Hidden confounding of the treatment: the bias function `eta`, for every estimator of a regime."""
