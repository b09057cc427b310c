"""The mean outcome under a regime: by weighting, regression, both, or simulation."""
