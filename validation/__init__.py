"""Simulation studies of every estimator against a known truth."""
