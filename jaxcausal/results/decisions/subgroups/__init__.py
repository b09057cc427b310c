"""An analysis again in each level of baseline covariates."""
