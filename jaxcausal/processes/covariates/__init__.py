"""Covariates at baseline, and their laws over time."""
