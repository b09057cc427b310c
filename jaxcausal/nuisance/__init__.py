"""Regressions, treatment and censoring models, and covariate laws, on arrays alone."""
